"""Gonzalez et al. 2018: spindles, theta bursts and downstates in people.

The defaults are those for intracranial recordings. The paper credits Donald Hagler's scripts, so as
in those, the MAD is divided by 0.6745 and a filter's transitions are centred on its cutoffs.
"""

import math

import numpy as np
from scipy import signal, stats

from rtspindle.analysis.reference import filters, rules
from rtspindle.analysis.reference.channel import Channel, Floats, Found, Mask

_PEAK_WINDOW_S, _EDGE_WINDOW_S = 0.6, 0.4
_EDGE_SHARE = 0.4
_VETO_MADS = 5
_LEAST_PEAK_SHARE = 0.25  # of the largest, for a peak or a deflection to count
_LEAST_RATE_HZ = 65  # for the flank above 25 Hz


def spindles(channel: Channel, peak_mads: float = 2) -> list[Found]:
    rate_hz = channel.rate_hz
    sigma_uv = filters.raised_cosine(channel.uv, rate_hz, (10, 16))
    for_peaks = _envelope_in_mads(channel, sigma_uv, _PEAK_WINDOW_S)
    for_edges = _envelope_in_mads(channel, sigma_uv, _EDGE_WINDOW_S)
    peaks = signal.find_peaks(for_peaks, height=peak_mads)[0].tolist()
    epochs = (epoch for peak in peaks if (epoch := _epoch(for_edges, peak, rate_hz)))
    spans = rules.lasting(rules.merged(epochs, rate_hz, 0), rate_hz, 0.3, math.inf)
    vetoed = _loud_beside_the_band(channel)
    kept = _with_five_peaks(channel, [span for span in spans if not vetoed[span].any()])
    return rules.as_events(kept, for_peaks, rate_hz)


def theta_bursts(channel: Channel) -> list[Found]:
    rate_hz = channel.rate_hz
    theta_uv = filters.butterworth(channel.uv, rate_hz, (5, 8), order=8)
    envelope = filters.gaussian_mean(filters.hilbert_envelope(theta_uv), rate_hz, 0.3, 0.04)
    spans = rules.lasting(rules.bursts_by_sds(envelope, channel), rate_hz, 0.4, 1)
    deflections_uv = _deflections(theta_uv)
    kept = (span for span in spans if _count_large(deflections_uv[span]) >= 3)
    return rules.as_events(kept, envelope, rate_hz)


def downstates(channel: Channel, deepest_share: float = 0.2) -> list[Found]:
    slow_uv = filters.butterworth(channel.uv, channel.rate_hz, (0.1, 4), order=8)
    return rules.deepest_half_waves(channel, slow_uv, 0.25, 3, deepest_share)


def _envelope_in_mads(channel: Channel, band_uv: Floats, window_s: float) -> Floats:
    envelope = filters.tukey_mean(np.abs(band_uv), channel.rate_hz, window_s)
    in_nrem = channel.in_nrem(envelope)
    mad = _mad(in_nrem) or math.inf  # a flat channel has no events
    return (envelope - float(np.median(in_nrem))) / mad


def _mad(values: Floats) -> float:
    return float(stats.median_abs_deviation(values, scale="normal"))


def _epoch(envelope: Floats, near: int, rate_hz: float) -> slice | None:
    """Out from the envelope's own peak, which the longer window may have put a little aside."""
    aside = round((_PEAK_WINDOW_S - _EDGE_WINDOW_S) / 2 * rate_hz)
    first = max(near - aside, 0)
    peak = first + int(envelope[first : near + aside + 1].argmax())
    if envelope[peak] <= 0:
        return None
    edge = _EDGE_SHARE * envelope[peak]
    before, after = _leading_above(envelope[peak::-1], edge), _leading_above(envelope[peak:], edge)
    return slice(peak + 1 - before, peak + after)


def _leading_above(values: Floats, level: float) -> int:
    """How many values pass before one is down to the level. It looks no further than it must."""
    step = 1024
    for start in range(0, len(values), step):
        if len(down := np.flatnonzero(values[start : start + step] <= level)):
            return start + int(down[0])
    return len(values)


def _loud_beside_the_band(channel: Channel) -> Mask:
    loud, bands_hz = np.zeros_like(channel.nrem), [(4, 8)]
    if channel.supports("the 18-25 Hz veto", _LEAST_RATE_HZ):
        bands_hz.append((18, 25))
    for band_hz in bands_hz:
        band_uv = filters.raised_cosine(channel.uv, channel.rate_hz, band_hz)
        loud |= _envelope_in_mads(channel, band_uv, _EDGE_WINDOW_S) > _VETO_MADS
    return loud


def _with_five_peaks(channel: Channel, spans: list[slice]) -> list[slice]:
    if not channel.supports("the count of peaks at 4-25 Hz", _LEAST_RATE_HZ):
        return spans
    broad_uv = filters.raised_cosine(channel.uv, channel.rate_hz, (4, 25))
    mad_uv = _mad(channel.in_nrem(broad_uv))
    peaks, peaks_uv = signal.find_peaks(broad_uv, height=mad_uv)[0], np.zeros_like(broad_uv)
    peaks_uv[peaks] = broad_uv[peaks]
    return [span for span in spans if _count_large(peaks_uv[span]) >= 5]


def _deflections(band_uv: Floats) -> Floats:
    """At each peak, the rise from the trough before it. Elsewhere, zero."""
    peaks, troughs = signal.find_peaks(band_uv)[0], np.append(0, signal.find_peaks(-band_uv)[0])
    rises_uv = np.zeros_like(band_uv)
    rises_uv[peaks] = band_uv[peaks] - band_uv[troughs[np.searchsorted(troughs, peaks) - 1]]
    return rises_uv


def _count_large(sizes_uv: Floats) -> int:
    return int((sizes_uv > _LEAST_PEAK_SHARE * sizes_uv.max()).sum())
