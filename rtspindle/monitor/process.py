"""A monitor in a process of its own, for as long as the run that asked for it."""

import multiprocessing
import signal
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

from rtspindle.errors import UserError
from rtspindle.monitor.server import Monitor

_LAST_LOOK_S = 1.5  # for a page to learn that the run has ended


@contextmanager
def monitor_beside(endpoint: str) -> Iterator[str]:
    """Gives the page's address."""
    spawn = multiprocessing.get_context("spawn")
    ours, theirs = spawn.Pipe()
    process = spawn.Process(target=_serve, args=(endpoint, theirs), daemon=True)
    process.start()
    theirs.close()
    try:
        yield _address(ours)
    finally:
        ours.close()
        process.join(2 * _LAST_LOOK_S)
        process.terminate()


def _address(pipe: Any) -> str:
    try:
        answer: str | UserError = pipe.recv()
    except EOFError:
        raise UserError("The monitor did not start. Leave out --monitor.") from None
    if isinstance(answer, UserError):
        raise answer
    return answer


def _serve(endpoint: str, pipe: Any) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # it ends when the pipe closes
    try:
        monitor = Monitor(endpoint)
    except UserError as error:
        pipe.send(error)
        return
    with monitor:
        with suppress(EOFError, OSError):
            pipe.send(monitor.address)
            pipe.recv()
        time.sleep(_LAST_LOOK_S)
