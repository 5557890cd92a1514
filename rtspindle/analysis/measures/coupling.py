"""What one channel's signal does around its bursts. An event near a gap or a flag is left out."""

import numpy as np
from numpy.typing import NDArray
from scipy import fft, ndimage

from rtspindle.analysis.measures import Rows
from rtspindle.analysis.reference.channel import Band, Floats
from rtspindle.analysis.reference.filters import analytic, butterworth
from rtspindle.analysis.traces import Trace

GAMMA_BANDS_HZ = ((40, 80), (80, 120))  # Takeuchi's
HIGH_GAMMA_HZ = (60, 100)  # Gonzalez's
HIGHEST_SHARE = 0.48  # of the rate: a band needs room for its upper flank

_SLOW_HZ = (0.1, 1)
_SLOW_CLEARANCE_S = 2  # sound signal on either side, for a slow wave's phase to mean anything
_BEFORE_S = 0.3
_RISE_WITHIN_S, _RISE_SMOOTH_S, _RISE_ERRORS = 1.0, 0.05, 4
_PERMUTATIONS = 1000


def reversed_at(trace: Trace, depth_uv: Floats, onsets_s: Floats) -> Floats:
    """The onsets at which a pair's two ends have slow waves 180 ± 90° apart."""
    surface, depth = (
        analytic(butterworth(uv, trace.rate_hz, _SLOW_HZ, order=4))[trace.samples_at(onsets_s)]
        for uv in (trace.uv + depth_uv, depth_uv)
    )
    return onsets_s[(surface * depth.conj()).real < 0]


def onset_phase(trace: Trace, onsets_s: Floats) -> Rows:
    """The slow wave's phase at the onsets. 0° is its positive peak."""
    starts = _sound_starts(trace, onsets_s - _SLOW_CLEARANCE_S, 2 * _SLOW_CLEARANCE_S)
    if count := len(starts):
        slow = analytic(butterworth(trace.uv, trace.rate_hz, _SLOW_HZ, order=4))
        onsets = starts + round(_SLOW_CLEARANCE_S * trace.rate_hz)
        mean = np.exp(1j * np.angle(slow[onsets])).mean()
        yield {
            "spindles": count,
            "phase_deg": np.degrees(np.angle(mean)),
            "rayleigh_r": abs(mean),
            "p": _rayleigh_p(count, abs(mean)),
        }


def gamma_before_onset(trace: Trace, spindles: Floats, band_hz: Band) -> Rows:
    """Against every stretch of NREM of the same length that no spindle touches or follows."""
    rate_hz, width = trace.rate_hz, round(_BEFORE_S * trace.rate_hz)
    before = sound_windows(trace, spindles[:, 0] - _BEFORE_S, _BEFORE_S)
    free = trace.nrem.copy()
    for onset, end in trace.samples_at(spindles):
        free[max(onset - width, 0) : end] = False
    whole = len(free) // width * width
    elsewhere = free[:whole].reshape(-1, width).all(axis=1)
    if not len(before) or elsewhere.sum() < 2:
        return
    envelope = np.abs(analytic(butterworth(trace.uv, rate_hz, band_hz, order=8)))
    others_uv = envelope[:whole].reshape(-1, width).mean(axis=1)[elsewhere]
    error_uv = others_uv.std(ddof=1) * np.sqrt(1 / len(before) + 1 / len(others_uv))
    before_uv = envelope[before].mean()
    yield {
        "band": "{:g}-{:g}".format(*band_hz),
        "spindles": len(before),
        "before_uv": before_uv,
        "elsewhere_uv": others_uv.mean(),
        "z": (before_uv - others_uv.mean()) / error_uv,
        "rise_s": _rise_s(trace, envelope, spindles[:, 0], float(others_uv.mean())),
    }


def _rise_s(trace: Trace, envelope: Floats, onsets_s: Floats, usual_uv: float) -> float:
    """When the mean envelope passed half of its rise before the onset, if it rises."""
    around_uv = envelope[sound_windows(trace, onsets_s - _RISE_WITHIN_S, _RISE_WITHIN_S)] - usual_uv
    if len(around_uv) < 2:
        return np.nan
    around_uv = ndimage.uniform_filter1d(around_uv, round(_RISE_SMOOTH_S * trace.rate_hz), axis=1)
    mean_uv = around_uv.mean(axis=0)
    top = int(mean_uv.argmax())
    if mean_uv[top] < _RISE_ERRORS * around_uv[:, top].std(ddof=1) / np.sqrt(len(around_uv)):
        return np.nan
    below = np.flatnonzero(mean_uv[:top] < mean_uv[top] / 2)
    return float((below[-1] + 1) / trace.rate_hz - _RISE_WITHIN_S) if len(below) else np.nan


def phase_amplitude(trace: Trace, onsets_s: Floats, band_hz: Band, seed: int) -> Rows:
    """High gamma's amplitude against the bursts' own phase, over their first two cycles.

    A permutation rolls each event's amplitude by a lag of its own. One lag for all would only turn
    the mean vector, since the bursts are nearly periodic, and not shorten it.
    """
    windows = sound_windows(trace, onsets_s, 2 / band_hz[0])
    count, width = windows.shape
    if count < 2:
        return
    phase = np.angle(analytic(butterworth(trace.uv, trace.rate_hz, band_hz, order=4))[windows])
    gamma_uv = np.abs(analytic(butterworth(trace.uv, trace.rate_hz, HIGH_GAMMA_HZ, 4))[windows])
    swings_uv = gamma_uv - gamma_uv.mean(axis=1, keepdims=True)
    # Each event's mean vector at every lag at once, as a circular correlation.
    vectors = fft.ifft(fft.fft(np.exp(1j * phase)) * fft.fft(swings_uv).conj()) / width
    observed, rng, rows = vectors[:, 0].mean(), np.random.default_rng(seed), np.arange(count)
    null = np.abs(
        [vectors[rows, rng.integers(width, size=count)].mean() for _ in range(_PERMUTATIONS)]
    )
    yield {
        "events": count,
        "modulation": 2 * abs(observed) / gamma_uv.mean(),
        "phase_deg": np.degrees(np.angle(observed)),
        "z": (abs(observed) - null.mean()) / null.std(),
        "p": (1 + (null >= abs(observed)).sum()) / (1 + _PERMUTATIONS),
    }


def _sound_starts(trace: Trace, starts_s: Floats, length_s: float) -> NDArray[np.intp]:
    """The first samples of those windows that lie wholly in sound signal."""
    width, starts = round(length_s * trace.rate_hz), np.rint(starts_s * trace.rate_hz).astype(int)
    inside = starts[(starts >= 0) & (starts + width <= len(trace.uv))]
    return np.array([at for at in inside if trace.sound[at : at + width].all()], np.intp)


def sound_windows(trace: Trace, starts_s: Floats, length_s: float) -> NDArray[np.intp]:
    """The samples of those that lie wholly in sound signal, shaped (windows, samples)."""
    starts = _sound_starts(trace, starts_s, length_s)
    return np.asarray(starts[:, None] + np.arange(round(length_s * trace.rate_hz)))


def _rayleigh_p(count: int, r: float) -> float:
    """Zar's approximation, which holds for small samples too."""
    return float(np.exp(np.sqrt(1 + 4 * count + 4 * count**2 * (1 - r**2)) - (1 + 2 * count)))
