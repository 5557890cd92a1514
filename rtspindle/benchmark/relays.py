"""What stands between the source and the subscriber: the service, or the floor."""

import gc
import logging
import math
import sys
import time
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import TypeAlias

import numpy as np
import psutil
import zmq
from typing_extensions import override

from rtspindle.benchmark.trial import Trial
from rtspindle.bus.server import Server
from rtspindle.config.load import amend
from rtspindle.config.signal import Stream
from rtspindle.live.intake import Block
from rtspindle.live.service import Service
from rtspindle.live.session import Session
from rtspindle.streams import lsl

PROBE = b"probe"
PATIENCE_S = 120.0

_ANY_PORT = "tcp://127.0.0.1:*"
_GIL_TURN_S = 0.0002  # as under `rtspindle run`
_QUEUED_MESSAGES = 100_000
_PULL_S = 0.05

Script: TypeAlias = tuple[tuple[int, bytes, bytes], ...]
"""The service's messages, in order: the deciding sample, the topic and the JSON."""


@dataclass(frozen=True)
class Assignment:
    trial: Trial
    stream: str
    folder: Path
    script: Script


@dataclass(frozen=True)
class Usage:
    cpu_share: float
    """Of one core, over the timed samples, for all of the process's threads."""
    memory_mb: float
    """Resident, at the end."""


Announce: TypeAlias = Callable[[str], None]
Relay: TypeAlias = Callable[[Assignment, Announce], Usage]
"""It announces its endpoint, and then relays the stream to its end."""


class Prober:
    """Sends a small message after each probed block, however many blocks one pull has brought."""

    def __init__(
        self, trial: Trial, send: Callable[[bytes, bytes], None], clock: Callable[[], float]
    ) -> None:
        self._trial, self._send, self._clock = trial, send, clock
        self._waiting, self._deadline_s = deque(trial.probed), math.inf
        self._cpu_and_wall_s = time.process_time(), time.perf_counter()
        self._timing = False
        self._usage: Usage | None = None

    def passed(self, samples: int, arrival_s: float) -> None:
        """Call when so many samples are dealt with, the last of which came at `arrival_s`."""
        trial, waiting = self._trial, self._waiting
        while waiting and min(waiting[0] + trial.block, trial.length) <= samples:
            fields = waiting.popleft(), arrival_s, self._clock()
            self._send(PROBE, b'{"sample":%d,"lsl_arrived":%.7f,"lsl_published":%.7f}' % fields)
        if self._deadline_s == math.inf:
            self._deadline_s = arrival_s + trial.length / trial.rate_hz + trial.grace_s
        if not self._timing and samples >= trial.timed.start:
            self._timing = True
            self._cpu_and_wall_s = time.process_time(), time.perf_counter()
        if samples >= trial.length:
            self.usage()

    @property
    def overdue(self) -> bool:
        return self._clock() > self._deadline_s

    def usage(self) -> Usage:
        """Measured once, when the samples end."""
        if self._usage is None:
            cpu_s, wall_s = self._cpu_and_wall_s
            share = (time.process_time() - cpu_s) / (time.perf_counter() - wall_s)
            self._usage = Usage(share, psutil.Process().memory_info().rss / 1e6)
        return self._usage


class _ProbedService(Service):
    """The service as it is, recorder and all, with a probe after its own messages."""

    def __init__(self, assignment: Assignment) -> None:
        trial = assignment.trial
        super().__init__(
            amend(trial.config, {"stream.name": assignment.stream}),
            assignment.folder / "run",
            publish=_ANY_PORT,
            armed=bool(trial.config.protocol),
            duration_s=trial.length / trial.rate_hz,
            wait_s=PATIENCE_S,
        )
        self.prober = Prober(trial, _sender(self._publisher._socket), lsl.library().local_clock)

    @override
    def _begin(self, session: Session) -> None:
        super()._begin(session)
        take = session.take

        def take_and_probe(block: Block) -> None:
            take(block)
            self.prober.passed(block.end, block.arrival_s)

        session.take = take_and_probe  # type: ignore[method-assign]

    @override
    def _attend(self) -> None:
        if self.prober.overdue:
            self.stop()
        super()._attend()


def service(assignment: Assignment, announce: Announce) -> Usage:
    sys.setswitchinterval(_GIL_TURN_S)
    logging.getLogger("rtspindle").addHandler(logging.NullHandler())
    probed = _ProbedService(assignment)
    announce(probed.endpoint)
    probed.run()
    return probed.prober.usage()


class Echo:
    """Publishes the service's messages, ready made, as the samples that decided them come."""

    def __init__(
        self, assignment: Assignment, socket: zmq.Socket[bytes], clock: Callable[[], float]
    ) -> None:
        self._script, self._length = deque(assignment.script), assignment.trial.length
        self._send, self._samples = _sender(socket), 0
        self.prober = Prober(assignment.trial, self._send, clock)

    def take(self, count: int, arrival_s: float) -> None:
        self._samples += count
        while self._script and self._script[0][0] < self._samples:
            self._send(*self._script.popleft()[1:])
        self.prober.passed(self._samples, arrival_s)

    @property
    def finished(self) -> bool:
        return self._samples >= self._length or self.prober.overdue


@contextmanager
def echoing(
    assignment: Assignment, announce: Announce, clock: Callable[[], float]
) -> Iterator[Echo]:
    with (
        closing(Server()) as server,
        server.bind(zmq.PUB, _ANY_PORT, "--publish", _QUEUED_MESSAGES) as socket,
    ):
        announce(socket.getsockopt_string(zmq.LAST_ENDPOINT))
        gc.freeze()
        yield Echo(assignment, socket, clock)


def floor(assignment: Assignment, announce: Announce) -> Usage:
    """pylsl to ZeroMQ, computing and recording nothing."""
    pylsl, trial = lsl.library(), assignment.trial
    block = np.empty((math.ceil(trial.rate_hz) + 1, len(trial.labels)), np.float32)
    first, rest, clock = block[:1], block[1:], pylsl.local_clock
    with echoing(assignment, announce, clock) as echo:
        deadline_s = clock() + PATIENCE_S
        info = lsl.find_stream(Stream(name=assignment.stream), lambda: clock() < deadline_s)
        inlet = pylsl.StreamInlet(info, recover=False)
        while not echo.finished:
            if len(inlet.pull_chunk(_PULL_S, 1, dest_obj=first, as_numpy=True)[1]):
                _, stamps = inlet.pull_chunk(0.0, len(rest), dest_obj=rest, as_numpy=True)
                echo.take(1 + len(stamps), clock())
        return echo.prober.usage()


def _sender(socket: zmq.Socket[bytes]) -> Callable[[bytes, bytes], None]:
    def send(topic: bytes, content: bytes) -> None:
        socket.send(topic, zmq.SNDMORE)
        socket.send(content)

    return send
