"""Robust statistics of hours of amplitudes in fixed memory, from a histogram with growing bins."""

import math
from typing import Annotated

import numpy as np

from rtspindle.dsp.jit import inline, kernel
from rtspindle.dsp.lanes import WIDTH, Lanes, load, spread, store, where
from rtspindle.dsp.records import Record, Singles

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
    """Of eight channels, side by side: see `_place`."""

    counts: Annotated[Singles, _BINS * WIDTH]
    below: Annotated[Singles, (_BINS + 1) * WIDTH]  # each edge, as of `summarise`


@inline
def _place(index: int, lane: int) -> int:
    return index * WIDTH + lane


@inline
def _bin(value: float) -> int:
    """A float's exponent and first four binary places are a logarithm of sorts, for free."""
    bits = int(np.float64(value).view(np.int64)) >> 48
    return min(max(bits - _FIRST_BIN_BITS, 0), _BINS - 1)


@inline
def count(histogram: Histogram, lane: int, value: float, weight: float) -> None:
    histogram.counts[_place(_bin(value), lane)] += weight


@kernel
def forget(histogram: Histogram, lane: int) -> None:
    for index in range(_BINS):
        histogram.counts[_place(index, lane)] = 0.0


@kernel
def summarise(histogram: Histogram, kept_share: Lanes) -> Lanes:
    """Fade the counts, make the histogram ready for the functions below, and return its totals."""
    total = spread(0.0)
    for index in range(_BINS):
        faded: Lanes = load(histogram.counts, _place(index, 0)) * kept_share
        faded = where(faded > 1e-9, faded, 0.0)
        total += faded
        store(histogram.counts, _place(index, 0), faded)
        store(histogram.below, _place(index + 1, 0), total)
    return total


@kernel
def quantile(histogram: Histogram, lane: int, share: float) -> float:
    wanted, index, last = share * _total(histogram, lane), 0, _BINS - 1
    while index < last:  # for the first bin that is not empty, and reaches that far
        middle = (index + last) // 2
        reach = histogram.below[_place(middle + 1, lane)]
        index, last = (middle + 1, last) if reach < wanted or reach == 0.0 else (index, middle)
    below, reach = histogram.below[_place(index, lane)], histogram.below[_place(index + 1, lane)]
    within = (wanted - below) / (reach - below)
    return float(_EDGES[index] + within * (_EDGES[index + 1] - _EDGES[index]))


@kernel
def median_deviation(histogram: Histogram, lane: int, median: float) -> float:
    """The median absolute deviation, by bisection. For positive values it is under the median."""
    low, high = 0.0, median
    for _ in range(20):
        middle = (low + high) / 2
        inside = _below(histogram, lane, median + middle) - _below(histogram, lane, median - middle)
        if inside < _total(histogram, lane) / 2:
            low = middle
        else:
            high = middle
    return high


@kernel
def mean_and_sd(
    histogram: Histogram, lane: int, median: float, exponent: float
) -> tuple[float, float]:
    """Of the values raised to `exponent`, winsorised."""
    total = squares = 0.0
    for index in range(_BINS):
        weight = histogram.counts[_place(index, lane)]
        if weight > 0.0:
            value = min((_EDGES[index] + _EDGES[index + 1]) / 2, _WINSOR_MEDIANS * median)
            if exponent != 1.0:
                value **= exponent
            total += weight * value
            squares += weight * value * value
    mean = total / _total(histogram, lane)
    return mean, math.sqrt(max(squares / _total(histogram, lane) - mean * mean, 0.0))


@inline
def _total(histogram: Histogram, lane: int) -> float:
    return float(histogram.below[_place(_BINS, lane)])


@kernel
def _below(histogram: Histogram, lane: int, value: float) -> float:
    index = _bin(value)
    within = (value - _EDGES[index]) / (_EDGES[index + 1] - _EDGES[index])
    place = _place(index, lane)
    return float(histogram.below[place] + min(max(within, 0.0), 1.0) * histogram.counts[place])
