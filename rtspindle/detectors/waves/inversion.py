"""Does NREM look upside down?

Two things tell a downstate from an up-state at any rate: it is the sharper and deeper of the two,
and spindles avoid it. Either alone points the wrong way in some sleepers, so they are added, and
the sum must be both large and certain.
"""

from functools import cache

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from rtspindle.dsp import design

Floats = NDArray[np.float64]

_RATE_HZ = 32
_WAVE_HZ, _SLOW_HZ, _SIGMA_HZ = (0.5, 4), (0.5, 2), (12, 15.5)
_LEAST_WINDOWS, _ENOUGH_WINDOWS = 40, 450
_INVERTED_BELOW = -0.42  # the sum of two means, each in SDs of its windows
_SURE_BY = 2.5  # standard errors
_MAD_PER_SD = 0.6745


def weigh_windows(signal_uv: NDArray[np.float32], rate_hz: float) -> Floats:
    """Both signs, shaped (channels, windows, 2). They are positive where troughs are negative.

    The signal is shaped (channels, windows, samples), without a break.
    """
    channels, windows, samples = signal_uv.shape
    whole = signal_uv.reshape(channels, -1)
    first, last, length = whole[:, :1], whole[:, -1:], whole.shape[1]
    spectrum = fft.rfft(whole - first - (last - first) * np.linspace(0, 1, length, dtype="f4"))
    count = windows * round(samples * _RATE_HZ / rate_hz)
    bins = min(count, spectrum.shape[1])

    def analytic(band_hz: design.Band) -> NDArray[np.complex64]:
        band = fft.ifft(spectrum[:, :bins] * _gains(band_hz, bins, rate_hz / length), count)
        return np.asarray(band, np.complex64).reshape(channels, windows, -1)

    def in_sds(band_hz: design.Band, most: float) -> Floats:
        wave = analytic(band_hz).real
        sd = np.median(np.abs(wave), axis=(1, 2), keepdims=True) / _MAD_PER_SD + 1e-30
        return np.asarray(np.clip(wave / sd, -most, most))

    wave, slow = in_sds(_WAVE_HZ, 4), in_sds(_SLOW_HZ, 3)
    sigma = np.log(np.abs(analytic(_SIGMA_HZ)) + 1e-30)
    sigma -= sigma.mean(axis=-1, keepdims=True)
    signs = [-wave * wave * wave, slow * np.abs(slow) * sigma]
    return np.stack([each.mean(axis=-1, dtype=float) for each in signs], axis=-1)


@cache
def _gains(band_hz: design.Band, bins: int, step_hz: float) -> NDArray[np.float32]:
    gain = design.forward_backward("butterworth", band_hz, 2)
    return gain(step_hz * np.arange(bins, dtype=float)).astype(np.float32)


class Scales:
    """The evidence so far, for a channel or for several together."""

    def __init__(self) -> None:
        self._count, self._sums, self._squares = 0, np.zeros(2), np.zeros(2)

    def add(self, signs: Floats) -> None:
        """Shaped (windows, 2)."""
        self._count += len(signs)
        self._sums += signs.sum(axis=0)
        self._squares += (signs**2).sum(axis=0)

    @property
    def is_full(self) -> bool:
        return self._count >= _ENOUGH_WINDOWS

    @property
    def lean(self) -> float:
        """Above 0, the signal looks the right way up."""
        mean = self._sums / max(self._count, 1)
        variance = np.maximum(self._squares / max(self._count, 1) - mean**2, 1e-30)
        return float((mean / np.sqrt(variance)).sum())

    @property
    def looks_inverted(self) -> bool:
        error = np.sqrt(2 / max(self._count, 1))
        return self._count >= _LEAST_WINDOWS and self.lean + _SURE_BY * error < _INVERTED_BELOW
