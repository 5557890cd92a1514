"""The line under a stream's lags, and the rhythm of its blocks.

A sample's lag is the time at which it was sent, less its index over the declared rate. Jitter only
ever adds to a lag, so the lowest lags lie on a line. Its height says when samples were taken, and
its slope how far the real rate is from the declared one.
"""

import math
import statistics
from collections import deque
from collections.abc import Iterable
from itertools import accumulate, groupby, pairwise, starmap
from typing import TypeAlias

Point: TypeAlias = tuple[float, float]
"""A time in the signal, and the lag there."""

_STRETCH_S = 0.25  # of signal, of which only the lowest lag is kept
_STRETCHES_FOR_SLOPE = 120
_STRETCHES_FOR_HEIGHT = 12
_FEWEST_STRETCHES = 10
_STEEPEST_FALL = -0.1  # anything steeper is a backlog draining, and no clock
_LEAST_FIRST_SLOPE = 0.005  # over one second, jitter can feign as much

_SAME_BLOCK_S = 0.001  # pulls that follow each other this closely are parts of one block
_LONGEST_PULLING_S = 0.005
_REMEMBERED_BLOCKS = 100
_FEWEST_BLOCKS = 4
_RANGE_PER_STEP = 3.8  # uniform jitter has a range of 3.4 times its median step


class Floor:
    def __init__(self, slope: float = 0) -> None:
        self.slope, self._height_s = slope, math.inf
        self._lows: deque[Point] = deque(maxlen=_STRETCHES_FOR_SLOPE)
        self._low: Point | None = None
        self._stretch_end_s = 0.0

    @property
    def is_fitted(self) -> bool:
        return len(self._lows) >= _FEWEST_STRETCHES

    @property
    def is_settled(self) -> bool:
        """Whether the slope is measured well enough to be quoted."""
        return len(self._lows) > _STRETCHES_FOR_SLOPE // 3

    def at(self, signal_s: float) -> float:
        return self._height_s + self.slope * signal_s

    def add(self, signal_s: float, lag_s: float) -> bool:
        """Return whether a stretch has ended, and the line has been fitted afresh."""
        point = signal_s, lag_s
        height_s = self._height_through(point)
        self._height_s = min(self._height_s, height_s)
        if not self._low:
            self._stretch_end_s = signal_s + _STRETCH_S
        if not self._low or height_s < self._height_through(self._low):
            self._low = point
        if signal_s < self._stretch_end_s:
            return False
        self._lows.append(self._low)
        self._low = None
        if self.is_fitted:
            slope = _slope_under(self._lows)
            self.slope = slope if slope > _STEEPEST_FALL else 0.0
        self._height_s = min(map(self._height_through, list(self._lows)[-_STRETCHES_FOR_HEIGHT:]))
        return True

    def _height_through(self, point: Point) -> float:
        return point[1] - self.slope * point[0]


def first_slope(points: list[Point]) -> float:
    """A guess from the first second or so, which one loss among the points does not spoil."""
    stretches = [list(each) for _, each in groupby(points, lambda point: sum(point) // _STRETCH_S)]
    lows = [(each[0][0], min(lag_s for _, lag_s in each)) for each in stretches[1:-1]]
    slope = statistics.median(starmap(_slope, pairwise(lows))) if len(lows) > 3 else 0
    return slope if slope > _STEEPEST_FALL and abs(slope) > _LEAST_FIRST_SLOPE else 0.0


def _slope_under(points: Iterable[Point]) -> float:
    """That of the lower convex hull at its middle, which is the closest line under all points."""
    hull: list[Point] = []
    for point in points:
        while len(hull) > 1 and _slope(hull[-2], hull[-1]) >= _slope(hull[-1], point):
            hull.pop()
        hull.append(point)
    middle_s = (hull[0][0] + hull[-1][0]) / 2
    return next(_slope(left, right) for left, right in pairwise(hull) if right[0] >= middle_s)


def _slope(left: Point, right: Point) -> float:
    return (right[1] - left[1]) / (right[0] - left[0])


class Rhythm:
    """How long a sender's blocks are, and how unevenly they come. Neither minds a rare loss."""

    def __init__(self, rate_hz: float) -> None:
        self._rate_hz = rate_hz
        self._blocks: deque[tuple[int, float]] = deque(maxlen=_REMEMBERED_BLOCKS)
        self._count, self._first_s, self._arrival_s, self._sent_s = 0, 0.0, 0.0, 0.0
        self.block_s = self.jitter_s = 0.0

    @property
    def is_known(self) -> bool:
        return len(self._blocks) >= _FEWEST_BLOCKS and self.block_s > 0

    def add(self, count: int, arrival_s: float, sent_s: float) -> None:
        """Take a pull."""
        paused = arrival_s - self._arrival_s > _SAME_BLOCK_S
        if paused or arrival_s - self._first_s > _LONGEST_PULLING_S or not self._count:
            if self._count:
                self._blocks.append((self._count, self._sent_s))
            self._count, self._first_s = 0, arrival_s
        self._count, self._arrival_s, self._sent_s = self._count + count, arrival_s, sent_s

    def measure(self) -> None:
        """Refresh `block_s` and `jitter_s`."""
        if len(self._blocks) < _FEWEST_BLOCKS:
            self.block_s = max([self._count, *(n for n, _ in self._blocks)]) / self._rate_hz
            return
        # The block that the median sample waits for, if the few longest, which are stalls, are cut.
        counts = sorted(count for count, _ in self._blocks)
        counts = counts[: len(counts) * 9 // 10]
        half = sum(counts) / 2
        usual = next(
            n for n, total in zip(counts, accumulate(counts), strict=True) if total >= half
        )
        self.block_s = usual / self._rate_hz
        rises_s = [
            sent_s - before_s - count / self._rate_hz
            for (_, before_s), (count, sent_s) in pairwise(self._blocks)
        ]
        rise_s = statistics.median(rises_s)
        self.jitter_s = _RANGE_PER_STEP * statistics.median(abs(s - rise_s) for s in rises_s)
