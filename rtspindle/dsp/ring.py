"""A preallocated ring buffer of stamped samples, with one writer and any number of readers."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import DTypeLike, NDArray


class Stretch(NamedTuple):
    """Consecutive samples. `start` counts the samples that were written before them."""

    start: int
    samples: NDArray[Any]
    stamps: NDArray[np.float64]


class RingBuffer:
    """The writer never waits. A reader that falls a whole ring behind loses the oldest samples."""

    def __init__(self, capacity: int, channels: int, dtype: DTypeLike, largest_write: int) -> None:
        self.capacity, self.largest_write = capacity, largest_write
        self.written = 0
        # Filled, not merely reserved, so that no page fault is left for the night.
        self.samples = np.full((capacity, channels), 0, dtype)
        self.stamps = np.full(capacity, 0.0)

    def reserve(self) -> Stretch:
        """Views to write the next samples into. They count once they are committed."""
        start = self.written % self.capacity
        room = slice(start, start + self.largest_write)
        return Stretch(self.written, self.samples[room], self.stamps[room])

    def commit(self, count: int) -> None:
        self.written += count

    def reader(self) -> "RingReader":
        return RingReader(self)


class RingReader:
    """A cursor into a ring buffer."""

    def __init__(self, ring: RingBuffer) -> None:
        self._ring = ring
        self.position = ring.written

    def view(self, until: int) -> Stretch:
        """The next samples before index `until`, not copied. Only for the writer's own thread."""
        ring, start = self._ring, self.position
        offset = start % ring.capacity
        count = max(0, min(until - start, ring.capacity - offset))
        self.position += count
        span = slice(offset, offset + count)
        return Stretch(start, ring.samples[span], ring.stamps[span])

    def copy(self, until: int) -> Stretch:
        """As `view`, for any thread. If samples were overwritten, `start` has jumped past them."""
        start, samples, stamps = self.view(until)
        samples, stamps = samples.copy(), stamps.copy()
        ring = self._ring
        oldest_intact = ring.written + ring.largest_write - ring.capacity
        spoiled = min(max(oldest_intact - start, 0), len(stamps))
        return Stretch(start + spoiled, samples[spoiled:], stamps[spoiled:])
