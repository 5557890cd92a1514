"""The stages at the source's own rate: montage, mains notch and anti-aliasing."""

from typing import Annotated

import numpy as np
from numpy.typing import NDArray

from rtspindle.detectors.health import Flag, Health, HealthState, Input, admit, follow_mains, worse
from rtspindle.detectors.outbox import MAX_CHANNELS
from rtspindle.dsp.iir import Cascade, CascadeState, run_cascade
from rtspindle.dsp.jit import inline, kernel
from rtspindle.dsp.lanes import WIDTH, Lanes, load
from rtspindle.dsp.records import Many, Record, Row

# Two columns beyond the source's own.
ZERO = MAX_CHANNELS
REFERENCE = MAX_CHANNELS + 1

# On a flat channel, filters would decay into denormal numbers, which are many times slower to
# compute with. A sawtooth of a femtovolt keeps them out of there.
_DITHER_UV = 1e-9
_DITHER_PERIOD = 7


class Member(Record):
    """An input in the reference. While it is wild, and a moment after, its share stands still."""

    input: int
    previous: float
    share: float
    resting: int  # samples


class Front(Record):
    count: int
    reference_count: int
    dither: int
    rest: int  # samples
    adds_pairs: bool
    notch: Cascade
    anti_alias: Cascade
    wide_notch: Cascade  # after decimation, for what is left when the mains is a little off
    columns: Annotated[Many[int], MAX_CHANNELS]  # where in a block each input is
    references: Annotated[Many[Member], MAX_CHANNELS]
    inputs: Annotated[Many[Input], MAX_CHANNELS + 2]


class FrontState(Record):
    plus: Annotated[Many[int], WIDTH]  # each channel is one input less another
    minus: Annotated[Many[int], WIDTH]
    row: Row
    notch: CascadeState
    anti_alias: CascadeState
    wide_notch: CascadeState
    sum_anti_alias: CascadeState


@inline
def take_in(front: Front, health: Health, samples: NDArray[np.float32]) -> None:
    """Admit one sample of every input, and form the reference."""
    front.dither = (front.dither + 1) % _DITHER_PERIOD
    for index in range(front.count):
        admit(health, front.inputs[index], float(np.float64(samples[front.columns[index]])))
    if front.reference_count:
        total, faulty, fault = 0.0, 0, Flag.OK
        for index in range(front.reference_count):
            member = front.references[index]
            column = front.inputs[member.input]
            step, member.previous = column.value - member.previous, column.value
            wild = column.fault != Flag.OK or step * step > health.max_power
            member.resting = front.rest if wild else max(member.resting - 1, 0)
            member.share += 0.0 if member.resting else step
            total += member.share
            faulty += member.resting > 0
            fault = worse(fault, column.fault)
        front.inputs[REFERENCE].value = total / front.reference_count
        # One dead ear spoils a linked reference, but one dead channel does not spoil an average.
        front.inputs[REFERENCE].fault = (
            worse(fault, Flag.ARTIFACT) if 2 * faulty >= front.reference_count else Flag.OK
        )


@inline
def derive(front: Front, state: FrontState, health: Health, health_state: HealthState) -> Lanes:
    """A tile's channels at the present sample, without mains."""
    for lane in range(WIDTH):
        plus, minus = front.inputs[state.plus[lane]], front.inputs[state.minus[lane]]
        state.row[lane] = plus.value - minus.value
    x = load(state.row) + _DITHER_UV * front.dither
    notched = run_cascade(front.notch, state.notch, x)
    follow_mains(health, health_state, x - notched)
    return notched


@kernel
def add_pairs(front: Front, state: FrontState) -> Lanes:
    """The sum of each channel's two ends, ready to be decimated."""
    for lane in range(WIDTH):
        plus, minus = front.inputs[state.plus[lane]], front.inputs[state.minus[lane]]
        state.row[lane] = plus.value + minus.value
    x = load(state.row) + _DITHER_UV * front.dither
    return run_cascade(front.anti_alias, state.sum_anti_alias, x)


@inline
def pass_faults(front: Front, state: FrontState, health_state: HealthState) -> None:
    for lane in range(WIDTH):
        plus, minus = front.inputs[state.plus[lane]], front.inputs[state.minus[lane]]
        health_state.each[lane].fault = worse(plus.fault, minus.fault)


@inline
def clear_faults(front: Front) -> None:
    for index in range(front.count):
        front.inputs[index].fault = Flag.OK
