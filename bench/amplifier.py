"""An amplifier in a process of its own, which misbehaves on request and knows the true times.

Its last channel counts the samples, so a run's raw.xdf tells when each was really taken.
"""

import multiprocessing
import os
import signal
import socket
import subprocess
import sys
import threading
import time
from contextlib import suppress
from dataclasses import dataclass
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rtspindle import Gap, Stimulator
from rtspindle.files.xdf import XdfRecording
from rtspindle.streams import lsl
from rtspindle.streams.outlet import describe_stream

RATE_HZ = 500

_IN_FLIGHT_S = 0.1  # for the last block to arrive, before a sender ends in any way
_TCP_REPAIR = 19  # Linux closes a socket in this mode without a word to its peer


@dataclass(frozen=True)
class Crystal:
    """Sample n is taken at `start_s` + n / the true rate, on this computer's LSL clock."""

    start_s: float
    ppm: float

    def taken_s(self, index: Any) -> Any:
        return self.start_s + index / (RATE_HZ * (1 + self.ppm * 1e-6))

    def index_at(self, time_s: Any) -> Any:
        return (time_s - self.start_s) * RATE_HZ * (1 + self.ppm * 1e-6)


@dataclass(frozen=True)
class Habits:
    block_s: float
    jitter_s: float
    stamps: str
    """Either "push", "count", or "ms" for a count in milliseconds."""
    offset_s: float = 0


class Amplifier:
    """It plays `uv` round and round. `log` gets a line for each block sent to a consumer."""

    def __init__(
        self, name: str, uv: NDArray[Any], crystal: Crystal, habits: Habits, log: Path
    ) -> None:
        spawn, self.habits = multiprocessing.get_context("spawn"), habits
        self._pipe, theirs = spawn.Pipe()
        arguments = theirs, name, uv, crystal, habits, log
        self._process = spawn.Process(target=_send, args=arguments, daemon=True)
        self._process.start()

    def do(self, what: str, amount: float = 0) -> None:
        """One of: start, drop, stall, jump, spoil, close, freeze, cut_power."""
        self._pipe.send((what, amount))
        self._pipe.recv()

    def kill(self) -> None:
        self._process.kill()
        self._process.join()


def _send(
    pipe: Connection, name: str, uv: NDArray[Any], crystal: Crystal, habits: Habits, log: Path
) -> None:
    pylsl, rng, size = lsl.library(), np.random.default_rng(0), round(habits.block_s * RATE_HZ)
    pipe.send(pipe.recv())
    info = describe_stream(name, ["Fz", "TRIG count"], ["uV"] * 2, RATE_HZ, "double64")
    outlet, jump_s = pylsl.StreamOutlet(info), habits.offset_s
    first, dropped, spoiled = max(int(crystal.index_at(pylsl.local_clock())), 0), 0, 0
    with log.open("a", buffering=1) as sent:
        while True:
            what, amount = pipe.recv() if pipe.poll() else ("", 0)
            if what in ("close", "freeze", "cut_power"):
                time.sleep(_IN_FLIGHT_S)
                pipe.send(None)
                return _end(what)
            if what:
                pipe.send(None)
            dropped += max(round(amount / habits.block_s), 1) if what == "drop" else 0
            spoiled += round(amount / habits.block_s) if what == "spoil" else 0
            jump_s += amount if what == "jump" else 0
            index, first = np.arange(first, first + size), first + size
            due_s = crystal.taken_s(index[-1]) + rng.uniform(0, habits.jitter_s)
            time.sleep(max(due_s - pylsl.local_clock(), amount if what == "stall" else 0))
            if dropped:
                dropped -= 1
                continue
            block = np.column_stack([uv[index % len(uv)] * (np.nan if spoiled else 1), index])
            counted_s, spoiled = crystal.start_s + index[-1] / RATE_HZ, max(spoiled - 1, 0)
            stamp_s = (pylsl.local_clock() if habits.stamps == "push" else counted_s) + jump_s
            is_heard = outlet.have_consumers()
            outlet.push_chunk(block, stamp_s * (1000 if habits.stamps == "ms" else 1))
            if is_heard:
                print(index[0], size, file=sent)


def _end(how: str) -> None:
    """Where a power cut cannot be feigned, it is a crash."""
    if how == "freeze":
        os.kill(os.getpid(), signal.SIGSTOP)
    if how == "cut_power":
        for descriptor in range(3, 256):
            with suppress(OSError):
                duplicate = socket.socket(fileno=os.dup(descriptor))
                duplicate.setsockopt(socket.IPPROTO_TCP, _TCP_REPAIR, 1)
        os._exit(0)


def start(*arguments: object, log: Path) -> "subprocess.Popen[bytes]":
    """Start a command of rtspindle's."""
    with log.open("a") as file:
        command = [sys.executable, "-m", "rtspindle", *map(str, arguments)]
        return subprocess.Popen(command, stdout=file, stderr=file, stdin=subprocess.DEVNULL)


class Witness:
    """A stimulus client that notes when it fired each pulse, on the LSL clock."""

    def __init__(self, endpoint: str) -> None:
        self.fired: list[tuple[float, Any]] = []
        clock = lsl.library().local_clock
        self._client = Stimulator(lambda pulse: self.fired.append((clock(), pulse)), endpoint)
        self._thread = threading.Thread(target=self._client.run, kwargs={"follow": True})
        self._thread.start()

    def close(self) -> None:
        self._client.stop()
        self._thread.join()

    def errors_s(self, run: Path, crystal: Crystal) -> NDArray[np.float64]:
        """How long after the sample that it was meant for each pulse was fired."""
        numbers, counts = recorded(run)
        fired_s = np.array([at_s for at_s, _ in self.fired])
        decided = np.searchsorted(numbers, [pulse["sample"] for _, pulse in self.fired])
        ahead = np.array([pulse["onset"] * RATE_HZ - pulse["sample"] for _, pulse in self.fired])
        known = decided < len(counts)  # a run that is killed loses its last samples
        return np.asarray(fired_s[known] - crystal.taken_s(counts[decided[known]] + ahead[known]))


def recorded(run: Path) -> tuple[NDArray[np.int64], NDArray[np.int64]]:
    """Each recorded sample's number in the run, gaps included, and its count at the amplifier."""
    numbers, counts, position = [], [], 0
    for piece in XdfRecording(run / "raw.xdf").read([1], RATE_HZ):
        if isinstance(piece, Gap):
            position += piece.samples
        elif isinstance(piece, np.ndarray):
            numbers.append(position + np.arange(len(piece)))
            counts.append(piece[:, 0].astype(np.int64))
            position += len(piece)
    return np.concatenate(numbers), np.concatenate(counts)
