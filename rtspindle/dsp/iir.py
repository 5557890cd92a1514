"""Causal IIR filters as cascades of second-order sections."""

from typing import Annotated

import numpy as np
from numpy.typing import NDArray

from rtspindle.dsp.jit import inline
from rtspindle.dsp.lanes import Lanes
from rtspindle.dsp.records import Many, Record

MAX_SECTIONS = 4


class Section(Record):
    b0: float
    b1: float
    b2: float
    a1: float
    a2: float


class Cascade(Record):
    count: int
    sections: Annotated[Many[Section], MAX_SECTIONS]


class SectionState(Record):
    z1: Lanes
    z2: Lanes


class CascadeState(Record):
    sections: Annotated[Many[SectionState], MAX_SECTIONS]


def set_cascade(cascade: Cascade, sos: NDArray[np.float64]) -> None:
    """Take scipy's second-order sections. With none, the signal passes unchanged."""
    cascade.count = 0
    for row in sos:
        append_section(cascade, row)


def append_section(cascade: Cascade, row: NDArray[np.float64]) -> None:
    section = cascade.sections[cascade.count]
    section.b0, section.b1, section.b2, _, section.a1, section.a2 = row
    cascade.count += 1


@inline
def run_cascade(cascade: Cascade, state: CascadeState, x: Lanes) -> Lanes:
    """Filter one sample, in the transposed direct form that `scipy.signal.sosfilt` uses."""
    for index in range(MAX_SECTIONS):  # a constant, so that the loop is unrolled
        if index == cascade.count:
            break
        section, memory = cascade.sections[index], state.sections[index]
        y = section.b0 * x + memory.z1
        memory.z1 = section.b1 * x - section.a1 * y + memory.z2
        memory.z2 = section.b2 * x - section.a2 * y
        x = y
    return x
