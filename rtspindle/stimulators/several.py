"""Several outputs that fire as one."""

from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from typing import Any

from rtspindle.errors import UserError
from rtspindle.stimulators.output import Output, Pulse
from rtspindle.stimulators.programme import Programme


class SeveralOutput(Output):
    """The slowest one leads. The others fire as its pulse leaves the device, or not at all.

    So a trigger marks the moment of the sound, and never one that was not played.
    """

    def __init__(self, outputs: Sequence[Output]) -> None:
        if not outputs:
            raise UserError("A stimulator needs at least one output.")
        self._outputs = sorted(outputs, key=lambda each: (-each.latency_s, each.waits_for_end))
        self._failure: Exception | None = None
        leader = self._outputs[0]
        self.notice_s, self.latency_s = max(each.notice_s for each in outputs), leader.latency_s
        self.keeps_own_time = any(each.keeps_own_time for each in outputs)
        self.description = " ".join(each.description for each in outputs)

    @property
    def kind(self) -> str:
        return "+".join(each.kind for each in self._outputs)

    def prepare(self, programme: Programme) -> None:
        for each in self._outputs:
            each.prepare(programme)

    def set_volume(self, volume: Mapping[str, Any] | None) -> None:
        for each in self._outputs:
            each.set_volume(volume)

    def deliver(self, pulse: Pulse, due_s: float, expires_s: float) -> float | None:
        leader, *others = self._outputs
        self.fell_short = False
        if (fired_s := leader.deliver(pulse, due_s, expires_s)) is None:
            return None
        for each in others:
            own_s = fired_s + leader.latency_s - each.latency_s
            try:
                self.fell_short |= each.deliver(pulse, own_s, own_s + expires_s - due_s) is None
            except Exception as error:  # the pulse did reach the subject, which is reported first
                self.fell_short, self._failure = True, error
        return fired_s

    def end_early(self) -> bool:
        ended = [each.end_early() for each in self._outputs]
        return any(ended)

    def check(self) -> None:
        if self._failure:
            raise self._failure
        for each in self._outputs:
            each.check()

    def close(self) -> None:
        with ExitStack() as stack:  # in reverse, so that no line waits for the noise to fade
            for each in self._outputs:
                stack.callback(each.close)
