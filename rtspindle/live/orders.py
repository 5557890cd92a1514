"""Carry commands from the control socket's thread to the run's, unless their time has run out."""

from collections import deque
from collections.abc import Callable
from concurrent.futures import Future
from typing import NamedTuple

from rtspindle.bus import is_volume
from rtspindle.errors import UserError
from rtspindle.messages import Arm, Change, Command, Message

_PATIENCE_S = 3.0
_ANSWER_S = 0.2  # for a command that was begun just in time


class _Order(NamedTuple):
    command: Command
    expires_s: float
    done: Future[list[Message]]


class Orders:
    """Once its sender may have given up on a command, it is carried out only if that is safer."""

    def __init__(self, clock: Callable[[], float]) -> None:
        self._clock = clock
        self._waiting: deque[_Order] = deque()

    def submit(self, command: Command, expires_s: float | None) -> list[Message]:
        """Wait until it has taken effect, and return what the engine said; or raise `UserError`."""
        latest_s = self._clock() + _PATIENCE_S
        order = _Order(
            command, latest_s if expires_s is None else min(expires_s, latest_s), Future()
        )
        self._waiting.append(order)
        try:
            return order.done.result(_PATIENCE_S + _ANSWER_S)
        except TimeoutError:
            outcome = "It is not applied."
            if command == Arm(False):
                outcome = "It will be disarmed before it sends another pulse."
            elif _is_of_volume(command):
                outcome = "If this lowers the volume, it is applied before another pulse is sent."
            raise UserError(f"The run is busy. {outcome}") from None

    def carry_out(
        self,
        apply: Callable[[Command], list[Message]],
        lowers_volume: Callable[[Change], bool] | None,
    ) -> None:
        """`lowers_volume` is None until the run has begun. A change of volume waits for that."""
        for _ in range(len(self._waiting)):
            command, expires_s, done = order = self._waiting.popleft()
            if _is_of_volume(command) and not lowers_volume:
                self._waiting.append(order)
                continue
            is_safer = command == Arm(False) or (
                isinstance(command, Change) and lowers_volume and lowers_volume(command)
            )
            try:
                if self._clock() > expires_s and not is_safer:
                    raise UserError("The run was held up, and the command is too old to apply.")
                messages = apply(command)
            except UserError as error:
                done.set_exception(error)
            else:
                done.set_result(messages)


def _is_of_volume(command: Command) -> bool:
    return isinstance(command, Change) and is_volume(command.key)
