"""How a command's process behaves: its signals, its threads and its garbage collector."""

import gc
import signal
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from rtspindle.windows import outlast_console


def on_interrupt(stop: Callable[[], None]) -> None:
    """Call `stop` on Ctrl-C, on SIGTERM, and when the terminal closes (unless under nohup)."""
    for name in ("SIGINT", "SIGTERM", "SIGBREAK", "SIGHUP"):
        number = getattr(signal, name, None)
        if number and not (name == "SIGHUP" and signal.getsignal(number) == signal.SIG_IGN):
            signal.signal(number, lambda *_: stop())
    outlast_console()


def exit_on_interrupt() -> None:
    on_interrupt(sys.exit)


def outlive_terminal() -> None:
    """A dropped SSH connection must not end a night."""
    if number := getattr(signal, "SIGHUP", None):
        signal.signal(number, signal.SIG_IGN)


def favour_urgent_threads() -> None:
    """Shorten the time for which one thread may keep another waiting."""
    from rtspindle.stimulators.output import GIL_TURN_S

    sys.setswitchinterval(GIL_TURN_S)


@contextmanager
def loading() -> Iterator[None]:
    """Around heavy imports. They leave no garbage, and looking for it takes a fifth of the time."""
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        gc.enable()
