"""Robust statistics of hours of amplitudes in fixed memory, from a histogram with growing bins."""

import math
from typing import Annotated

import numpy as np

from rtspindle.dsp.jit import inline, kernel
from rtspindle.dsp.records import Many, Record

_PER_OCTAVE = 16
_LOWEST_OCTAVE = -8
_BINS = 24 * _PER_OCTAVE
_OCTAVES, _STEPS = np.divmod(np.arange(_BINS + 1), _PER_OCTAVE)
_EDGES = np.ldexp(1 + _STEPS / _PER_OCTAVE, _OCTAVES + _LOWEST_OCTAVE)
_FIRST_BIN_BITS = int(_EDGES[0].view(np.int64)) >> 48

# Means and SDs count anything larger than this many medians as that large. True events stay below
# it, and an artifact that slips through cannot move a threshold far.
_WINSOR_MEDIANS = 8.0


class Histogram(Record):
    counts: Annotated[Many[float], _BINS]
    below: Annotated[Many[float], _BINS + 1]  # the counts under each edge, as of `summarise`


@inline
def _bin(value: float) -> int:
    """A float's exponent and first four binary places are a logarithm of sorts, for free."""
    bits = int(np.float64(value).view(np.int64)) >> 48
    return min(max(bits - _FIRST_BIN_BITS, 0), _BINS - 1)


@inline
def count(histogram: Histogram, value: float) -> None:
    histogram.counts[_bin(value)] += 1.0


@kernel
def summarise(histogram: Histogram, kept_share: float) -> float:
    """Fade the counts, make the histogram ready for the functions below, and return its total."""
    total = 0.0
    for index in range(_BINS):
        faded = histogram.counts[index] * kept_share
        histogram.counts[index] = faded if faded > 1e-9 else 0.0
        total += histogram.counts[index]
        histogram.below[index + 1] = total
    return total


@kernel
def quantile(histogram: Histogram, share: float) -> float:
    wanted = share * histogram.below[_BINS]
    index = 0
    while histogram.below[index + 1] < wanted or histogram.counts[index] == 0.0:
        index += 1
    within = (wanted - histogram.below[index]) / histogram.counts[index]
    return float(_EDGES[index] + within * (_EDGES[index + 1] - _EDGES[index]))


@kernel
def median_deviation(histogram: Histogram, median: float) -> float:
    """The median absolute deviation, by bisection. For positive values it is under the median."""
    low, high = 0.0, median
    for _ in range(20):
        middle = (low + high) / 2
        inside = _below(histogram, median + middle) - _below(histogram, median - middle)
        if inside < histogram.below[_BINS] / 2:
            low = middle
        else:
            high = middle
    return high


@kernel
def mean_and_sd(histogram: Histogram, median: float, exponent: float) -> tuple[float, float]:
    """Of the values raised to `exponent`, winsorised."""
    total = squares = 0.0
    for index in range(_BINS):
        if histogram.counts[index] > 0.0:
            value = min((_EDGES[index] + _EDGES[index + 1]) / 2, _WINSOR_MEDIANS * median)
            if exponent != 1.0:
                value **= exponent
            total += histogram.counts[index] * value
            squares += histogram.counts[index] * value * value
    mean = total / histogram.below[_BINS]
    return mean, math.sqrt(max(squares / histogram.below[_BINS] - mean * mean, 0.0))


@kernel
def _below(histogram: Histogram, value: float) -> float:
    index = _bin(value)
    within = (value - _EDGES[index]) / (_EDGES[index + 1] - _EDGES[index])
    return float(histogram.below[index] + min(max(within, 0.0), 1.0) * histogram.counts[index])
