"""One amplifier's samples in a ring buffer, with their gaps, across however many connections."""

import time
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from rtspindle.config.signal import Stream
from rtspindle.dsp.ring import RingBuffer
from rtspindle.errors import UserError
from rtspindle.streams import lsl
from rtspindle.streams.inlet import Inlet, StreamLostError
from rtspindle.streams.timeline import Timeline

_RING_S = 60  # how long the disk may stall
_RING_BYTES = (1 << 25, 1 << 30)  # the least lets a fast replay outrun the recorder for a while
_LARGEST_PULL_S = 1.0


class Segment(NamedTuple):
    """After `missing` lost samples come the ring's samples up to index `until`."""

    missing: int
    until: int


class Feed:
    def __init__(self, wanted: Stream, keep_waiting: Callable[[], bool], busy_s: float = 0) -> None:
        """Find the stream. Samples flow after `open`, and can wait `busy_s` longer than usual."""
        self._busy_s = busy_s
        self.clock: Callable[[], float] = lsl.library().local_clock
        self._spent: set[str] = set()
        self._inlet: Inlet | None = self._connect(wanted, keep_waiting)
        self.header = header = self._inlet.header
        # If this amplifier dies, the one next door must not take its place.
        self._wanted = wanted.model_copy(update={"name": header.name, "host": header.host})
        assert header.dtype is not None
        row_bytes = 8 + len(header.channels) * header.dtype.itemsize
        rows = int(np.clip(_RING_S * header.rate_hz * row_bytes, *_RING_BYTES)) // row_bytes
        largest_pull = max(1, min(int(_LARGEST_PULL_S * header.rate_hz), rows // 4))
        self.ring = RingBuffer(rows, len(header.channels), header.dtype, largest_pull)
        self.timeline = Timeline(header.rate_hz, wanted.gap_s)
        self.arrival_s = self.clock()
        """When the last block came."""
        self.speed = 1.0
        self._received = 0  # on this connection
        self.last_stamp_s = self._opened_s = self.arrival_s
        self.source_id = header.source_id
        """That of the present connection."""

    @property
    def connected(self) -> bool:
        return self._inlet is not None

    def open(self) -> None:
        assert self._inlet
        self.speed, self._received = self._inlet.header.replay_speed or 1.0, 0
        before, self._opened_s = self.timeline.samples, self.clock()
        self.timeline = Timeline(self.header.rate_hz * self.speed, self._wanted.gap_s)
        self.timeline.continue_from(before, self.arrival_s)
        try:
            self._inlet.open()
        except StreamLostError:
            self.close()

    def continue_from(self, samples: int, ended_s: float) -> None:
        """Count on from an earlier process's samples, whose last came at `ended_s`."""
        self.timeline.continue_from(samples, ended_s)
        self.arrival_s = ended_s

    def pull(self, timeout_s: float) -> list[Segment]:
        """Take what has come into the ring. If the stream has gone, `connected` turns false."""
        if self._inlet is None:
            return []
        start, samples, stamps = self.ring.reserve()
        try:
            count = self._inlet.pull(samples, stamps, timeout_s)
        except StreamLostError:
            self.close()
            return []
        if not count:
            return []
        self.ring.commit(count)
        segments = self._place(self._inlet, start, stamps[:count], self.clock())
        self._received += count
        if self._received == self._inlet.header.replay_samples:
            self.close()  # which tells the replay that nothing is left in flight
        return segments

    def reconnect(self, keep_waiting: Callable[[], bool]) -> None:
        """Wait for the stream to come back. Raise `UserError` if it does not, or has changed."""
        inlet = self._connect(self._wanted, keep_waiting)
        old, new = self.header, inlet.header
        if (new.dtype, new.channels) != (old.dtype, old.channels):
            self._spent.add(new.uid)
            inlet.close()
            raise UserError(
                f"The stream came back changed, with {len(new.channels)} channels at "
                f"{new.rate_hz:g} Hz where it had {len(old.channels)} at {old.rate_hz:g} Hz, or "
                "other labels or units. It is not being recorded: restore it, or start a new run."
            )
        self._inlet, self.source_id = inlet, new.source_id
        self.open()

    def close(self) -> None:
        if self._inlet:
            if self._received == self._inlet.header.replay_samples:
                self._spent.add(self._inlet.header.uid)
            self._inlet.close()
            self._inlet = None

    def _connect(self, wanted: Stream, keep_waiting: Callable[[], bool]) -> Inlet:
        while True:
            try:
                return Inlet(lsl.find_stream(wanted, keep_waiting, self._spent), self._busy_s)
            except StreamLostError:  # it is still listed for a moment after it has gone
                if not keep_waiting():
                    raise UserError("The stream is listed, but does not answer.") from None
                time.sleep(0.1)

    def _place(
        self, inlet: Inlet, start: int, stamps: NDArray[np.float64], arrival_s: float
    ) -> list[Segment]:
        """Find the gaps before and within a block."""
        timeline, rate_hz, count = self.timeline, self.header.rate_hz, len(stamps)
        missing, segments, last_s = 0, [], stamps.item(-1)  # NumPy's own scalars are slow
        if not self._received and timeline.samples:  # a new connection: only our clock spans both
            first_s = stamps.item(0) + inlet.clock_offset_s
            if not self._opened_s - 1 < first_s < arrival_s:
                first_s = arrival_s - count / rate_hz
            missing = max(1, round((first_s - self.arrival_s) * rate_hz))
        if inlet.header.replay_speed:  # exact stamps, so a gap can be placed at its very sample
            before = self.last_stamp_s if self._received else stamps.item(0)
            if round((last_s - before) * rate_hz) > count - (not self._received):
                steps = np.rint(np.diff(stamps, prepend=before) * rate_hz).astype(int)
                for index in np.flatnonzero(steps > 1).tolist():
                    segments.append(Segment(missing, start + index))
                    timeline.skip(missing)
                    missing = int(steps[index]) - 1
        timeline.skip(missing)
        timeline.clock_offset_s = inlet.clock_offset_s
        self.last_stamp_s, self.arrival_s = last_s, arrival_s
        missing += timeline.observe(count, self.last_stamp_s / self.speed, arrival_s)
        return [*segments, Segment(missing, start + count)]
