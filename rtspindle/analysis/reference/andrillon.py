"""Andrillon et al. 2011: spindles and slow waves in human depth EEG."""

import numpy as np
from scipy import signal

from rtspindle.analysis.reference import filters, rules
from rtspindle.analysis.reference.channel import Channel, Found, Mask

_SPIKE_MAX_S = 0.07
_SPIKE_REACH_S = 1


def spindles(channel: Channel) -> list[Found]:
    rate_hz = channel.rate_hz
    sigma_uv = filters.butterworth(channel.uv, rate_hz, (8.8, 17.3), order=4)
    envelope = filters.hilbert_envelope(sigma_uv)
    spans = rules.lasting(rules.bursts_by_sds(envelope, channel), rate_hz, 0.5, 2)
    vetoed = _control_events(channel) | _near_spikes(channel)
    kept = (span for span in rules.merged(spans, rate_hz, 1) if not vetoed[span].any())
    return rules.as_events(kept, envelope, rate_hz)


def downstates(channel: Channel) -> list[Found]:
    slow_uv = filters.butterworth(channel.uv, channel.rate_hz, (0.5, 4), order=4)
    return rules.deepest_half_waves(channel, slow_uv, 0.25, 1, share=0.2)


def _control_events(channel: Channel) -> Mask:
    if not channel.supports("the 20-30 Hz veto", 64):
        return np.zeros_like(channel.nrem)
    beta_uv = filters.butterworth(channel.uv, channel.rate_hz, (20, 30), order=4)
    envelope = filters.hilbert_envelope(beta_uv)
    return envelope > rules.mean_plus_sds(channel.in_nrem(envelope), 5)


def _near_spikes(channel: Channel) -> Mask:
    rate_hz, near = channel.rate_hz, np.zeros_like(channel.nrem)
    if not channel.supports("the veto near interictal spikes", 250):
        return near
    sections = signal.butter(4, 100, "highpass", fs=rate_hz, output="sos")
    rms_uv = filters.moving_rms(filters.both_ways(sections, channel.uv, rate_hz), rate_hz, 0.02)
    reach = round(_SPIKE_REACH_S * rate_hz)
    for span in rules.stretches(rms_uv > rules.mean_plus_sds(channel.in_nrem(rms_uv), 5)):
        if (span.stop - span.start) / rate_hz < _SPIKE_MAX_S:
            near[max(span.start - reach, 0) : span.stop + reach] = True
    return near
