"""The stimulus client. Whenever it is in doubt, it stays silent."""

import logging
import os
import socket
import threading
from collections import deque
from collections.abc import Callable, Sequence
from contextlib import ExitStack, closing
from typing import Any, TypeAlias

from rtspindle.bus import DEFAULT_ENDPOINT
from rtspindle.bus.client import Subscriber
from rtspindle.bus.remote import Keys, NoAnswerError, Remote
from rtspindle.stimulators.link import Link
from rtspindle.stimulators.output import CallbackOutput, Output, Pulse, now_s
from rtspindle.stimulators.programme import Programme
from rtspindle.stimulators.several import SeveralOutput
from rtspindle.text import one_line
from rtspindle.windows import sharpen_timers

_POLL_S = 0.05
_SILENCE_S = 1.5  # three heartbeats
_LONGEST_WAIT_S = 2.0  # no pulse is published further ahead
_TEST_INTERVAL_S = 1.0
_TEST_LINK_S = 1.5
_LONGEST_NAME = 200
_SHAM = CallbackOutput(lambda pulse: None)

_Target: TypeAlias = Output | Callable[[Pulse], object]

log = logging.getLogger("rtspindle")


class Stimulator:
    """Delivers a run's active pulses when they are due, and reports back.

    `output` is one of the outputs, or a function that takes the stimulus message and is called at
    the moment to fire; or a list of these, which fire together. `keys` is this client's folder of
    keys. `name` is how the run lists it; the default is made of the computer, the kind of output
    and the process.
    """

    def __init__(
        self,
        output: _Target | Sequence[_Target],
        endpoint: str = DEFAULT_ENDPOINT,
        *,
        keys: Keys = None,
        name: str | None = None,
    ) -> None:
        sharpen_timers()
        given = output if isinstance(output, Sequence) else [output]
        outputs = [each if isinstance(each, Output) else CallbackOutput(each) for each in given]
        self._output = outputs[0] if len(outputs) == 1 else SeveralOutput(outputs)
        kind = self._output.kind
        name = one_line(name or "").strip() or f"{socket.gethostname()}:{kind}:{os.getpid()}"
        self._name = name[-_LONGEST_NAME:]
        self._endpoint, self._keys = endpoint, keys
        self._subscriber = Subscriber(endpoint, ["stimulus", "state", "health"], keys=keys)
        self._link: Link | None = None
        self._heard_s = self._beat_s = self._disarmed_s = self._stalled_s = 0.0
        self._closed_at = -1  # the last sample at which the gate is known to have been shut
        self._playing: tuple[Pulse, float] | None = None  # a named stimulus, and when it ends
        self._pulses: deque[dict[str, Any]] = deque()
        self._last_seq: dict[str, int] = {}
        self._stopping, self._silent = threading.Event(), True
        self._is_testing = self._has_begun = False

    def run(self, *, follow: bool = False) -> None:
        """Deliver until `stop` or until the run ends; with `follow`, for later runs too."""
        try:
            while not self._stopping.is_set() and (follow or not self._subscriber.ended):
                self._step(deliver=True)
        finally:
            self._close()

    def test(self, count: int, duration_s: float = 0.05, level: float = 0.1) -> bool:
        """Fire test pulses a second apart. Return whether a run was there to record them."""
        self._is_testing = True
        try:
            due_s = now_s() + _TEST_LINK_S
            for _ in range(count):
                while now_s() < due_s - 4 * _POLL_S and not self._stopping.is_set():
                    self._step(deliver=False)
                if self._stopping.is_set():
                    break
                pulse = {"duration": duration_s, "level": level}
                fired_s = self._output.deliver(pulse, due_s, due_s + _TEST_INTERVAL_S)
                if self._link and fired_s and (offset_s := self._link.offset_s) is not None:
                    self._link.report(fired=fired_s + offset_s, duration=duration_s)
                due_s = now_s() + _TEST_INTERVAL_S
            return self._link is not None
        finally:
            self._close()

    def stop(self) -> None:
        """Any thread or signal handler may call this."""
        self._stopping.set()

    def _step(self, *, deliver: bool) -> None:
        self._output.check()
        if self._pulses:
            self._take(self._pulses.popleft())
        else:
            self._receive(_POLL_S)
        if not deliver:
            self._pulses.clear()

    def _receive(self, timeout_s: float) -> bool:
        message = self._subscriber.receive(timeout_s)
        if message and message["topic"] == "health":
            self._hear(message)
        elif message and message["topic"] == "stimulus":
            self._pulses.append(message)
        elif message:
            self._hear_state(message)
        if not self._silent and now_s() - self._heard_s > _SILENCE_S:
            self._silent = True
            if self._has_begun:  # to set itself up, a run may pause
                log.warning("No heartbeat from the run. Nothing is delivered until it is back.")
        self._end_if_interrupted()
        return message is not None

    def _hear(self, heartbeat: dict[str, Any]) -> None:
        if not self._link or self._link.run != heartbeat["run"]:
            try:
                self._join(heartbeat)
            except NoAnswerError:
                return  # the next heartbeat brings another try
        self._heard_s, self._beat_s = now_s(), heartbeat["lsl_published"]
        if not heartbeat["armed"]:
            self._disarmed_s = self._beat_s
        if heartbeat["status"] != "running":
            self._stalled_s = self._beat_s
        self._hear_state(heartbeat)
        has_ended = heartbeat["status"] == "ended"
        if not self._is_testing:
            self._output.set_volume(None if has_ended else heartbeat.get("volume"))
        self._has_begun = heartbeat["status"] != "waiting"
        if has_ended:
            self._silent = True  # as is to be expected
        elif self._silent:
            self._silent = False
            log.info(
                "Connected to run %s, which is %s.",
                heartbeat["run"],
                "armed" if heartbeat["armed"] else "disarmed",
            )

    def _hear_state(self, message: dict[str, Any]) -> None:
        if self._link and message["run"] == self._link.run and message.get("state") != "nrem":
            self._closed_at = max(self._closed_at, message.get("sample", -1))

    def _join(self, heartbeat: dict[str, Any]) -> None:
        """The run learns of this client only once its output is ready."""
        self._end_early("no_heartbeat")
        if self._link:
            self._link.close()
        self._link = None
        self._disarmed_s = self._stalled_s = 0.0
        self._closed_at = -1
        if heartbeat.get("volume") and heartbeat["status"] != "ended" and not self._is_testing:
            with closing(Remote(self._endpoint, heartbeat, self._keys)) as remote:
                self._output.prepare(Programme.fetch(remote))
        needs_s = self._output.needs_s
        self._link = Link(
            self._endpoint, heartbeat, self._keys, self._name, needs_s, self._is_testing
        )

    def _take(self, pulse: dict[str, Any]) -> None:
        link, last_seq = self._link, self._last_seq.get(pulse["run"], 0)
        self._last_seq[pulse["run"]] = max(pulse["seq"], last_seq)
        if not link or link.run != pulse["run"] or pulse["seq"] <= last_seq:
            return  # of an unknown run, or a repeat
        offset_s, fired_s = link.offset_s, None
        reason = "no_clock" if offset_s is None else self._objection(pulse, offset_s)
        if offset_s is None or reason:
            link.report(id=pulse["id"], reason=reason)
        else:
            # A sham pulse goes through every check too, so that no alarm gives a condition away.
            output = self._output if pulse["status"] == "active" else _SHAM
            try:
                fired_s = output.deliver(
                    pulse, pulse["due"] - offset_s, pulse["expires"] - offset_s
                )
            except Exception:
                link.report(id=pulse["id"], reason="output_failed", at_output=True)
                raise
            if fired_s is None:
                reason = "expired"
            elif output.fell_short:
                reason = "partly"
            if fired_s is not None and pulse.get("stimulus") and output is not _SHAM:
                self._playing = pulse, fired_s + output.latency_s + pulse["duration"]
            fired = None if fired_s is None else fired_s + offset_s
            link.report(
                id=pulse["id"],
                fired=fired,
                reason=reason,
                at_output=bool(reason) and (output.keeps_own_time or output.fell_short),
            )
        if pulse["status"] == "active" and not pulse["blinded"]:
            outcome = f"dropped, {reason}" if fired_s is None else reason or "delivered"
            name = f" ({pulse['stimulus']})" if pulse.get("stimulus") else ""
            log.info("Pulse %s%s at %.3f s: %s.", pulse["id"], name, pulse["onset"], outcome)

    def _objection(self, pulse: dict[str, Any], offset_s: float) -> str | None:
        """Listen until the output needs the pulse, and say what then speaks against it."""
        needed_s = pulse["due"] - offset_s - self._output.notice_s
        if needed_s - now_s() > _LONGEST_WAIT_S:
            return "too_early"
        while (left_s := needed_s - now_s()) > 0 and not self._stopping.is_set():
            self._receive(min(left_s, _POLL_S))
        while self._receive(0):  # a disarm may be queued behind other messages
            pass
        if not self._link or self._link.run != pulse["run"]:  # another run has taken its place
            return "no_heartbeat"
        objections = {
            **self._interruptions(pulse),
            "late": pulse["late"],
            "expired": now_s() + offset_s + self._output.needs_s > pulse["expires"],
            "no_heartbeat": now_s() + offset_s - self._beat_s > _SILENCE_S,
        }
        return next((reason for reason, holds in objections.items() if holds), None)

    def _interruptions(self, pulse: Pulse) -> dict[str, bool]:
        """What has happened since a pulse was ordered. A named stimulus lasts, so it heeds more."""
        is_named = bool(pulse.get("stimulus"))
        return {
            "stopped": self._stopping.is_set(),
            "disarmed": self._disarmed_s >= pulse["lsl_published"],
            "gate_closed": is_named and self._closed_at >= pulse["sample"],
            "no_signal": is_named and self._stalled_s >= pulse["lsl_published"],
        }

    def _end_if_interrupted(self) -> None:
        if self._playing:
            reasons = self._interruptions(self._playing[0]) | {"no_heartbeat": self._silent}
            if reason := next((reason for reason, holds in reasons.items() if holds), None):
                self._end_early(reason)

    def _end_early(self, reason: str) -> None:
        playing, self._playing = self._playing, None
        if playing and now_s() < playing[1] and self._output.end_early() and self._link:
            faded_s = now_s() + self._link.last_offset_s
            self._link.report(id=playing[0]["id"], faded=faded_s, reason=reason)

    def _close(self) -> None:
        self._end_early("stopped")
        with ExitStack() as stack:
            stack.callback(self._subscriber.close)
            stack.callback(self._output.close)
            if self._link:
                self._link.close()
