"""FIR filters over rings of recent values. With a short wait, they do what zero-phase ones do."""

from typing import Annotated, TypeAlias

import numpy as np
from numpy.typing import NDArray

from rtspindle.dsp.jit import inline, kernel
from rtspindle.dsp.lanes import Lanes, prefetch, spread
from rtspindle.dsp.records import Many, Record

RING = 1024

Ring: TypeAlias = Annotated[Many[Lanes], RING]
"""The last values of a signal. The one for step n is at `slot(n)`."""


class Fir(Record):
    count: int  # a multiple of four
    taps: Annotated[Many[float], RING]  # newest sample first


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
        a += fir.taps[slot(age)] * ring[slot(newest - age)]
        b += fir.taps[slot(age + 1)] * ring[slot(newest - age - 1)]
        c += fir.taps[slot(age + 2)] * ring[slot(newest - age - 2)]
        d += fir.taps[slot(age + 3)] * ring[slot(newest - age - 3)]
    return (a + b) + (c + d)
