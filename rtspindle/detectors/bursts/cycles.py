"""Does a burst oscillate, or has one sharp wave rung its filter?

A narrow filter turns a K-complex into several cycles. So each half-cycle that it shows is looked up
in the signal itself, as a bend: how far the signal stands out from the mean of its values half a
cycle before and after. That reaches too short a way to ring, and a lone wave has four at most.
"""

import math
from typing import Annotated

import numpy as np

from rtspindle.detectors.common.analytic import AnalyticState, power_at
from rtspindle.detectors.common.clock import Clock
from rtspindle.dsp.design import Band
from rtspindle.dsp.fir import RING, Ring, slot
from rtspindle.dsp.jit import kernel
from rtspindle.dsp.records import Many, Record
from rtspindle.dsp.scatter import output_of

HIGHEST_HZ = 20  # a half-cycle must be longer than a hop
HALF_CYCLES = 5
LEAST_BEND = 0.25
"""Of the burst's amplitude."""

_BLUR_CYCLES = 0.1  # the SD of a Gaussian, which keeps the third harmonic out
_MOST_BLUR_TICKS = 24


class Cycles(Record):
    enabled: bool
    half: int  # ticks in half a cycle
    reach: int  # of the blur, to either side
    blur: Annotated[Many[float], 2 * _MOST_BLUR_TICKS + 1]
    recent: Annotated[Many[float], HALF_CYCLES]  # scratch


def set_cycles(cycles: Cycles, band_hz: Band, clock: Clock) -> None:
    """The blur is scaled so that a sine's bend is its amplitude."""
    period = clock.tick_hz / math.sqrt(band_hz[0] * band_hz[1])
    cycles.enabled, cycles.half = True, round(period / 2)
    cycles.reach = min(round(2 * _BLUR_CYCLES * period), _MOST_BLUR_TICKS)
    turns = np.arange(-cycles.reach, cycles.reach + 1) / period
    blur = np.exp(-0.5 * (turns / _BLUR_CYCLES) ** 2)
    cycles.blur[: len(blur)] = (blur / (blur @ np.cos(2 * np.pi * turns))).tolist()


@kernel
def _bend(cycles: Cycles, history: Ring, lane: int, tick: int) -> float:
    total, half = 0.0, cycles.half
    for index in range(2 * cycles.reach + 1):
        at = tick - cycles.reach + index
        sides = history[slot(at - half)][lane] + history[slot(at + half)][lane]
        total += cycles.blur[index] * (history[slot(at)][lane] / 2 - sides / 4)
    return total


@kernel
def least_bend(
    cycles: Cycles,
    band: AnalyticState,
    history: Ring,
    clock: Clock,
    lane: int,
    hops: range,
    count: int,
) -> float:
    """In the best run of `count` half-cycles, as a share of the burst's amplitude.

    The run may begin and end a little beyond the burst, as far as the signal is at hand.
    """
    margin = cycles.half // clock.ticks_per_hop + 1
    oldest = clock.hop - (RING - cycles.half - cycles.reach) // clock.ticks_per_hop + 2
    power, best, found = 1e-30, -1.0, 0
    for hop in hops:
        power = max(power, power_at(band, hop)[lane])
    for hop in range(max(hops.start - margin, oldest), min(hops.stop + margin, clock.hop)):
        before, now = output_of(band.sine, hop - 1, lane), output_of(band.sine, hop, lane)
        if (before < 0.0) == (now < 0.0):  # neither a peak nor a trough
            continue
        age = round((clock.hop - hop + now / (now - before)) * clock.ticks_per_hop)
        if age < cycles.half + cycles.reach:
            break
        size = _bend(cycles, history, lane, clock.tick - age) / math.sqrt(power)
        cycles.recent[found % count], found = size if before < 0.0 else -size, found + 1
        if found >= count:
            least = math.inf
            for index in range(count):
                least = min(least, cycles.recent[index])
            best = max(best, least)
    return best
