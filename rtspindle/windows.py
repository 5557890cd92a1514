"""What a process must ask of Windows to keep time, and to end cleanly. Elsewhere, nothing."""

import ctypes
import signal
import sys
import threading
from functools import cache
from typing import Any

_CTRL_CLOSE_EVENT = 2  # logging off and shutting down have higher numbers
_PROCESS_POWER_THROTTLING = 4
_EXECUTION_SPEED, _IGNORE_TIMER_RESOLUTION = 1, 4


@cache
def sharpen_timers() -> None:
    """Have waits end within 1 ms, and not on a tick of 15.6 ms, from now on."""
    if sys.platform != "win32":
        return
    ctypes.windll.winmm.timeBeginPeriod(1)
    # Windows 11 takes that back from a process whose window is hidden, unless it is told not to.
    if set_information := getattr(ctypes.windll.kernel32, "SetProcessInformation", None):
        this_process = ctypes.c_void_p(-1)
        for switched_off in (_EXECUTION_SPEED, _EXECUTION_SPEED | _IGNORE_TIMER_RESOLUTION):
            state = (ctypes.c_ulong * 3)(1, switched_off, 0)  # version, what is set, and to what
            set_information(this_process, _PROCESS_POWER_THROTTLING, state, ctypes.sizeof(state))


@cache
def outlast_console() -> Any:
    """When the console closes, raise SIGBREAK, and hold the process open while it winds up.

    The handler is returned only so that the cache keeps it alive.
    """
    if sys.platform != "win32":
        return None
    handler = ctypes.WINFUNCTYPE(ctypes.c_int, ctypes.c_ulong)(on_console_event)
    ctypes.windll.kernel32.SetConsoleCtrlHandler(handler, True)
    return handler


def on_console_event(event: int) -> bool:
    """Windows calls this in a new thread, and kills the process when it returns, or after 5 s."""
    if sys.platform != "win32" or event < _CTRL_CLOSE_EVENT:
        return False
    signal.raise_signal(signal.SIGBREAK)
    threading.Event().wait()
    return True
