"""The nonlinear correlation h² of a thalamic and a cortical channel, during spindles."""

from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np

from rtspindle.analysis.measures import Rows
from rtspindle.analysis.reference.channel import Band, Floats
from rtspindle.analysis.reference.filters import butterworth
from rtspindle.analysis.trace import Trace, Track

_MAX_LAG_S = 0.15
_LAG_STEP_S = 0.001
_POINT_STEP_S = 0.01  # closer samples of so narrow a band say nothing new
_BINS = 10
_LEAST_POINTS = 3 * _BINS


def in_band(track: Track, band_hz: Band) -> Iterator[Trace]:
    for trace in track:
        yield replace(trace, uv=butterworth(trace.uv, trace.rate_hz, band_hz, order=4))


def thalamocortical(thalamus: Iterable[Trace], cortex: Iterable[Trace], spindles: Floats) -> Rows:
    """Both must be `in_band`. Each spindle has its own curve at each lag, and its own best lag.

    Two narrow-band signals are much alike by chance, so each spindle is also paired with the
    thalamus of another.
    """
    found: list[tuple[float, float]] = []
    by_chance: list[float] = []
    earlier_uv = None
    for driving, driven in zip(thalamus, cortex, strict=True):
        for thalamic_uv, cortical_uv, lags_s in _spindles(driving, driven, spindles):
            points = cortical_uv.shape[1]
            by_lag = _Curve(thalamic_uv[:points]).h2(cortical_uv)
            found.append((by_lag.max(), lags_s[by_lag.argmax()]))
            if earlier_uv is not None:
                by_chance.append(
                    _Curve(np.resize(earlier_uv[:points], points)).h2(cortical_uv).max()
                )
            earlier_uv = thalamic_uv
    if len(found) < 2:
        return
    h2s, lags_s = np.array(found).T
    yield {
        "spindles": len(found),
        "h2": h2s.mean(),
        "lag_s": np.median(lags_s),
        "h2_sd": h2s.std(ddof=1),
        "lag_sd_s": lags_s.std(ddof=1),
        "chance_h2": np.mean(by_chance),
    }


def _spindles(
    thalamus: Trace, cortex: Trace, spindles: Floats
) -> Iterator[tuple[Floats, Floats, Floats]]:
    """For each: the thalamus from its onset on, the cortex during it at each lag, and the lags."""
    rate_hz, sound = cortex.rate_hz, thalamus.sound & cortex.sound
    reach, step = int(_MAX_LAG_S * rate_hz), max(int(_POINT_STEP_S * rate_hz), 1)
    lag_step = max(int(_LAG_STEP_S * rate_hz), 1)
    lags = np.arange(-(reach // lag_step), reach // lag_step + 1) * lag_step
    for onset, end in cortex.samples_at(cortex.take(spindles)):
        if (
            reach <= onset
            and end + reach < len(sound)
            and end - onset >= _LEAST_POINTS * step
            and sound[onset - reach : end + reach].all()
        ):
            points = np.arange(onset, end, step)
            yield thalamus.uv[onset::step], cortex.uv[points + lags[:, None]], lags / rate_hz


class _Curve:
    """Straight lines through the means of equally filled bins of x, and on past the outer ones."""

    def __init__(self, x: Floats) -> None:
        self._bins = x.argsort().argsort() * _BINS // len(x)
        self._sizes = np.bincount(self._bins)
        knots = np.bincount(self._bins, x) / self._sizes
        self._left = np.clip(np.searchsorted(knots, x) - 1, 0, _BINS - 2)
        widths = np.diff(knots)[self._left]
        self._along = (x - knots[self._left]) / np.where(widths > 0, widths, np.inf)

    def h2(self, ys: Floats) -> Floats:
        """For each row, the share of its variance that its curve explains."""
        means = ys @ (self._bins[:, None] == np.arange(_BINS)) / self._sizes
        fitted = means[:, self._left] + self._along * np.diff(means)[:, self._left]
        return np.asarray(1 - np.mean((ys - fitted) ** 2, axis=1) / ys.var(axis=1))
