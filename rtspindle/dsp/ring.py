"""A preallocated ring buffer of stamped samples, for one thread to write and read."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import DTypeLike, NDArray


class Stretch(NamedTuple):
    """Consecutive samples. `start` counts the samples that were written before them."""

    start: int
    samples: NDArray[Any]
    stamps: NDArray[np.float64]


class RingBuffer:
    """The writer never waits, so a reader must stay less than a ring behind it."""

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

    def take(self, count: int) -> tuple[NDArray[Any], NDArray[np.float64]]:
        """A copy of the next samples, and of their stamps."""
        ring, start = self._ring, self.position % self._ring.capacity
        assert self.position + count <= ring.written <= self.position + ring.capacity
        self.position += count
        if start + count <= ring.capacity:
            rows = slice(start, start + count)
            return ring.samples[rows].copy(), ring.stamps[rows].copy()
        around = np.arange(start, start + count) % ring.capacity
        return ring.samples[around], ring.stamps[around]
