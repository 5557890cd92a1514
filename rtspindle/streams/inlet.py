"""An open LSL stream, pulled straight into the caller's memory."""

import threading
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rtspindle.errors import UserError
from rtspindle.sources.header import parse_header
from rtspindle.streams import lsl

_CONNECT_S = 5.0
_QUEUE_S = 360
_CLOCK_PROBE_S = 5.0


class StreamLostError(Exception):
    """The sender has gone."""


class Inlet:
    """Recovery is off: liblsl's own would hide a dead source, or one that came back changed."""

    def __init__(self, info: Any, busy_s: float = 0) -> None:
        self._lsl = lsl.library()
        self._failures = (self._lsl.util.LostError, self._lsl.util.TimeoutError)
        source = f'The stream "{info.name()}"'
        try:
            described = self._lsl.StreamInlet(info, recover=False).info(_CONNECT_S)
        except self._failures:
            raise StreamLostError from None
        self.header = parse_header(described.as_xml(), source)
        if not self.header.is_signal:
            raise UserError(f"{source} has no numbers at a regular rate. Choose with --stream.")
        # A replay at speed may run far ahead, and a full queue drops samples in silence.
        queue_s = max(
            _QUEUE_S + int(busy_s), int((self.header.replay_samples or 0) / self.header.rate_hz) + 1
        )
        self._inlet = self._lsl.StreamInlet(info, max_buflen=queue_s, recover=False)
        self._closed = threading.Event()
        self._prober = threading.Thread(target=self._probe_clock, name="lsl-clock", daemon=True)
        self.clock_offset_s = 0.0
        """What to add to the stamps to put them on this computer's clock."""

    def open(self) -> None:
        """Samples flow from now on."""
        try:
            self._inlet.open_stream(_CONNECT_S)
        except self._failures:
            raise StreamLostError from None
        self._prober.start()

    def pull(self, samples: NDArray[Any], stamps: NDArray[np.float64], timeout_s: float) -> int:
        """Wait for one sample, take whatever else is there, and return how many came."""
        count = 0
        try:
            count = self._pull(samples[:1], stamps, timeout_s)
            if count and len(samples) > 1:
                count += self._pull(samples[1:], stamps[1:], 0.0)
        except self._lsl.util.LostError:
            if not count:  # or else the next pull will say so
                raise StreamLostError from None
        return count

    def close(self) -> None:
        self._closed.set()
        if self._prober.is_alive():
            self._prober.join()
        del self._inlet  # pylsl disconnects only as it destroys an inlet

    def _pull(self, samples: NDArray[Any], stamps: NDArray[np.float64], timeout_s: float) -> int:
        _, new = self._inlet.pull_chunk(timeout_s, len(samples), dest_obj=samples, as_numpy=True)
        stamps[: len(new)] = new
        return len(new)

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
