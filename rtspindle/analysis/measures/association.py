"""The nonlinear correlation h² of a thalamic and a cortical channel, during spindles."""

from dataclasses import replace

import numpy as np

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
    """Both must be `in_band`. One curve is fitted to all the spindles, at each lag."""
    rate_hz, sound = cortex.rate_hz, thalamus.sound & cortex.sound
    reach, step = int(_MAX_LAG_S * rate_hz), max(int(_POINT_STEP_S * rate_hz), 1)
    used = [
        np.arange(onset, end, step)
        for onset, end in cortex.samples_at(spindles)
        if reach <= onset and end + reach < len(sound) and sound[onset - reach : end + reach].all()
    ]
    if sum(map(len, used)) < _LEAST_POINTS:
        return
    points, lag_step = np.concatenate(used), max(int(_LAG_STEP_S * rate_hz), 1)
    lags = np.arange(-(reach // lag_step), reach // lag_step + 1) * lag_step
    curve = _Curve(thalamus.uv[points])
    explained = [curve.h2(cortex.uv[points + lag]) for lag in lags]
    best = int(np.argmax(explained))
    yield {"spindles": len(used), "h2": explained[best], "lag_s": lags[best] / rate_hz}


class _Curve:
    """Straight lines through the means of equally filled bins of x, and on past the outer ones."""

    def __init__(self, x: Floats) -> None:
        self._bins = x.argsort().argsort() * _BINS // len(x)
        self._sizes = np.bincount(self._bins)
        knots = np.bincount(self._bins, x) / self._sizes
        self._left = np.clip(np.searchsorted(knots, x) - 1, 0, _BINS - 2)
        widths = np.diff(knots)[self._left]
        self._along = (x - knots[self._left]) / np.where(widths > 0, widths, np.inf)

    def h2(self, y: Floats) -> float:
        """The share of y's variance that the curve explains."""
        means = np.bincount(self._bins, y) / self._sizes
        fitted = means[self._left] + self._along * np.diff(means)[self._left]
        return float(1 - np.mean((y - fitted) ** 2) / y.var())
