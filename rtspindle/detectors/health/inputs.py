"""Admit the source's samples. No filter ever sees an offset, a step, a NaN or a rail."""

import math
from typing import Annotated, TypeAlias

import numpy as np
from numpy.typing import NDArray

from rtspindle.detectors.common.outbox import MAX_CHANNELS
from rtspindle.detectors.health.flags import Flag, Health, worse
from rtspindle.dsp.jit import inline, kernel
from rtspindle.dsp.lanes import (
    WIDTH,
    all_of,
    any_of,
    gather,
    load,
    magnitude,
    maximum,
    minimum,
    spread,
    store,
    where,
)
from rtspindle.dsp.records import Many, Record, Singles

_PLACES = MAX_CHANNELS + WIDTH  # with room for inputs that the montage makes

ByInput: TypeAlias = Annotated[Singles, _PLACES]


class Inputs(Record):
    """The columns of the source that are in use."""

    values: ByInput  # less their offsets, and held while faulty
    previous: ByInput
    offsets: ByInput
    adrift: ByInput  # 1 until the offset makes the signal go on from the held value
    foreign: ByInput  # 1 while it does not look like EEG, and then it stays adrift
    repeats: ByInput
    lowest: ByInput
    highest: ByInput
    columns: Annotated[Many[int], _PLACES]  # where in a block each is
    faults: Annotated[Many[Flag], _PLACES]  # the worst since the last tick
    count: int
    faulty: bool  # whether there is any such


@inline
def admit(inputs: Inputs, health: Health, samples: NDArray[np.float32]) -> None:
    """Eight ordinary samples pass at once. If one is in doubt, each is looked at on its own."""
    most_repeats = spread(min(health.clipped_samples, health.flat_samples))
    for first in range(0, inputs.count, WIDTH):
        x, previous = gather(samples, inputs.columns, first), load(inputs.previous, first)
        repeats = 1.0 + where(x == previous, load(inputs.repeats, first), 0.0)
        store(inputs.repeats, first, repeats)
        if all_of(
            (magnitude(x) < health.rail_uv)
            & (magnitude(x - previous) < health.max_jump_uv)
            & (repeats < most_repeats)
            & (load(inputs.adrift, first) == 0.0)
        ):
            store(inputs.values, first, x - load(inputs.offsets, first))
            lowest, highest = load(inputs.lowest, first), load(inputs.highest, first)
            if any_of((x < lowest) | (x > highest)):
                store(inputs.lowest, first, minimum(x, lowest))
                store(inputs.highest, first, maximum(x, highest))
        else:
            for lane in range(WIDTH):
                _admit_one(inputs, health, first + lane, x[lane])
        store(inputs.previous, first, x)


@kernel
def _admit_one(inputs: Inputs, health: Health, index: int, x: float) -> None:
    fault = _fault(inputs, health, index, x)
    if fault != Flag.OK:
        inputs.faults[index] = worse(inputs.faults[index], fault)
        inputs.adrift[index], inputs.faulty = 1.0, True
        return
    if inputs.adrift[index]:
        inputs.adrift[index], inputs.offsets[index] = 0.0, x - inputs.values[index]
    inputs.values[index] = x - inputs.offsets[index]
    inputs.lowest[index] = min(inputs.lowest[index], x)
    inputs.highest[index] = max(inputs.highest[index], x)


@inline
def _fault(inputs: Inputs, health: Health, index: int, x: float) -> Flag:
    lowest, highest, repeats = inputs.lowest[index], inputs.highest[index], inputs.repeats[index]
    at_extreme = lowest < highest and not lowest < x < highest
    if inputs.foreign[index]:
        return Flag.NOT_EEG
    if not math.isfinite(x):
        return Flag.NAN
    if abs(x) >= health.rail_uv or (at_extreme and repeats >= health.clipped_samples):
        return Flag.CLIPPED
    if repeats >= health.flat_samples:
        return Flag.FLAT
    stepped = not inputs.adrift[index] and abs(x - inputs.previous[index]) > health.max_jump_uv
    return Flag.ARTIFACT if stepped else Flag.OK
