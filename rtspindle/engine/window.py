"""A long stretch of a few channels, which the kernel keeps for the surveyor to look at."""

from typing import Annotated

from rtspindle.dsp.jit import inline
from rtspindle.dsp.lanes import Lanes
from rtspindle.dsp.records import Many, Record

TILES_AT_ONCE = 2  # a look must not hold up a live run, however many channels it has
MOST_TICKS = 1 << 14


class Window(Record):
    first_tile: int
    first_tick: int
    values: Annotated[Many[Lanes], MOST_TICKS * TILES_AT_ONCE]


@inline
def keep_in_window(window: Window, tile: int, tick: int, x: Lanes) -> None:
    column, row = tile - window.first_tile, tick - window.first_tick
    if 0 <= column < TILES_AT_ONCE and 0 <= row < MOST_TICKS:
        window.values[column * MOST_TICKS + row] = x
