"""Find steady lines in the spectrum: a recorder's clock, a pump, a second mains.

A brain's rhythm waxes and wanders, and a machine's does not. So a line must stand out of its
neighbourhood in each of several windows running. Below beta, where a waking alpha can be nearly as
steady, it must also keep its size and its phase from one window to the next.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

WINDOW_S = 8
WINDOWS = 4

_LOWEST_HZ = 4.5  # below this are the harmonics of the pulse, and no notch would spare slow waves
_RHYTHMS_BELOW_HZ = 16
_WANDER_HZ = 0.375
_FLANK_HZ = (0.75, 1.75)
_PROMINENCE = 8  # in power, over the higher flank
_LEAST_UV = 0.2
_MOST_SWELL = 2.5  # in power, from the weakest window to the strongest
_MOST_SLIP_RAD = 0.6


class Line(NamedTuple):
    hz: float
    amplitude_uv: float


def find_lines(signal_uv: NDArray[np.float64], rate_hz: float) -> list[Line]:
    """The strongest first. The signal is shaped (windows, samples, channels), without a break."""
    count = signal_uv.shape[1]
    taper, step_hz = np.hanning(count), rate_hz / count
    centred = signal_uv - signal_uv.mean(axis=1, keepdims=True)
    spectra = np.fft.rfft(centred * (2 * taper / taper.sum())[:, None], axis=1)
    power = spectra.real**2 + spectra.imag**2
    reach, mean = round(_WANDER_HZ / step_hz), power.mean(axis=0)
    least = ndimage.maximum_filter1d(power, 2 * reach + 1, axis=1).min(axis=0)
    stands_out = (least > _PROMINENCE * _flanks(mean, step_hz)) & (least > _LEAST_UV**2)
    is_peak = mean == ndimage.maximum_filter1d(mean, 4 * reach + 1, axis=0)
    lines = [
        Line(step_hz * _centre(mean[:, channel], index), float(np.sqrt(mean[index, channel])))
        for index, channel in np.argwhere(stands_out & is_peak).tolist()
        if _LOWEST_HZ <= index * step_hz < rate_hz / 2 - _FLANK_HZ[1]
        and (index * step_hz >= _RHYTHMS_BELOW_HZ or _is_coherent(spectra[:, index, channel]))
    ]
    return sorted(lines, key=lambda line: -line.amplitude_uv)


def _flanks(power: NDArray[np.float64], step_hz: float) -> NDArray[np.float64]:
    """The higher of the two sides, so that the edge of a filter is not taken for a line."""
    near, far = (round(hz / step_hz) for hz in _FLANK_HZ)
    smooth = ndimage.uniform_filter1d(power, far - near + 1, axis=0)
    shift = (near + far) // 2
    return np.maximum(np.roll(smooth, shift, axis=0), np.roll(smooth, -shift, axis=0))


def _centre(power: NDArray[np.float64], index: int) -> float:
    around = np.arange(index - 2, index + 3)
    return float(np.average(around, weights=power[around]))


def _is_coherent(by_window: NDArray[np.complex128]) -> bool:
    sizes, turns = np.abs(by_window) ** 2, by_window[1:] * by_window[:-1].conj()
    slips = np.abs(np.angle(turns[1:] * turns[:-1].conj()))
    return bool(sizes.max() < _MOST_SWELL * sizes.min() and slips.max() < _MOST_SLIP_RAD)
