"""Play samples as an LSL stream, as an amplifier would."""

import time
import zlib
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np

from rtspindle.files.recording import Piece
from rtspindle.messages import Gap
from rtspindle.streams import lsl

MICROVOLTS = "microvolts"

_LINGER_S = 5.0
_DRAINED_VALUES_PER_S = 5e5  # a slow consumer's pace
_LEAST_QUEUE_S = 360


def describe_stream(
    name: str, labels: Sequence[str], units: Sequence[str], rate_hz: float, form: str = "float32"
) -> Any:
    """The StreamInfo of an EEG stream of ours. Started again, it is known for the same source."""
    source_id = f"rtspindle-{zlib.crc32(name.encode(errors='replace')):08x}"
    info = lsl.library().StreamInfo(name, "EEG", len(labels), rate_hz, form, source_id)
    channels = info.desc().append_child("channels")
    for label, unit in zip(labels, units, strict=True):
        channel = channels.append_child("channel")
        for key, text in (("label", label), ("unit", unit)):
            if text:
                channel.append_child_value(key, text)
    return info


class Player:
    """An outlet. Stamps are signal time, so no speed makes them look like a gap.

    Samples are float32 µV, unless there are `units`, or they are `counts`. Empty text is left out.
    """

    def __init__(
        self,
        name: str,
        labels: Sequence[str],
        rate_hz: float,
        samples: int,
        speed: float,
        *,
        units: Sequence[str] | None = None,
        counts: bool = False,
    ) -> None:
        self._lsl, self._rate_hz, self._speed = lsl.library(), rate_hz, speed
        self._values = samples * len(labels)
        self._dtype = np.dtype(np.int32 if counts else np.float32)
        info = describe_stream(
            name, labels, units or [MICROVOLTS] * len(labels), rate_hz, self._dtype.name
        )
        replay = info.desc().append_child("rtspindle")
        replay.append_child_value("speed", repr(speed)).append_child_value("samples", str(samples))
        queue_s = max(_LEAST_QUEUE_S, int(samples / rate_hz) + 1)
        self._outlet = self._lsl.StreamOutlet(info, max_buffered=queue_s)

    def wait_for_consumer(self) -> None:
        while not self._outlet.wait_for_consumers(0.2):  # in steps, so that Ctrl-C is heard
            pass

    def play(self, pieces: Iterable[Piece], on_progress: Callable[[int], None]) -> None:
        """Send each block when its last sample is due, and then let the consumers finish."""
        start_s, position, sent = self._lsl.local_clock(), 0, 0
        for piece in pieces:
            if isinstance(piece, Gap):
                position += piece.samples
            elif isinstance(piece, np.ndarray) and len(piece):
                position, sent = position + len(piece), sent + len(piece)
                signal_s = (position - 1) / self._rate_hz
                wait_s = start_s + signal_s / self._speed - self._lsl.local_clock()
                if wait_s > 0:
                    time.sleep(wait_s)
                self._outlet.push_chunk(
                    np.ascontiguousarray(piece, self._dtype), start_s + signal_s
                )
                on_progress(sent)
        # What a consumer has not yet pulled is lost when the outlet goes. The service hangs up
        # once it has everything; others get time enough.
        behind_s = self._values / _DRAINED_VALUES_PER_S if self._speed > 1 else 0
        deadline_s = time.perf_counter() + _LINGER_S + behind_s
        while self._outlet.have_consumers() and time.perf_counter() < deadline_s:
            time.sleep(0.02)

    def close(self) -> None:
        del self._outlet  # pylsl withdraws a stream only as it destroys its outlet
