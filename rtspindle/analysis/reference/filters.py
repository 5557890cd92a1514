"""Zero-phase filters and envelopes of a whole recording."""

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import fft, signal

from rtspindle.analysis.reference.channel import Band, Floats
from rtspindle.errors import UserError

_PADDING_S = 10  # a cycle of the slowest band


def both_ways(sections: ArrayLike, uv: Floats, rate_hz: float) -> Floats:
    """Run second-order sections forwards and then backwards."""
    padding = min(round(_PADDING_S * rate_hz), len(uv) - 1)
    return np.asarray(signal.sosfiltfilt(np.asarray(sections, float), uv, padlen=padding))


def butterworth(uv: Floats, rate_hz: float, band_hz: Band, order: int) -> Floats:
    """`order` is the band-pass's own, as the papers count it: twice scipy's."""
    check_rate(rate_hz, band_hz[1])
    sections = signal.butter(order // 2, band_hz, "bandpass", fs=rate_hz, output="sos")
    return both_ways(sections, uv, rate_hz)


def raised_cosine(uv: Floats, rate_hz: float, band_hz: Band, transition: float = 0.3) -> Floats:
    """Each flank is centred on its edge, and `transition` of that wide."""
    check_rate(rate_hz, band_hz[1])
    padding = round(_PADDING_S * rate_hz)  # or the end would wrap around to the start
    padded = np.pad(uv - uv.mean(), padding, "reflect", reflect_type="odd")
    length = fft.next_fast_len(len(padded), real=True)
    corners_hz = np.outer(band_hz, (1 - transition / 2, 1 + transition / 2)).ravel()
    ramps = np.interp(fft.rfftfreq(length, 1 / rate_hz), corners_hz, (0, 1, 1, 0))
    spectrum = fft.rfft(padded, length) * np.sin(np.pi / 2 * ramps) ** 2
    return np.asarray(fft.irfft(spectrum, length)[padding : padding + len(uv)], np.float64)


def analytic(band_uv: Floats) -> NDArray[np.complex128]:
    """The analytic signal, whose angle is 0 at a positive peak."""
    length = fft.next_fast_len(len(band_uv), real=True)
    spectrum = fft.rfft(band_uv.astype(np.float32), length)  # six digits, in a third of the time
    quadrature = fft.irfft(-1j * spectrum, length)[: len(band_uv)]
    return np.asarray(band_uv + 1j * quadrature, np.complex128)


def hilbert_envelope(band_uv: Floats) -> Floats:
    return np.abs(analytic(band_uv))


def gaussian_mean(values: Floats, rate_hz: float, length_s: float, sigma_s: float) -> Floats:
    return _mean(values, signal.windows.gaussian(_odd(length_s * rate_hz), sigma_s * rate_hz))


def tukey_mean(values: Floats, rate_hz: float, length_s: float) -> Floats:
    return _mean(values, signal.windows.tukey(_odd(length_s * rate_hz), 0.5))


def moving_rms(values: Floats, rate_hz: float, length_s: float) -> Floats:
    return np.sqrt(np.maximum(_mean(values**2, np.ones(_odd(length_s * rate_hz))), 0))


def check_rate(rate_hz: float, highest_hz: float) -> None:
    if rate_hz <= 2 * highest_hz:
        raise UserError(
            f"The reference filters up to {highest_hz:g} Hz, which {rate_hz:g} Hz cannot hold. "
            f"Use a recording at over {2 * highest_hz:g} Hz."
        )


def _mean(values: Floats, window: ArrayLike) -> Floats:
    weights = np.asarray(window, np.float64)
    return np.asarray(signal.oaconvolve(values, weights / weights.sum(), "same"))


def _odd(samples: float) -> int:
    """A window of even length would shift the signal by half a sample."""
    return 2 * round(samples / 2) + 1
