"""Make samples ready for a device: at its rate, with soft edges, or to be repeated."""

from dataclasses import replace
from fractions import Fraction

import numpy as np

from rtspindle.stimulators.mixer import Samples
from rtspindle.wav import Wav

_RAMP_S = 0.005
_OVERLAP_S = 0.1
_NOISE_S = 10
_AUDIBLE_HZ = (20, 16000)


def pink_noise(rate_hz: float, seed: int = 0) -> Samples:
    """The same every time, with its peak at full scale. Its end leads into its start."""
    count = round(_NOISE_S * rate_hz)
    hz = np.fft.rfftfreq(count, 1 / rate_hz)
    gain = ((hz >= _AUDIBLE_HZ[0]) & (hz <= _AUDIBLE_HZ[1])) / np.sqrt(np.maximum(hz, 1))
    noise = np.fft.irfft(
        gain * np.exp(2j * np.pi * np.random.default_rng(seed).random(len(hz))), count
    )
    return np.asarray(noise / np.abs(noise).max(), np.float32)


def for_device(sound: Wav, rate_hz: int, channels: int) -> Wav:
    """At the device's rate, and mixed down only if that has one channel."""
    ears, trigger = sound.ears, sound.trigger
    if channels == 1:
        ears = ears.mean(axis=1, keepdims=True)
    if sound.rate_hz != rate_hz:
        from scipy.signal import resample_poly

        ratio = Fraction(rate_hz, sound.rate_hz).limit_denominator(2000)
        ears = resample_poly(ears, ratio.numerator, ratio.denominator, axis=0).astype(np.float32)
        ears /= max(np.abs(ears).max(), 1)  # the peaks between samples may pass full scale
        if trigger is not None:  # a filter would make its edges ring
            trigger = trigger[np.arange(len(ears)) * ratio.denominator // ratio.numerator]
    return replace(sound, rate_hz=rate_hz, ears=ears, trigger=trigger)


def cut(samples: Samples, frames: int, rate_hz: float) -> Samples:
    """The first so many, with edges that do not click."""
    places = np.arange(min(frames, len(samples)))
    from_edge = np.minimum(places, places[::-1])[:, None] + 1
    return np.asarray(samples[:frames] * np.minimum(from_edge / (_RAMP_S * rate_hz), 1), np.float32)


def looped(samples: Samples, rate_hz: float) -> Samples:
    """With its end blended into its start, so that it can be repeated without a click."""
    overlap = min(round(_OVERLAP_S * rate_hz), len(samples) // 2)
    body, tail = samples[: len(samples) - overlap].copy(), samples[len(samples) - overlap :]
    rising = np.linspace(0, 1, overlap, dtype=np.float32)[:, None]
    body[:overlap] = rising * body[:overlap] + (1 - rising) * tail
    return body
