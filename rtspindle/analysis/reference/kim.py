"""Kim et al. 2015: spindles and slow waves in a mouse's EEG.

Their scaling of channels by 90-100 Hz power is left out: it cancels in one channel's thresholds.
The slow waves are their candidates. Of these they keep only those around a spindle's onset, which
`measures.timing.with_spindles` picks out.
"""

from scipy import signal

from rtspindle.analysis.reference import filters, rules
from rtspindle.analysis.reference.channel import Channel, Found


def spindles(channel: Channel) -> list[Found]:
    rate_hz = channel.rate_hz
    sigma_uv = filters.butterworth(channel.uv, rate_hz, (8, 18), order=10)
    envelope = filters.gaussian_mean(filters.hilbert_envelope(sigma_uv), rate_hz, 0.04, 0.008)
    mean_uv = float(channel.in_nrem(envelope).mean())
    spans = rules.bursts(envelope, peak=5.5 * mean_uv, edge=2.5 * mean_uv)
    return rules.as_events(rules.lasting(spans, rate_hz, 0.4, 2), envelope, rate_hz)


def downstates(channel: Channel) -> list[Found]:
    filters.check_rate(channel.rate_hz, 10)
    sections = signal.cheby2(2, 20, (0.1, 10), "bandpass", fs=channel.rate_hz, output="sos")
    slow_uv = filters.both_ways(sections, channel.uv, channel.rate_hz)
    return rules.deepest_half_waves(channel, slow_uv, 0.2, 1, share=0.75)
