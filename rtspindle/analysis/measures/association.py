"""The nonlinear correlation h² of a thalamic and a cortical channel, during spindles."""

from dataclasses import replace
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from rtspindle.analysis.measures import Rows
from rtspindle.analysis.reference.channel import Band, Floats
from rtspindle.analysis.reference.filters import butterworth
from rtspindle.analysis.traces import Trace

_MAX_LAG_S = 0.15
_LAG_STEP_S = 0.001
_POINT_STEP_S = 0.01  # closer samples of so narrow a band say nothing new
_BINS = 10
_LEAST_POINTS = 3 * _BINS


def in_band(trace: Trace, band_hz: Band) -> Trace:
    return replace(trace, uv=butterworth(trace.uv, trace.rate_hz, band_hz, order=4))


def thalamocortical(thalamus: Trace, cortex: Trace, spindles: Floats) -> Rows:
    """Both must be `in_band`. Each spindle has its own curve at each lag, and its own best lag.

    Two narrow-band signals are much alike by chance, so each spindle is also paired with the
    thalamus of another.
    """
    rate_hz, sound = cortex.rate_hz, thalamus.sound & cortex.sound
    reach, step = int(_MAX_LAG_S * rate_hz), max(int(_POINT_STEP_S * rate_hz), 1)
    used = [
        np.arange(onset, end, step)
        for onset, end in cortex.samples_at(spindles)
        if reach <= onset
        and end + reach < len(sound)
        and end - onset >= _LEAST_POINTS * step
        and sound[onset - reach : end + reach].all()
    ]
    if len(used) < 2:
        return
    lag_step = max(int(_LAG_STEP_S * rate_hz), 1)
    lags = np.arange(-(reach // lag_step), reach // lag_step + 1) * lag_step

    def by_lag(driving: NDArray[np.intp], points: NDArray[np.intp]) -> Floats:
        driving = np.minimum(driving[0] + points - points[0], len(sound) - 1)
        return _Curve(thalamus.uv[driving]).h2(cortex.uv[points + lags[:, None]])

    explained = np.array([by_lag(points, points) for points in used])
    h2s, lags_s = explained.max(axis=1), lags[explained.argmax(axis=1)] / rate_hz
    yield {
        "spindles": len(used),
        "h2": h2s.mean(),
        "lag_s": np.median(lags_s),
        "h2_sd": h2s.std(ddof=1),
        "lag_sd_s": lags_s.std(ddof=1),
        "chance_h2": np.mean([by_lag(*pair).max() for pair in pairwise(used)]),
    }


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
