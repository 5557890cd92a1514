"""Takeuchi's doctoral thesis of 2015: spindles in a macaque's surface-minus-depth potentials.

Ours, since the thesis states none: the filter's order, and the limits on duration. Morlet wavelets
stand in for its Hilbert-Huang spectra.
"""

import numpy as np
from scipy import fft, signal

from rtspindle.analysis.reference import filters, rules
from rtspindle.analysis.reference.channel import Channel, Floats, Found

_BAND_HZ = (12, 20)
_CYCLES = 7  # of a wavelet: its frequency over its spectrum's SD
_MARGIN_S = 0.5  # over five SDs of the longest wavelet
_GRID_HZ = np.arange(_BAND_HZ[0] - 0.5, _BAND_HZ[1] + 0.75, 0.5)  # a step beyond either edge


def spindles(channel: Channel) -> list[Found]:
    rate_hz = channel.rate_hz
    sigma_uv = filters.butterworth(channel.uv, rate_hz, _BAND_HZ, order=4)
    envelope = filters.hilbert_envelope(sigma_uv)
    spans = rules.lasting(rules.bursts_by_sds(envelope, channel), rate_hz, 0.3, 3)
    kept = (s for s in _in_antiphase(channel, spans) if _peaks_in_each_quarter(channel, s))
    return rules.as_events(kept, envelope, rate_hz)


def _in_antiphase(channel: Channel, spans: list[slice]) -> list[slice]:
    """Those in which the surface's mean phase, at the depth's peaks, is within 90° of 180°."""
    if channel.depth_uv is None:
        channel.notes.append(
            "The reference skips the antiphase rule on channels that are no surface-depth pair."
        )
        return spans
    surface_uv, depth_uv = (
        filters.butterworth(uv, channel.rate_hz, _BAND_HZ, order=4)
        for uv in (channel.uv + channel.depth_uv, channel.depth_uv)
    )
    phase = np.angle(filters.analytic(surface_uv))
    return [s for s in spans if np.cos(phase[s][signal.find_peaks(depth_uv[s])[0]]).sum() < 0]


def _peaks_in_each_quarter(channel: Channel, span: slice) -> bool:
    quarters = np.array_split(_wavelet_amplitudes(channel, span), 4, axis=1)
    return all(len(signal.find_peaks(quarter.mean(axis=1))[0]) for quarter in quarters)


def _wavelet_amplitudes(channel: Channel, span: slice) -> Floats:
    """Shaped (frequencies, samples). Sines of one size give one amplitude at any frequency."""
    margin = round(_MARGIN_S * channel.rate_hz)
    start = max(span.start - margin, 0)
    piece = signal.detrend(channel.uv[start : span.stop + margin])
    hz = fft.fftfreq(len(piece), 1 / channel.rate_hz)
    gains = np.exp(-0.5 * (_CYCLES * (hz / _GRID_HZ[:, None] - 1)) ** 2)
    amplitudes = np.abs(fft.ifft(fft.fft(piece) * gains))
    return np.asarray(amplitudes[:, span.start - start : span.stop - start], np.float64)
