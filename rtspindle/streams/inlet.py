"""A connection to one LSL outlet.

Without liblsl's recovery, the samples that are still queued are lost when the sender closes. So it
is on. But it would also move, in silence, to any stream of the same name and source id, whatever
its host or rate. An inlet that has moved gives no more samples.
"""

import threading
import time
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rtspindle.sources.header import parse_header
from rtspindle.streams import lsl

_CONNECT_S = 5.0
_QUEUE_S = 360
_CLOCK_PROBE_S = 5.0
_QUICKEST_MOVE_S = 1.3  # liblsl searches for a second, and then waits for half of one
_MOST_MARKERS = 1024


class StreamLostError(Exception):
    """The sender does not answer."""


class Inlet:
    """Making one reads the stream's description. Samples flow after `open`."""

    def __init__(self, info: Any) -> None:
        self._lsl, self._info = lsl.library(), info
        self._failures = (self._lsl.util.LostError, self._lsl.util.TimeoutError)
        try:
            described = self._lsl.StreamInlet(info, recover=False).info(_CONNECT_S)
        except self._failures:
            raise StreamLostError from None
        self.header = parse_header(described.as_xml(), f'The stream "{info.name()}"')
        self._inlet: Any = None
        self._unheard_s = 0.0
        self._closed = threading.Event()
        self._prober = threading.Thread(target=self._probe_clock, name="lsl-clock", daemon=True)
        self.clock_offset_s: float | None = None
        """What to add to the stamps to put them on this computer's clock, once it is measured."""

    @property
    def is_open(self) -> bool:
        if self._inlet and self._may_have_moved():
            self.close()
        return self._inlet is not None

    @property
    def has_samples(self) -> bool:
        return self.is_open and bool(self._inlet.samples_available())

    def open(self) -> None:
        try:
            self._inlet = self._recovering() or self._connect(self._info, recover=False)
        except self._failures:
            raise StreamLostError from None
        self._prober.start()

    def pull(self, samples: NDArray[Any], stamps: NDArray[np.float64], timeout_s: float) -> int:
        """Wait for one sample, take whatever else is there, and return how many came."""
        if not self.is_open:
            time.sleep(timeout_s)
            return 0
        count = 0
        for most, wait_s in ((1, timeout_s), (len(samples) - 1, 0.0)):
            if not (most and self._inlet):
                break
            _, new = self._pull(wait_s, most, dest_obj=samples[count:])
            stamps[count : count + len(new)] = new
            count += len(new)
            if not count:
                break
        return count

    def pull_markers(self, timeout_s: float) -> tuple[NDArray[Any], NDArray[np.float64]]:
        """As `pull`, for a stream of any kind: its values, and their stamps."""
        if not self.is_open:
            return np.empty(0), np.empty(0)
        return self._pull(timeout_s, _MOST_MARKERS, min_samples=1)

    def close(self) -> None:
        self._closed.set()
        if self._prober.is_alive():
            self._prober.join()
        self._inlet = None  # pylsl disconnects only as it destroys an inlet

    def _may_have_moved(self) -> bool:
        """liblsl tells of a move by a reset of the clock, but only if it has measured that."""
        if self.clock_offset_s is not None:
            return bool(self._inlet.was_clock_reset())
        return self._unheard_s > _QUICKEST_MOVE_S

    def _recovering(self) -> Any:
        """None if it cannot be had for this very outlet."""
        info = self._info
        if info.source_id():
            return self._connect(info, recover=True)
        # A stream without an id is recovered only if it is described, and then found by its name.
        shape = info.channel_count(), info.nominal_srate(), info.channel_format()
        try:
            inlet = self._connect(
                self._lsl.StreamInfo(info.name(), info.type(), *shape, ""), recover=True
            )
            return inlet if inlet.info(_CONNECT_S).uid() == info.uid() else None
        except self._failures:
            return None

    def _connect(self, info: Any, *, recover: bool) -> Any:
        header, queue_s = self.header, _QUEUE_S
        if header.replay_samples and header.rate_hz:  # it may run far ahead of a full queue
            queue_s = max(queue_s, int(header.replay_samples / header.rate_hz) + 1)
        inlet = self._lsl.StreamInlet(info, max_buflen=queue_s, recover=recover)
        inlet.open_stream(_CONNECT_S)
        return inlet

    def _pull(
        self, timeout_s: float, most: int, **options: Any
    ) -> tuple[NDArray[Any], NDArray[np.float64]]:
        try:
            values, stamps = self._inlet.pull_chunk(timeout_s, most, as_numpy=True, **options)
        except self._lsl.util.LostError:
            self.close()
            return np.empty(0), np.empty(0)
        self._unheard_s = 0.0 if len(stamps) else self._unheard_s + timeout_s
        return values, stamps

    def _probe_clock(self) -> None:
        """The first estimate takes most of a second, which the samples cannot wait for."""
        pause_s = 0.0
        while not self._closed.wait(pause_s):
            try:
                self.clock_offset_s = self._inlet.time_correction(0.1)
                pause_s = _CLOCK_PROBE_S
            except self._lsl.util.TimeoutError:
                pause_s = 0.0
            except self._lsl.util.LostError:
                return
