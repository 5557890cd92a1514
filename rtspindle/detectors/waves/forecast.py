"""A downstate's trigger as a preview of its verdict.

The zero-phase wave around the present is estimated from the signal so far, by the linear filter
that does this best for a spectrum like sleep's. The evidence is the lesser of two margins: the
half-wave's depth, less what is uncertain of it, and its likely duration. So a large wave triggers
on its way down, and a doubtful one only when its trough has been seen.
"""

import math
from typing import Annotated

import numpy as np

from rtspindle.config import detectors as settings
from rtspindle.detectors.common.analytic import zero_phase_gain
from rtspindle.detectors.common.clock import Clock
from rtspindle.dsp import design
from rtspindle.dsp.fir import RING, Ring, slot
from rtspindle.dsp.jit import kernel
from rtspindle.dsp.lanes import Lanes, spread
from rtspindle.dsp.records import Many, Record

NO_WAVE = -9.0

_BEHIND, _AHEAD = 20, 12  # hops
_HOPS = _BEHIND + 1 + _AHEAD  # a multiple of three
_MEMORY_S = 2.5
_MOST_BINS = 64
_BINS_HZ = 2.5  # old signal is averaged over a quarter cycle of this
_HIGH_PASS_HZ = 0.4  # about that of amplifiers and of the skull together
_CAUTION = 0.3  # of the threshold, for an estimate that is no better than a guess
_TRUSTED_SHARE = 0.5  # of the time that a half-wave is forecast to have left
_PER_SECOND = 2.0  # the margin that duration brings


class Weights(Record):
    doubt: float
    of_bins: Annotated[Many[float], _MOST_BINS]


class Forecast(Record):
    enabled: bool
    margin: float
    count: int  # of bins, each the mean of the ticks between two edges
    edges: Annotated[Many[int], _MOST_BINS + 1]
    hops: Annotated[Many[Weights], _HOPS]


class ForecastState(Record):
    bins: Annotated[Many[Lanes], _MOST_BINS]
    depths: Annotated[Many[Lanes], _HOPS]


def set_forecast(forecast: Forecast, wanted: settings.Downstate, clock: Clock) -> None:
    def density(hz: design.Floats) -> design.Floats:
        return hz**2 / (hz**2 + _HIGH_PASS_HZ**2) / (1 + (hz / wanted.trigger.knee_hz) ** 2)

    ticks = min(round(_MEMORY_S * clock.tick_hz), RING - 64)
    edges = design.growing_bins(ticks, clock.tick_hz / _BINS_HZ, _MOST_BINS)
    ages = clock.ticks_per_hop * np.arange(_BEHIND, -_AHEAD - 1, -1)
    weights, doubts = design.estimator(zero_phase_gain(wanted), density, clock.tick_hz, edges, ages)
    forecast.enabled, forecast.margin, forecast.count = True, wanted.trigger.margin, len(edges) - 1
    forecast.edges[: len(edges)] = edges
    for hop, row, doubt in zip(forecast.hops, weights, doubts, strict=True):
        hop.of_bins[: len(row)], hop.doubt = row, _CAUTION * doubt


@kernel
def estimate(
    forecast: Forecast, state: ForecastState, history: Ring, tick: int, sign: Lanes
) -> None:
    for index in range(forecast.count):
        total, newest, oldest = spread(0.0), forecast.edges[index], forecast.edges[index + 1]
        for age in range(newest, oldest):
            total += history[slot(tick - age)]
        state.bins[index] = sign * total / (oldest - newest)
    for hop in range(0, _HOPS, 3):  # three sums at once, so that none waits for its last addition
        a = b = c = spread(0.0)
        for index in range(forecast.count):
            a += forecast.hops[hop].of_bins[index] * state.bins[index]
            b += forecast.hops[hop + 1].of_bins[index] * state.bins[index]
            c += forecast.hops[hop + 2].of_bins[index] * state.bins[index]
        state.depths[hop], state.depths[hop + 1], state.depths[hop + 2] = a, b, c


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
    depths, first, last = state.depths, _BEHIND, _BEHIND
    if depths[_BEHIND][lane] <= 0.0:
        return NO_WAVE, 0.0
    while first > 0 and depths[first - 1][lane] > 0.0:
        first -= 1
    while last < _HOPS - 1 and depths[last + 1][lane] > 0.0:
        last += 1
    depth = 1e-3
    for hop in range(first, last + 1):
        depth = max(depth, depths[hop][lane] / least_uv - forecast.hops[hop].doubt)
    age_s = (_BEHIND - first + _beyond(state, lane, first, first - 1)) * hop_s
    left_s = (last - _BEHIND + _beyond(state, lane, last, last + 1)) * hop_s
    spare_s = age_s + _TRUSTED_SHARE * left_s - least_s
    return min(math.log(depth) - forecast.margin, _PER_SECOND * spare_s), age_s


@kernel
def _beyond(state: ForecastState, lane: int, inside: int, outside: int) -> float:
    """How far past a hop the wave crosses zero."""
    if not 0 <= outside < _HOPS:
        return 0.0
    depth = state.depths[inside][lane]
    return float(depth / (depth - state.depths[outside][lane]))
