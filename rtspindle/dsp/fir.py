"""FIR filters over rings of recent values. With a short wait, they do what zero-phase ones do."""

from typing import Annotated, TypeAlias

import numpy as np
from numpy.typing import NDArray

from rtspindle.dsp.jit import inline, kernel
from rtspindle.dsp.lanes import Lanes, fused, prefetch, spread
from rtspindle.dsp.records import Many, Record, Single

RING = 1024

Ring: TypeAlias = Annotated[Many[Lanes], RING]
"""The last values of a signal. The one for step n is at `slot(n)`."""


class Fir(Record):
    count: int  # a multiple of four
    taps: Annotated[Many[Single], RING]  # newest sample first


def set_fir(fir: Fir, taps: NDArray[np.float64]) -> None:
    fir.count = len(taps) + -len(taps) % 4
    fir.taps[: len(taps)] = taps


@inline
def slot(step: int) -> int:
    return step & (RING - 1)


@inline
def keep(ring: Ring, step: int, value: Lanes) -> None:
    """The next slot was last touched a lap ago, and has long since left the cache."""
    ring[slot(step)] = value
    prefetch(ring, slot(step + 1))


@kernel
def convolve(fir: Fir, ring: Ring, newest: int) -> Lanes:
    """Four partial sums, in a fixed order, spare the processor from waiting on each addition."""
    a = b = c = d = spread(0.0)
    for age in range(0, fir.count, 4):
        a = fused(fir.taps[age], ring[slot(newest - age)], a)
        b = fused(fir.taps[age + 1], ring[slot(newest - age - 1)], b)
        c = fused(fir.taps[age + 2], ring[slot(newest - age - 2)], c)
        d = fused(fir.taps[age + 3], ring[slot(newest - age - 3)], d)
    return (a + b) + (c + d)
