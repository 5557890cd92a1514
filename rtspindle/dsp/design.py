"""Filter designs. scipy does the work; this says which filter serves which purpose."""

from collections.abc import Callable, Iterable
from functools import lru_cache
from itertools import pairwise
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray
from scipy import linalg, signal

Floats: TypeAlias = NDArray[np.float64]
Band: TypeAlias = tuple[float, float]
Gain: TypeAlias = Callable[[Floats], Floats]
"""A zero-phase filter, as its gain at frequencies in Hz."""

NO_FILTER: Floats = np.empty((0, 6))

_GRID = 1 << 15
_TAPERED_SHARE = 0.25
_NOISE_FLOOR = 1e-4


@lru_cache(maxsize=256)
def band_pass(band_hz: Band, order: int, rate_hz: float) -> Floats:
    """Callers share the result, and must not change it."""
    return signal.butter(order, band_hz, "bandpass", fs=rate_hz, output="sos")


@lru_cache(maxsize=256)
def power_meter(band_hz: Band, order: int, rate_hz: float) -> tuple[float, float]:
    """c and g, such that g × (y₀² + y₁² − c × y₀y₁) is the squared amplitude of a band's output.

    That is exact for a sine at the band's centre with g = 1 / sin²(its angle a sample). A low rate
    warps the filter's skirts, though, so g is set to read 1/f² noise the same at every rate.
    """
    centre_hz, hz = np.sqrt(band_hz[0] * band_hz[1]), np.geomspace(0.01, 0.499 * rate_hz, 512)

    def reading(at_hz: float) -> float:
        _, response = signal.sosfreqz(band_pass(band_hz, order, at_hz), hz, fs=at_hz)
        meter = 1 - np.cos(2 * np.pi * centre_hz / at_hz) * np.cos(2 * np.pi * hz / at_hz)
        return float(np.sum(np.abs(response) ** 2 * meter * hz / (1 + hz**2)))

    fine_hz = 20 * rate_hz
    ideal = reading(fine_hz) / np.sin(2 * np.pi * centre_hz / fine_hz) ** 2
    return float(2 * np.cos(2 * np.pi * centre_hz / rate_hz)), float(ideal / reading(rate_hz))


def slow_wave_pass(band_hz: Band, rate_hz: float) -> Floats:
    """A gentle band-pass: a steep high-pass would bend the shape of a slow wave."""
    high = signal.butter(1, band_hz[0], "highpass", fs=rate_hz, output="sos")
    return np.vstack([high, signal.butter(2, band_hz[1], fs=rate_hz, output="sos")])


def notches(frequencies_hz: Iterable[float], width_hz: float, rate_hz: float) -> Floats:
    sections = [np.hstack(signal.iirnotch(f, f / width_hz, fs=rate_hz)) for f in frequencies_hz]
    return np.vstack([NO_FILTER, *sections])


def anti_alias(decimation: int) -> Floats:
    """Flat up to a quarter of the new rate, and 70 dB down on all that would fold into there."""
    if decimation == 1:
        return NO_FILTER
    return signal.cheby2(6, 70, 0.7, fs=decimation, output="sos")


def delay_s(sos: Floats, frequency_hz: float, rate_hz: float) -> float:
    """A causal filter's group delay."""
    if not len(sos):
        return 0.0
    step_hz = frequency_hz / 1000
    _, response = signal.sosfreqz(sos, np.array([frequency_hz, frequency_hz + step_hz]), fs=rate_hz)
    return float(np.angle(response[0] / response[1]) / (2 * np.pi * step_hz))


def phase_delay_s(sos: Floats, frequency_hz: float, rate_hz: float) -> float:
    """How much later a sine comes out of a causal filter."""
    _, response = signal.sosfreqz(sos, np.array([frequency_hz], float), fs=rate_hz)
    return float(-np.angle(response[0]) / (2 * np.pi * frequency_hz))


def forward_backward(shape: str, corners_hz: Band, order: int) -> Gain:
    """A filter run forward and back. It is the analog prototype, so that no rate changes it."""
    zpk: Any
    if shape == "chebyshev2":
        zpk = signal.cheby2(order, 20, corners_hz, "bandpass", analog=True, output="zpk")
    else:
        zpk = signal.butter(order, corners_hz, "bandpass", analog=True, output="zpk")
    zeros, poles, gain = zpk
    return lambda hz: np.abs(signal.freqs_zpk(zeros, poles, gain, hz)[1]) ** 2


def cosine_edged(band_hz: Band, stops_hz: Band) -> Gain:
    """Flat over the band, and falling as half a cosine to nothing at the stops."""
    corners = [stops_hz[0], *band_hz, stops_hz[1]]
    return lambda hz: 0.5 - 0.5 * np.cos(np.pi * np.interp(hz, corners, [0, 1, 1, 0]))


def analytic_taps(gain: Gain, rate_hz: float, behind: int, ahead: int) -> NDArray[np.complex128]:
    """An FIR for the analytic signal of a zero-phase filter, newest sample first.

    The true response never ends. This keeps `ahead` samples of the future and `behind` of the past,
    fades both ends, and restores the zero gain at 0 Hz that cutting it short has spoiled.
    """
    spectrum = np.zeros(_GRID)
    spectrum[: _GRID // 2] = 2 * gain(np.arange(_GRID // 2) * rate_hz / _GRID)
    lags = np.arange(-ahead, behind + 1)
    reach = np.abs(lags) / (np.where(lags < 0, ahead, behind) + 1)
    window = np.sin(np.pi / 2 * np.minimum((1 - reach) / _TAPERED_SHARE, 1)) ** 2
    taps = np.fft.ifft(spectrum)[lags] * window
    bump = np.cos(np.pi / 2 * reach) ** 2
    return np.asarray(taps - taps.sum() * bump / bump.sum(), np.complex128)


def smoothing_taps(window: str, length_s: float, sigma_s: float | None, rate_hz: float) -> Floats:
    """A centred window of an odd number of taps that add up to one."""
    fine = 15  # drawn finely and then averaged, so that its length need not be whole taps
    half = int(np.ceil(length_s * rate_hz / 2 - 0.5))
    if half < 1:
        return np.ones(1)
    times = (np.arange((2 * half + 1) * fine) - (2 * half + 1) * fine // 2) / (fine * rate_hz)
    reach = np.abs(times) / (length_s / 2)
    shape = (reach <= 1).astype(float)
    if window == "gaussian":
        shape *= np.exp(-0.5 * (times / (sigma_s or length_s / 5)) ** 2)
    elif window == "tukey":
        shape *= np.sin(np.pi * np.clip(1 - reach, 0, 0.5)) ** 2
    taps: Floats = shape.reshape(-1, fine).sum(axis=1) / shape.sum()
    return taps


def low_pass_taps(cutoff_hz: float, half: int, rate_hz: float) -> Floats:
    return np.asarray(signal.firwin(2 * half + 1, cutoff_hz, fs=rate_hz), np.float64)


def growing_bins(ticks: int, cycle: float, most: int) -> list[int]:
    """Edges by age. The newest ticks count one by one, and older ones by up to a quarter cycle."""
    edges = [0]
    while edges[-1] < ticks and len(edges) <= most:
        edges.append(edges[-1] + max(1, int(min(edges[-1], cycle) / 4)))
    return edges


def estimator(
    gain: Gain, density: Gain, rate_hz: float, edges: list[int], ages: NDArray[np.integer]
) -> tuple[Floats, Floats]:
    """Wiener's estimate of a zero-phase filter's output, from the means of bins of its input.

    Returns a row of weights for each age, and each one's error as a share of the output's SD. The
    weights add up to zero, so that no offset passes.
    """
    hz = np.asarray(np.fft.rfftfreq(_GRID, 1 / rate_hz), np.float64)
    power = density(hz) + _NOISE_FLOOR * density(hz).max()
    own, shared, filtered = (np.fft.irfft(power * gain(hz) ** n) for n in range(3))
    ticks = np.arange(edges[-1])
    bins = np.array([(ticks >= a) & (ticks < b) for a, b in pairwise(edges)], float)
    bins /= bins.sum(axis=1, keepdims=True)
    contrasts = np.diff(np.eye(len(bins)), axis=0)
    steps = contrasts @ bins
    targets = steps @ shared[ticks[:, None] - ages]
    weights = linalg.solve(steps @ linalg.toeplitz(own[ticks]) @ steps.T, targets, assume_a="pos")
    unexplained = 1 - (weights * targets).sum(axis=0) / filtered[0]
    return weights.T @ contrasts, np.sqrt(np.maximum(unexplained, 0))
