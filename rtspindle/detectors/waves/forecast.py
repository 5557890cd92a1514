"""A downstate's trigger as a preview of its verdict.

The zero-phase wave around the present is estimated from the signal so far, by the linear filter
that does this best for a spectrum like sleep's. The evidence is the lesser of two margins: the
half-wave's depth, less what is uncertain of it, and its likely duration. So a large wave triggers
on its way down, and a doubtful one only when its trough has been seen.
"""

import math
from itertools import pairwise
from typing import Annotated

import numpy as np

from rtspindle.config import detectors as settings
from rtspindle.detectors.common.analytic import zero_phase_gain
from rtspindle.detectors.common.clock import Clock
from rtspindle.dsp import design
from rtspindle.dsp.fir import RING, Ring, keep, slot
from rtspindle.dsp.jit import inline, kernel
from rtspindle.dsp.lanes import WIDTH, Lanes, fused, spread, store
from rtspindle.dsp.records import Many, Record, Singles

NO_WAVE = -9.0

_BEHIND, _AHEAD = 19, 12  # hops
_HOPS = _BEHIND + 1 + _AHEAD  # four times the lanes
_FRESH_TICKS = 256  # a running sum is made afresh this often, so that no rounding builds up
_MEMORY_S = 2.5
_MOST_BINS = 64
_BINS_HZ = 2.5  # old signal is averaged over a quarter cycle of this
_HIGH_PASS_HZ = 0.4  # about that of amplifiers and of the skull together
_CAUTION = 0.3  # of the threshold, for an estimate that is no better than a guess
_TRUSTED_SHARE = 0.5  # of the time that a half-wave is forecast to have left
_PER_SECOND = 2.0  # the margin that duration brings


class Bin(Record):
    """A run of ticks, and what their sum adds to each hop's estimate."""

    age: int
    width: int
    weights: Annotated[Many[Lanes], _HOPS // WIDTH]


class Forecast(Record):
    enabled: bool
    margin: float
    count: int
    widest: int  # as all the older bins are
    doubts: Annotated[Many[float], _HOPS]
    bins: Annotated[Many[Bin], _MOST_BINS]


class ForecastState(Record):
    bins: Annotated[Singles, _MOST_BINS * WIDTH]
    depths: Annotated[Singles, _HOPS]  # of one channel
    sums: Ring  # of the widest bin that ends at each tick


def set_forecast(forecast: Forecast, wanted: settings.Downstate, clock: Clock) -> None:
    def density(hz: design.Floats) -> design.Floats:
        return hz**2 / (hz**2 + _HIGH_PASS_HZ**2) / (1 + (hz / wanted.trigger.knee_hz) ** 2)

    ticks = min(round(_MEMORY_S * clock.tick_hz), RING - 64)
    edges = design.growing_bins(ticks, clock.tick_hz / _BINS_HZ, _MOST_BINS)
    ages = clock.ticks_per_hop * np.arange(_BEHIND, -_AHEAD - 1, -1)
    weights, doubts = design.estimator(zero_phase_gain(wanted), density, clock.tick_hz, edges, ages)
    forecast.enabled, forecast.margin, forecast.count = True, wanted.trigger.margin, len(edges) - 1
    forecast.widest, forecast.doubts[:] = edges[-1] - edges[-2], _CAUTION * doubts
    for each, (newest, oldest), row in zip(forecast.bins, pairwise(edges), weights.T, strict=False):
        each.age, each.width = newest, oldest - newest
        each.weights[:] = (row / each.width).reshape(-1, WIDTH)


@inline
def follow_sums(forecast: Forecast, state: ForecastState, history: Ring, tick: int) -> None:
    """Call at every tick."""
    if tick % _FRESH_TICKS:
        change = history[slot(tick)] - history[slot(tick - forecast.widest)]
        keep(state.sums, tick, state.sums[slot(tick - 1)] + change)
    else:
        keep(state.sums, tick, _sum(history, tick, forecast.widest))


@inline
def _sum(history: Ring, newest: int, count: int) -> Lanes:
    total = history[slot(newest)]
    for age in range(1, count):
        total += history[slot(newest - age)]
    return total


@kernel
def fill_bins(
    forecast: Forecast, state: ForecastState, history: Ring, tick: int, sign: Lanes
) -> None:
    for index in range(forecast.count):
        newest, width = tick - forecast.bins[index].age, forecast.bins[index].width
        is_kept = width == forecast.widest
        total = state.sums[slot(newest)] if is_kept else _sum(history, newest, width)
        store(state.bins, index * WIDTH, sign * total)


@inline
def _estimate(forecast: Forecast, state: ForecastState, lane: int) -> None:
    """Of one channel, since few are near a trigger at once. The lanes hold eight hops instead."""
    a = b = c = d = spread(0.0)
    for index in range(forecast.count):
        weights, total = forecast.bins[index].weights, state.bins[index * WIDTH + lane]
        a, b = fused(weights[0], total, a), fused(weights[1], total, b)
        c, d = fused(weights[2], total, c), fused(weights[3], total, d)
    store(state.depths, 0, a)
    store(state.depths, WIDTH, b)
    store(state.depths, 2 * WIDTH, c)
    store(state.depths, 3 * WIDTH, d)


@kernel
def weigh_wave(
    forecast: Forecast,
    state: ForecastState,
    lane: int,
    least_uv: float,
    least_s: float,
    hop_s: float,
) -> tuple[float, float]:
    """The evidence for the half-wave under way, and for how long that has lasted."""
    _estimate(forecast, state, lane)
    depths, first, last = state.depths, _BEHIND, _BEHIND
    if depths[_BEHIND] <= 0.0:
        return NO_WAVE, 0.0
    while first > 0 and depths[first - 1] > 0.0:
        first -= 1
    while last < _HOPS - 1 and depths[last + 1] > 0.0:
        last += 1
    depth = 1e-3
    for hop in range(first, last + 1):
        depth = max(depth, depths[hop] / least_uv - forecast.doubts[hop])
    age_s = (_BEHIND - first + _beyond(state, first, first - 1)) * hop_s
    left_s = (last - _BEHIND + _beyond(state, last, last + 1)) * hop_s
    spare_s = age_s + _TRUSTED_SHARE * left_s - least_s
    return min(math.log(depth) - forecast.margin, _PER_SECOND * spare_s), age_s


@kernel
def _beyond(state: ForecastState, inside: int, outside: int) -> float:
    """How far past a hop the wave crosses zero."""
    if not 0 <= outside < _HOPS:
        return 0.0
    depth = state.depths[inside]
    return float(depth / (depth - state.depths[outside]))
