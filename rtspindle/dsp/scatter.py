"""An FIR filter that adds each input to all the outputs that it bears on.

The outputs that are not yet complete then hold a preview for free. And since one input meets many
taps, the lanes that few channels leave empty can hold further outputs: each takes `stride` lanes.
"""

from typing import Annotated

import numpy as np
from numpy.typing import NDArray

from rtspindle.dsp.fir import RING, slot
from rtspindle.dsp.jit import inline, kernel
from rtspindle.dsp.lanes import WIDTH, Lanes, fused, load, repeat, spread, store
from rtspindle.dsp.records import Many, Record, Singles

MOST_INPUTS = RING // 8
MOST_TAPS = RING - WIDTH

_AT_ONCE = 4  # sums, so that none waits for its last addition
_PADDING = (_AT_ONCE + 2) * WIDTH  # zeros around a row of taps


class Scatter(Record):
    """It takes several inputs for each output, and has a row of taps for each."""

    stride: int
    inputs: int
    reach: int  # outputs
    row: int  # floats
    taps: Annotated[Singles, RING * WIDTH // 2 + MOST_INPUTS * _PADDING]


class Outputs(Record):
    """A ring, by step. Read it through `output`."""

    stride: int
    values: Annotated[Singles, RING * WIDTH]


def set_scatter(scatter: Scatter, taps: NDArray[np.float64], inputs: int, stride: int) -> None:
    """The taps are those of the filter at the inputs' rate, newest first.

    Where the lanes are full, a tap is kept once and spread as it is used, to spare the cache.
    """
    scatter.stride, scatter.inputs, scatter.reach = stride, inputs, len(taps) // inputs
    rows = np.repeat(taps.reshape(-1, inputs).T, stride % WIDTH or 1, axis=1)
    rows = np.pad(rows, ((0, 0), (WIDTH, _PADDING - WIDTH)))
    scatter.row, scatter.taps[: rows.size] = rows.shape[1], rows.ravel()


@inline
def output(outputs: Outputs, step: int) -> Lanes:
    """The lanes that have no channel hold other steps' outputs."""
    return load(outputs.values, slot(step) * outputs.stride)


@inline
def output_of(outputs: Outputs, step: int, lane: int) -> float:
    return 1.0 * float(outputs.values[slot(step) * outputs.stride + lane])


@kernel
def scatter_inputs(scatter: Scatter, outputs: Outputs, inputs: Many[Lanes], step: int) -> None:
    """Complete the output for a step. The inputs are newest first, and are overwritten."""
    stride = outputs.stride = scatter.stride
    if stride == WIDTH:
        _add(scatter, outputs, inputs, step * WIDTH, 0, True)
    else:
        for age in range(scatter.inputs):
            inputs[age] = repeat(inputs[age], stride)
        _add(scatter, outputs, inputs, step * stride, step * stride % WIDTH, False)
    store(outputs.values, slot(step + scatter.reach) * stride, spread(0.0))


@inline
def _add(
    scatter: Scatter, outputs: Outputs, inputs: Many[Lanes], first: int, early: int, is_full: bool
) -> None:
    """Start `early` floats before the `first`, where a vector does. Zero taps make up for that."""
    values, last = outputs.values, RING * scatter.stride - 1
    for done in range(-early, scatter.reach * scatter.stride, _AT_ONCE * WIDTH):
        at = first + done
        i = at & last
        j = (at + WIDTH) & last
        k = (at + 2 * WIDTH) & last
        m = (at + 3 * WIDTH) & last
        a, b, c, d = load(values, i), load(values, j), load(values, k), load(values, m)
        place = WIDTH + (done // WIDTH if is_full else done)
        for age in range(scatter.inputs):
            a = fused(_taps(scatter, place, 0, is_full), inputs[age], a)
            b = fused(_taps(scatter, place, 1, is_full), inputs[age], b)
            c = fused(_taps(scatter, place, 2, is_full), inputs[age], c)
            d = fused(_taps(scatter, place, 3, is_full), inputs[age], d)
            place += scatter.row
        store(values, i, a)
        store(values, j, b)
        store(values, k, c)
        store(values, m, d)


@inline
def _taps(scatter: Scatter, place: int, vector: int, is_full: bool) -> Lanes:
    if is_full:
        return spread(scatter.taps[place + vector])
    return load(scatter.taps, place + vector * WIDTH)
