"""Write a live run's folder from a thread of its own, so that no disk can delay an event."""

import math
import threading
import time
from collections import deque
from collections.abc import Iterable
from typing import NamedTuple, TypeVar

from rtspindle.dsp.ring import RingBuffer
from rtspindle.messages import ChannelSummary, Command, Entry, Gap
from rtspindle.runs.folder import RAW_FILE, RunWriter
from rtspindle.runs.log import MessageLog
from rtspindle.runs.raw import Markers, RawWriter, Survey

_ROUND_S = 0.25
_SYNC_S = 2.0
_SLOW_S = 5.0
_MOST_PENDING_BYTES = 1 << 27  # held for a full disk, on top of the ring

Item = TypeVar("Item")


class _Placed(NamedTuple):
    before: int  # the index in the ring of the next sample
    command: Command
    stamp: float


class Recorder:
    """The service queues commands, then moves `until`, then queues what the engine said.

    A round takes them in the opposite order and writes the samples first. So whenever the process
    dies, every row in a table follows from what is in raw.xdf.
    """

    def __init__(
        self, writer: RunWriter, ring: RingBuffer, header_xml: str, existing: Survey | None
    ) -> None:
        self.writer, self._ring, self._reader = writer, ring, ring.reader()
        self._raw = RawWriter(writer.folder / RAW_FILE, header_xml, existing)
        self.log = MessageLog(writer.folder / "messages.jsonl", resume=bool(existing))
        self._files = [self._raw.file, *writer.tables.files.values(), self.log.file]
        self._commands: deque[_Placed] = deque()
        self.messages: deque[Entry] = deque()
        self.published: deque[tuple[str, bytes]] = deque()
        self.markers: deque[Markers] = deque()
        self.clock_offset_s = 0.0
        self._until, self._unrecorded = 0, int(writer.info.get("unrecorded_samples", 0))
        self._last_stamp = self._synced_s = 0.0
        self._round_s = time.monotonic()
        self._failure: str | None = None
        self._wake, self._closing = threading.Event(), False
        self._thread = threading.Thread(target=self._work, name="recorder")
        self._thread.start()

    @property
    def alarm(self) -> str | None:
        lost = f" {self._unrecorded} samples are lost." if self._unrecorded else ""
        if self._failure:
            return f"The run is not being saved: {self._failure}.{lost}"
        if time.monotonic() - self._round_s > _SLOW_S:
            return f"The disk is too slow to keep up.{lost}"
        return f"The disk fell behind.{lost}" if lost else None

    def add_command(self, command: Command, stamp: float) -> None:
        """It comes after the samples that were added so far."""
        self._commands.append(_Placed(self._until, command, stamp))

    def add_samples(self, until: int) -> None:
        self._until = until
        if until - self._reader.position > self._ring.capacity // 8:
            self.hurry()

    def hurry(self) -> None:
        self._wake.set()

    def stop(self) -> None:
        self._closing = True
        self._wake.set()
        self._thread.join()

    def close(self, duration_s: float, channels: Iterable[ChannelSummary]) -> None:
        self.stop()
        self._gather()
        if self._last_stamp:
            self._raw.add_clock_offset(self._last_stamp, self.clock_offset_s)
        self._raw.finish()
        self.writer.finish(duration_s, channels)
        self.writer.info["unrecorded_samples"] = self._unrecorded
        try:
            for file in self._files:
                file.flush()
                file.sync()
            self.writer.save_info()
            self._failure = None
        except OSError as error:
            self._failure = error.strerror
        for file in self._files:
            file.close()
        self._round_s = math.inf  # however long that took, it is done

    def _work(self) -> None:
        while not self._closing:
            if len(self._raw.file.pending) < _MOST_PENDING_BYTES:
                self._gather()
            try:
                self._flush()
                self._failure = None
            except OSError as error:
                self._failure = error.strerror
            self._round_s = time.monotonic()
            self._wake.wait(_ROUND_S)
            self._wake.clear()

    def _gather(self) -> None:
        messages, published = _drain(self.messages), _drain(self.published)
        until = self._until
        while self._commands and self._commands[0].before <= until:
            placed = self._commands.popleft()
            self._copy(placed.before)
            self._raw.add_command(placed.command, placed.stamp)
        self._copy(until)
        self.writer.tables.add(messages)
        for topic, content in published:
            self.log.add(topic, content)
        for markers in _drain(self.markers):
            self._raw.add_markers(markers)

    def _copy(self, until: int) -> None:
        while (expected := self._reader.position) < until:
            start, samples, stamps = self._reader.copy(until)
            if start > expected:
                self._unrecorded += start - expected
                self._raw.add_command(Gap(start - expected), self._last_stamp)
            self._raw.add_samples(samples, stamps)
            self._last_stamp = float(stamps[-1]) if len(stamps) else self._last_stamp

    def _flush(self) -> None:
        sync = self._last_stamp and time.monotonic() - self._synced_s > _SYNC_S
        if sync:
            self._synced_s = time.monotonic()
            self._raw.add_clock_offset(self._last_stamp, self.clock_offset_s)
        for file in self._files:
            file.flush()
        if sync:
            self._raw.file.sync()


def _drain(queue: deque[Item]) -> list[Item]:
    return [queue.popleft() for _ in range(len(queue))]
