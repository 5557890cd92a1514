"""Uygun et al. 2019: spindles in a mouse's EEG, with the multiples for NREM alone."""

from scipy import signal

from rtspindle.analysis.reference import filters, rules
from rtspindle.analysis.reference.channel import Channel, Found


def spindles(channel: Channel) -> list[Found]:
    rate_hz = channel.rate_hz
    filters.check_rate(rate_hz, 22)
    order, corners_hz = signal.buttord([10, 15], [3, 22], 1, 24, fs=rate_hz)
    sections = signal.butter(order, corners_hz, "bandpass", fs=rate_hz, output="sos")
    cubed = filters.moving_rms(filters.both_ways(sections, channel.uv, rate_hz), rate_hz, 0.75) ** 3
    mean = float(channel.in_nrem(cubed).mean())
    spans = rules.merged(rules.bursts(cubed, peak=2.5 * mean, edge=mean), rate_hz, 0.1)
    return rules.as_events(rules.lasting(spans, rate_hz, 0.5, 10), cubed, rate_hz)
