"""The UDP packets of Pinnacle's Python API, and their times on the LSL clock."""

import statistics
import struct
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from rtspindle.errors import UserError

LABELS = ("EEG1", "EEG2", "EMG")

_STAMP, _BATCH = struct.Struct("<Q"), struct.Struct("<QH")
_SAMPLE_BYTES = 4 * len(LABELS)
_REORDER_S = 0.1  # a packet older than this is not late: the sender's clock was set back
_JUMP_S = 10.0
_SLEW_BACK, _SLEW_FORWARD = 4e-3, 1e-3  # per second of signal
_CHECK_S, _CHECK_PACKETS, _RATE_MISFIT = 3.0, 20, 0.15


class PacketError(ValueError):
    """A datagram is of neither layout."""


@dataclass(frozen=True)
class Packet:
    stamp_ns: int
    """Of its first sample, on the sender's wall clock."""
    samples: NDArray[np.float32]
    """µV, shaped (samples, 3)."""


def parse_packet(datagram: bytes) -> Packet:
    """An 8206-HR sends a stamp and a sample. An 8206 sends a stamp, a count, and the samples."""
    size = len(datagram)
    if size == _STAMP.size + _SAMPLE_BYTES:
        start = _STAMP.size
    elif (
        size > _BATCH.size and size == _BATCH.size + _BATCH.unpack_from(datagram)[1] * _SAMPLE_BYTES
    ):
        start = _BATCH.size
    elif size == _STAMP.size + _SAMPLE_BYTES + 4:
        raise PacketError("it has four channels, as from an 8401, and the bridge takes three")
    else:
        raise PacketError(f"{size} bytes are neither an 8206's packet nor an 8206-HR's")
    (stamp_ns,) = _STAMP.unpack_from(datagram)
    return Packet(stamp_ns, np.frombuffer(datagram, "<f4", offset=start).reshape(-1, 3).copy())


class PacketClock:
    """Keeps the spacing of the sender's stamps, so that a loss is a gap, but not their origin.

    The origin comes from the first arrival, and creeps towards the earliest arrivals after that,
    which follows the drift between the clocks without ever looking like a gap. An 8206 counts only
    the samples that it has, so a loss ahead of its sink shows in the arrivals alone.
    """

    def __init__(self, rate_hz: float) -> None:
        self._rate_hz = rate_hz
        self._last: Packet | None = None
        self._first_s = self._arrival_s = 0.0  # of the last packet, on the LSL clock
        self._steps: list[tuple[float, int]] | None = []  # seconds and samples, until checked

    def stamp_s(self, packet: Packet, arrival_s: float) -> float | None:
        """The LSL time of a packet's last sample, or None if it is a repeat or was overtaken."""
        span_s, last = (len(packet.samples) - 1) / self._rate_hz, self._last
        first_s = arrival_s - span_s
        if last is not None:
            step_s = (packet.stamp_ns - last.stamp_ns) / 1e9
            is_repeat = step_s == 0 and packet.samples.tobytes() == last.samples.tobytes()
            last_s = len(last.samples) / self._rate_hz
            if is_repeat or -max(_REORDER_S, 4 * last_s) < step_s < 0:
                return None
            if 0 <= step_s < arrival_s - self._arrival_s + last_s + _JUMP_S:
                self._check_rate(step_s, len(last.samples))
                lag_s = first_s - (self._first_s + step_s)
                creep_s = min(max(lag_s, -_SLEW_BACK * last_s), _SLEW_FORWARD * last_s)
                is_loss = step_s > 1.5 * last_s  # which stays a whole number of samples
                first_s = self._first_s + step_s + (0 if is_loss else creep_s)
            else:
                first_s = max(first_s, self._first_s + last_s)
        self._last, self._first_s, self._arrival_s = packet, first_s, arrival_s
        return first_s + span_s

    def _check_rate(self, step_s: float, samples: int) -> None:
        """Losses lower the mean rate and bursts move the median, but a wrong rate moves both."""
        if (steps := self._steps) is None:
            return
        steps.append((step_s, samples))
        if len(steps) < max(_CHECK_PACKETS, _CHECK_S * self._rate_hz / samples):
            return
        self._steps = None
        mean_s = sum(step for step, _ in steps) / sum(count for _, count in steps)
        median_s = statistics.median(step / count for step, count in steps)
        if mean_s and all(abs(s * self._rate_hz - 1) > _RATE_MISFIT for s in (mean_s, median_s)):
            raise UserError(
                f"The packets come at about {1 / mean_s:.0f} Hz, not {self._rate_hz:g}. "
                "Give the amplifier's sample rate with --rate."
            )
