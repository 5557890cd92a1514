"""What a stimulus client drives."""

import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from typing import Any, TypeAlias

from rtspindle.stimulators.programme import Programme

Pulse: TypeAlias = Mapping[str, Any]
"""A stimulus message. A test pulse has only `duration` and `level`."""

now_s = time.perf_counter

GIL_TURN_S = 0.0002
"""For `sys.setswitchinterval`, so that no thread keeps a pulse waiting."""

_HAND_OVER_S = 0.005
SPIN_S = 0.003  # a sleep may overrun by about this much


def wait_until(time_s: float) -> None:
    if (left_s := time_s - now_s() - SPIN_S) > 0:
        time.sleep(left_s)
    while now_s() < time_s:
        pass


class Output(ABC):
    """Times are on the clock of `time.perf_counter`."""

    description = ""
    notice_s = _HAND_OVER_S
    """How long before it is due the output is given a pulse. Until then, it can be called off."""

    keeps_own_time = True
    """Whether it can drop a pulse for reasons that a sham, which only waits, does not meet."""

    latency_s = 0.0
    """How long after it is fired a pulse leaves the device, as far as the output knows."""

    waits_for_end = False
    """Whether `deliver` may return only when the pulse is over."""

    fell_short = False
    """Whether a part of it missed the last pulse that it delivered."""

    @property
    def kind(self) -> str:
        return type(self).__name__.removesuffix("Output").lower()

    @property
    def needs_s(self) -> float:
        """How long before it is due the output must have a pulse, to fire it on time."""
        return max(self.notice_s - _HAND_OVER_S, 0)

    @abstractmethod
    def deliver(self, pulse: Pulse, due_s: float, expires_s: float) -> float | None:
        """Fire at `due_s`, and return when that happened. Past `expires_s`, return None instead."""

    def prepare(self, programme: Programme) -> None:  # noqa: B027
        """Load what a run's stimuli need, or raise `UserError`."""

    def set_volume(self, volume: Mapping[str, Any] | None) -> None:  # noqa: B027
        """Take a heartbeat's `volume`, or None when the run is over."""

    def end_early(self) -> bool:
        """Fade out, or end, the pulse that is under way. Return whether this output can."""
        return False

    def check(self) -> None:  # noqa: B027
        """Raise `OSError` if the device is lost. This is called many times a second."""

    def close(self) -> None:  # noqa: B027
        """Leave the output silent."""


class CallbackOutput(Output):
    """Calls a function at the moment that a pulse is due. Simple outputs are made of this."""

    keeps_own_time = False

    def __init__(self, fire: Callable[[Pulse], object]) -> None:
        self._fire = fire

    def deliver(self, pulse: Pulse, due_s: float, expires_s: float) -> float | None:
        fire = self._fire
        wait_until(due_s)
        if (fired_s := now_s()) > expires_s:
            return None
        fire(pulse)
        return fired_s
