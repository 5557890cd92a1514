"""One pass in real time: a source, a relay and a subscriber, each in a process of its own."""

import gc
import multiprocessing
import os
import secrets
import signal
import threading
import time
from collections.abc import Callable
from contextlib import ExitStack, closing
from dataclasses import dataclass
from multiprocessing.connection import Connection
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, TypeAlias

import numpy as np
import zmq

from rtspindle.benchmark.relays import PATIENCE_S, Assignment, Relay, Script, Usage
from rtspindle.benchmark.trial import Excerpt, Trial
from rtspindle.bus.remote import connect
from rtspindle.errors import UserError
from rtspindle.streams import lsl
from rtspindle.streams.outlet import Player

_POLL_S = 0.25
_SAMPLES_FILE = "samples.npy"

Heard: TypeAlias = list[tuple[float, bytes, bytes]]
"""When each message was received, its topic and its JSON."""


@dataclass(frozen=True)
class Pass:
    start_s: float
    """When the first sample was due. All times are on the LSL clock."""
    heard: Heard
    usage: Usage


def run_pass(
    excerpt: Excerpt,
    relay: Relay,
    script: Script = (),
    *,
    stalled: bool = False,
    on_progress: Callable[[float], None] = lambda share: None,
) -> Pass:
    """With `stalled`, a second subscriber connects and never reads."""
    trial, stream = excerpt.trial, f"rtspindle-bench-{secrets.token_hex(4)}"
    with ExitStack() as stack:
        folder = Path(stack.enter_context(TemporaryDirectory(prefix="rtspindle-bench-")))
        np.save(folder / _SAMPLES_FILE, excerpt.samples)
        assignment = Assignment(trial, stream, folder, script)
        middle = stack.enter_context(closing(_Child("relay", _relay, relay, assignment)))
        source = stack.enter_context(closing(_Child("source", _play, trial, stream, folder)))
        subscriber = stack.enter_context(closing(_Child("subscriber", _subscribe)))
        endpoint = middle.answer()
        subscriber.tell(endpoint)
        if stalled:
            stack.enter_context(_stalled_subscriber(endpoint))
        subscriber.answer()
        source.tell("play")
        source.answer()
        began_s, length_s = time.perf_counter(), trial.length / trial.rate_hz
        usage = middle.answer(
            length_s + trial.grace_s + PATIENCE_S,
            lambda: on_progress(min((time.perf_counter() - began_s) / length_s, 1)),
        )
        subscriber.tell("finish")
        return Pass(source.answer(), subscriber.answer(), usage)


class _Child:
    def __init__(self, role: str, work: Callable[..., object], *arguments: object) -> None:
        spawn, self._role = multiprocessing.get_context("spawn"), role
        self._pipe, theirs = spawn.Pipe()
        self._process = spawn.Process(target=_work, args=(theirs, work, arguments), daemon=True)
        self._process.start()
        theirs.close()

    def tell(self, word: str) -> None:
        try:
            self._pipe.send(word)
        except OSError:
            raise self._failure("has died") from None

    def answer(
        self, timeout_s: float = PATIENCE_S, meanwhile: Callable[[], None] = lambda: None
    ) -> Any:
        deadline_s = time.perf_counter() + timeout_s
        try:
            while not self._pipe.poll(_POLL_S):
                if time.perf_counter() > deadline_s:
                    raise self._failure(f"has not answered in {timeout_s:.0f} s")
                meanwhile()
            answer = self._pipe.recv()
        except (EOFError, OSError):
            raise self._failure("has died") from None
        if isinstance(answer, UserError):
            raise answer
        return answer

    def close(self) -> None:
        self._process.kill()
        self._process.join()
        self._pipe.close()

    def _failure(self, what: str) -> UserError:
        return UserError(
            f"The benchmark's {self._role} {what}. If memory ran out, try a shorter --duration."
        )


def _work(pipe: Connection, work: Callable[..., object], arguments: tuple[object, ...]) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the parent ends this process itself
    threading.Thread(target=_exit_with_parent, daemon=True).start()
    try:
        pipe.send(work(pipe, *arguments))
    except UserError as error:
        pipe.send(error)


def _exit_with_parent() -> None:
    if parent := multiprocessing.parent_process():
        parent.join()
        os._exit(1)


def _relay(pipe: Connection, relay: Relay, assignment: Assignment) -> Usage:
    return relay(assignment, pipe.send)


def _play(pipe: Connection, trial: Trial, stream: str, folder: Path) -> float:
    samples, clock = np.load(folder / _SAMPLES_FILE), lsl.library().local_clock
    blocks = (samples[at : at + trial.block] for at in range(0, trial.length, trial.block))
    gc.disable()
    pipe.recv()
    with closing(Player(stream, trial.labels, trial.rate_hz, trial.length, speed=1)) as player:
        player.wait_for_consumer()
        pipe.send("playing")
        start_s: float = clock()  # just before the player's own, so that no latency is understated
        player.play(blocks, lambda sent: None)
    return start_s


def _subscribe(pipe: Connection) -> Heard:
    """Nothing is parsed until the end, so that one message does not delay the next."""
    clock, heard = lsl.library().local_clock, Heard()
    gc.disable()
    with connect(zmq.SUB, pipe.recv(), None) as socket:
        socket.subscribe("")
        socket.rcvtimeo = round(1000 * _POLL_S)
        pipe.send("subscribed")
        finishing = False
        while True:
            try:
                topic, content = socket.recv(), socket.recv()
                heard.append((clock(), topic, content))
            except zmq.Again:
                if finishing:
                    return heard
                finishing = pipe.poll()


def _stalled_subscriber(endpoint: str) -> zmq.Socket[bytes]:
    """Its buffers are tiny, so that the queue backs up into the relay within a short pass."""
    socket: zmq.Socket[bytes] = zmq.Context.instance().socket(zmq.SUB)
    socket.linger, socket.rcvhwm, socket.rcvbuf = 0, 1, 1024
    socket.subscribe("")
    socket.connect(endpoint)
    return socket
