"""Causal IIR filters as cascades of second-order sections.

The sections are written in powers of δ = z − 1, and not of z. A slow filter's poles crowd around
z = 1, where float32 could not tell them apart; around δ = 0 it can, at any rate.
"""

from typing import Annotated

import numpy as np
from numpy.typing import NDArray

from rtspindle.dsp.jit import inline
from rtspindle.dsp.lanes import Lanes, fused
from rtspindle.dsp.records import Many, Record

MAX_SECTIONS = 4


class Section(Record):
    """(b0 δ² + b1 δ + b2) / (δ² − a1 δ − a2)"""

    b0: Lanes
    b1: Lanes
    b2: Lanes
    a1: Lanes
    a2: Lanes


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
    set_section(cascade.sections[cascade.count], row, slice(None))
    cascade.count += 1


def set_section(section: Section, row: NDArray[np.float64], lanes: slice) -> None:
    b0, b1, b2, _, a1, a2 = row
    section.b0[lanes], section.b1[lanes], section.b2[lanes] = b0, 2 * b0 + b1, b0 + b1 + b2
    section.a1[lanes], section.a2[lanes] = -(2 + a1), -(1 + a1 + a2)


def settle(section: Section, memory: SectionState, x: Lanes) -> None:
    """As if the input had always been `x`."""
    y = -section.b2 / section.a2 * x
    memory.z1, memory.z2 = y - section.b0 * x, -section.b1 * x - section.a1 * y


@inline
def run_cascade(cascade: Cascade, state: CascadeState, x: Lanes) -> Lanes:
    """Filter one sample."""
    for index in range(MAX_SECTIONS):  # a constant, so that the loop is unrolled
        if index == cascade.count:
            break
        x = run_section(cascade.sections[index], state.sections[index], x)
    return x


@inline
def run_section(section: Section, memory: SectionState, x: Lanes) -> Lanes:
    y = fused(section.b0, x, memory.z1)
    memory.z1 += fused(section.a1, y, fused(section.b1, x, memory.z2))
    memory.z2 = fused(section.a2, y, fused(section.b2, x, memory.z2))
    return y
