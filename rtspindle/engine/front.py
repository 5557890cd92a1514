"""The stages at the source's own rate: montage, mains notch and anti-aliasing."""

from collections.abc import Sequence
from typing import Annotated

import numpy as np
from numpy.typing import NDArray

from rtspindle.detectors.common.outbox import MAX_CHANNELS
from rtspindle.detectors.health.flags import Flag, Health, HealthState, follow_mains, worse
from rtspindle.detectors.health.inputs import Inputs, admit
from rtspindle.dsp.iir import Cascade, CascadeState, run_cascade
from rtspindle.dsp.jit import inline, kernel
from rtspindle.dsp.lanes import WIDTH, Lanes, gather
from rtspindle.dsp.records import Many, Record
from rtspindle.errors import UserError

# Two inputs beyond the source's own.
ZERO = MAX_CHANNELS
REFERENCE = MAX_CHANNELS + 1

LINE_CASCADES = 2

_MOST_TERMS = 4 * MAX_CHANNELS


class Member(Record):
    """An input in the reference. While it is wild, and a moment after, its share stands still."""

    input: int
    previous: float
    share: float
    resting: int  # samples


class Term(Record):
    """One input's part in a weighted sum. The sums are inputs too, placed below `ZERO`."""

    input: int
    weight: float
    total: int


class Front(Record):
    sum_count: int
    term_count: int
    reference_count: int
    rest: int  # samples
    adds_pairs: bool
    notch: Cascade
    anti_alias: Cascade
    wide_notch: Cascade  # after decimation, for what is left when the mains is a little off
    line_notches: Annotated[Many[Cascade], LINE_CASCADES]  # there too, for the lines that are found
    references: Annotated[Many[Member], MAX_CHANNELS]
    inputs: Inputs
    terms: Annotated[Many[Term], _MOST_TERMS]


class FrontState(Record):
    plus: Annotated[Many[int], WIDTH]  # each channel is one input less another
    minus: Annotated[Many[int], WIDTH]
    newest: Lanes  # after the anti-aliasing filter
    notch: CascadeState
    anti_alias: CascadeState
    wide_notch: CascadeState
    sum_anti_alias: CascadeState
    line_notches: Annotated[Many[CascadeState], LINE_CASCADES]


def add_weighted(front: Front, terms: Sequence[tuple[int, float]]) -> int:
    """Make an input that is a weighted sum of others, and return its place."""
    total = ZERO - front.sum_count - 1
    if total < front.inputs.count + WIDTH or front.term_count + len(terms) > _MOST_TERMS:
        raise UserError("montage.weights has too many channels or terms. Use fewer.")
    front.sum_count += 1
    for source, weight in terms:
        term = front.terms[front.term_count]
        term.input, term.weight, term.total = source, weight, total
        front.term_count += 1
    return int(total)


@inline
def take_in(front: Front, health: Health, samples: NDArray[np.float32]) -> None:
    """Admit one sample of every input, and form the reference and the weighted sums."""
    admit(front.inputs, health, samples)
    if front.reference_count:
        _form_reference(front, health)
    if front.term_count:
        _form_sums(front)


@kernel
def _form_sums(front: Front) -> None:
    """A sum has the worst fault of its terms."""
    inputs = front.inputs
    for total in range(ZERO - front.sum_count, ZERO):
        inputs.values[total], inputs.faults[total] = 0.0, Flag.OK
    for index in range(front.term_count):
        term = front.terms[index]
        inputs.values[term.total] += term.weight * inputs.values[term.input]
        inputs.faults[term.total] = worse(inputs.faults[term.total], inputs.faults[term.input])


@kernel
def _form_reference(front: Front, health: Health) -> None:
    inputs, total, resting, fault = front.inputs, 0.0, 0, Flag.ARTIFACT
    count = front.reference_count
    for index in range(front.reference_count):
        member = front.references[index]
        if inputs.foreign[member.input]:
            count -= 1
            continue
        step, member.previous = (
            inputs.values[member.input] - member.previous,
            inputs.values[member.input],
        )
        wild = inputs.faults[member.input] != Flag.OK or step * step > health.max_power
        member.resting = front.rest if wild else max(member.resting - 1, 0)
        member.share += 0.0 if member.resting else step
        total += member.share
        resting += member.resting > 0
        fault = worse(fault, inputs.faults[member.input])
    inputs.values[REFERENCE] = total / max(count, 1)
    # One dead ear spoils a linked reference, but one dead channel does not spoil an average.
    if 2 * resting >= count:
        inputs.faults[REFERENCE], inputs.faulty = fault, True


@inline
def derive(front: Front, state: FrontState, health: Health, health_state: HealthState) -> Lanes:
    """A tile's channels at the present sample, without mains."""
    x = gather(front.inputs.values, state.plus, 0) - gather(front.inputs.values, state.minus, 0)
    notched = run_cascade(front.notch, state.notch, x)
    follow_mains(health, health_state, x - notched)
    return notched


@inline
def without_lines(front: Front, state: FrontState) -> Lanes:
    """A tile's channels at the present tick."""
    x = run_cascade(front.wide_notch, state.wide_notch, state.newest)
    for index in range(LINE_CASCADES):
        x = run_cascade(front.line_notches[index], state.line_notches[index], x)
    return x


@kernel
def add_pairs(front: Front, state: FrontState) -> Lanes:
    """The sum of each channel's two ends, ready to be decimated."""
    x = gather(front.inputs.values, state.plus, 0) + gather(front.inputs.values, state.minus, 0)
    return run_cascade(front.anti_alias, state.sum_anti_alias, x)


@kernel
def pass_faults(inputs: Inputs, state: FrontState, health_state: HealthState) -> None:
    health_state.troubled = True
    for lane in range(WIDTH):
        plus, minus = inputs.faults[state.plus[lane]], inputs.faults[state.minus[lane]]
        health_state.each[lane].fault = worse(plus, minus)


@kernel
def clear_faults(inputs: Inputs) -> None:
    for index in range(inputs.count + WIDTH):
        inputs.faults[index] = Flag.OK
    inputs.faults[REFERENCE], inputs.faulty = Flag.OK, False
