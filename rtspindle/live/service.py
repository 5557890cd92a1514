"""The live loop: pull, detect, publish, and hand everything to the recorder."""

import gc
import logging
import math
import threading
import time
from collections import deque
from concurrent.futures import Future
from contextlib import ExitStack, closing, nullcontext
from dataclasses import replace
from functools import partial
from os import PathLike
from pathlib import Path
from typing import Any

from rtspindle.bus import DEFAULT_ENDPOINT, requests
from rtspindle.bus.control import ControlSocket
from rtspindle.bus.publisher import Publisher
from rtspindle.bus.remote import Keys
from rtspindle.bus.server import Server, beside
from rtspindle.bus.wire import StreamStatus
from rtspindle.config import Config
from rtspindle.config.load import amend
from rtspindle.engine import compile_engine
from rtspindle.errors import UserError
from rtspindle.live.awake import kept_awake
from rtspindle.live.deliveries import Deliveries
from rtspindle.live.feed import Feed
from rtspindle.live.resume import Survivor
from rtspindle.live.session import Plan, Session
from rtspindle.live.status import Reporter, Status
from rtspindle.live.traces import TraceSocket
from rtspindle.messages import Arm, Change, Command, Hold, Note
from rtspindle.runs.folder import Info, check_vacant, new_run_id
from rtspindle.streams import lsl

_PULL_S = 0.05
_STALL_S = 1.0
_HINT_S = 3.0
_COMMAND_S = 3.0
_LAST_REPORTS_S = 1.5
_LONGEST_LEAD_S = 0.5
_CATCH_UP_SPEED = 30  # times real time, at the least

log = logging.getLogger("rtspindle")


class Service:
    """One live run. It reports through the "rtspindle" logger, and in `status`.

    The run ends after `duration_s` of signal, or at `stop`. It waits `wait_s` for the stream to
    appear, and for ever for it to come back. With no `config`, it resumes the run in `out`,
    disarmed, and on its old endpoints unless given others. `keys` is the service's folder of
    keys, which binding beyond loopback needs.
    """

    def __init__(
        self,
        config: Config | None,
        out: str | PathLike[str],
        *,
        publish: str | None = None,
        control: str | None = None,
        keys: Keys = None,
        armed: bool = False,
        duration_s: float | None = None,
        wait_s: float = 30,
    ) -> None:
        lsl.library()
        self._plan, self._wait_s = _plan(config, Path(out), duration_s, armed), wait_s
        with ExitStack() as stack:
            if self._plan.survivor:
                stack.callback(self._plan.survivor.lock.close)
                known = self._plan.survivor.endpoints
                publish, control = publish or known.get("publish"), control or known.get("control")
            publish = publish or DEFAULT_ENDPOINT
            server, run_id = stack.enter_context(closing(Server(keys))), new_run_id()
            self._publisher = stack.enter_context(closing(Publisher(server, publish, run_id)))
            self._control = stack.enter_context(
                closing(ControlSocket(server, control or beside(publish), run_id))
            )
            self._traces = stack.enter_context(closing(TraceSocket(server, publish, run_id)))
            if not self._plan.survivor:
                check_vacant(self._plan.out)
            self._sockets = stack.pop_all()
        endpoints = {"publish": self._publisher.endpoint, "control": control}
        self._plan = replace(self._plan, endpoints=endpoints)
        self._stopping, self._deliveries = threading.Event(), Deliveries()
        self._commands: deque[tuple[Command, Future[None]]] = deque()
        sockets = {"control": self._control.endpoint, "traces": self._traces.endpoint}
        self._reporter = Reporter(self._plan.config, self._publisher, sockets, self._deliveries)
        self._reporter.armed = armed
        self.endpoint = self._publisher.endpoint
        """Where it publishes, with the port filled in if that was `*`."""

    @property
    def status(self) -> Status:
        """The fields of the last heartbeat."""
        return self._reporter.status

    def stop(self) -> None:
        """End the run cleanly. Any thread or signal handler may call this."""
        self._stopping.set()

    def run(self) -> Info | None:
        """Run to the end, and return run.json; or None if stopped before a stream was found."""
        with self._sockets, kept_awake(), ExitStack() as stack:
            stack.callback(self._end)
            compile_engine()
            self._control.serve(self._answer)
            if not (feed := self._find()):
                return None
            stack.enter_context(closing(feed))
            session = self._start(feed)
            self._follow(feed, session)
        if alarm := session.recorder.alarm:
            raise UserError(f"{alarm} The folder {self._plan.out} holds what could be written.")
        return session.recorder.writer.info

    def _find(self) -> Feed | None:
        survivor = self._plan.survivor
        wanted = survivor.stream if survivor else self._plan.config.stream
        log.info("Publishing on %s. Waiting for a stream %s.", self.endpoint, lsl.sought(wanted))
        start_s, hinted = time.monotonic(), False

        def keep_waiting() -> bool:
            nonlocal hinted
            self._attend("waiting")
            waited_s = time.monotonic() - start_s
            if _HINT_S < waited_s < self._wait_s and not hinted:
                hinted = True
                log.info("No stream found yet. %s", lsl.reach())
            return waited_s < max(self._wait_s, 1) and not self._stopping.is_set()

        try:
            return Feed(
                wanted, keep_waiting, survivor.duration_s / _CATCH_UP_SPEED if survivor else 0
            )
        except UserError:
            if self._stopping.is_set():
                return None
            raise

    def _start(self, feed: Feed) -> Session:
        gc.collect()
        reporter, session = (
            self._reporter,
            Session(
                self._plan,
                feed,
                self._publisher,
                self._deliveries,
                partial(self._attend, "waiting"),
            ),
        )
        session.recorder.published.extend(reporter.published)
        reporter.session, reporter.published = session, session.recorder.published
        if self._plan.survivor:
            session.command(Note("The run was resumed."))
            session.command(Hold(False))
        if reporter.armed != session.engine.armed:
            session.command(Arm(reporter.armed))
        self._traces.follow(session.engine)
        return session

    def _follow(self, feed: Feed, session: Session) -> None:
        gc.freeze()  # so that no collection has to walk through all that the imports left
        try:
            while not (self._stopping.is_set() or session.complete):
                if not feed.connected:
                    self._reconnect(feed, session)
                elif segments := feed.pull(_PULL_S):
                    self._obey()  # first, so that nothing goes out after a disarm has come
                    self._attend("running", session.take(segments))
                else:
                    limit_s = _STALL_S + 2 * (session.timing.blocks.block_s or _STALL_S)
                    stalled = feed.clock() - feed.arrival_s > limit_s
                    self._attend("stalled" if stalled else self.status.status)
        finally:
            gc.unfreeze()

    def _reconnect(self, feed: Feed, session: Session) -> None:
        def keep_waiting() -> bool:
            self._attend("lost")
            return not self._stopping.is_set()

        try:
            known = feed.source_id
            feed.reconnect(keep_waiting)
            self._reporter.trouble = None
            if feed.source_id != known:
                self._doubt_source(session)
        except UserError as error:
            self._reporter.trouble = None if self._stopping.is_set() else str(error)
            keep_waiting()

    def _doubt_source(self, session: Session) -> None:
        """Some senders draw a new id at each start, so recording goes on. Stimulation does not."""
        text = "The stream came back with another source id. Is it the same amplifier?"
        session.command(Note(text))
        if self._reporter.armed:
            session.command(Arm(False))
            self._reporter.armed, self._reporter.doubt = (
                False,
                f"DISARMED. {text} If so, arm again.",
            )
        else:
            log.warning(text)

    def _end(self) -> None:
        session = self._reporter.session
        with closing(session) if session else nullcontext():
            if session:
                session.end_detection()
            self._say_goodbye()

    def _say_goodbye(self) -> None:
        deadline_s = time.monotonic() + _LAST_REPORTS_S
        while (
            self._deliveries.awaited and self.status.stimulators and time.monotonic() < deadline_s
        ):
            time.sleep(0.01)
        self._reporter.armed = False
        self._reporter.report("ended")

    def _attend(self, stream: StreamStatus, urgent: bool = False) -> None:
        self._obey()
        self._reporter.report(stream, urgent)
        self._traces.send()

    def _obey(self) -> None:
        reporter = self._reporter
        while self._commands:
            command, done = self._commands.popleft()
            if not done.set_running_or_notify_cancel():
                continue
            try:
                if reporter.session:
                    reporter.session.command(command)
                elif not isinstance(command, Arm):
                    raise UserError("The run has not begun: it is waiting for its stream.")
            except UserError as error:
                done.set_exception(error)
                continue
            if isinstance(command, Arm):
                reporter.armed, reporter.doubt = command.armed, None
            reporter.report(reporter.status.status, urgent=True)
            done.set_result(None)

    def _answer(self, request: requests.Request) -> dict[str, Any]:
        """In the control socket's thread."""
        match request:
            case requests.CheckIn():
                now_s = lsl.library().local_clock()
                self._deliveries.check_in(request, now_s)
                return {"clock": now_s}
            case requests.Fetch(topic=topic, first=first, last=last):
                session = self._reporter.session
                return {
                    "messages": session.recorder.log.fetch(topic, first, last) if session else []
                }
            case requests.SetThreshold(key=key, value=value):
                self._submit(Change(key, value))
            case requests.AddNote(text=text):
                self._submit(Note(text))
            case requests.Simple(op="arm") if not self._plan.config.protocol:
                raise UserError("This run has no --protocol, so there is nothing to arm.")
            case requests.Simple(op="arm" | "disarm" as op):
                self._submit(Arm(op == "arm"))
        return {"health": self._reporter.heartbeat | {"run": self._publisher.run_id}}

    def _submit(self, command: Command) -> None:
        done: Future[None] = Future()
        self._commands.append((command, done))
        try:
            done.result(_COMMAND_S)
        except TimeoutError:
            # A disarm stays in the queue. Nothing else may take effect behind the user's back.
            outcome = (
                "It is not applied."
                if command != Arm(False) and done.cancel()
                else "It will be applied."
            )
            raise UserError(f"The run is busy. {outcome}") from None


def _plan(config: Config | None, out: Path, duration_s: float | None, armed: bool) -> Plan:
    if duration_s is not None and not 0 < duration_s < math.inf:
        raise UserError(f"--duration must be above 0 seconds, not {duration_s:g}.")
    if config is None:
        if armed:
            raise UserError("A resumed run starts disarmed. Arm it with: rtspindle ctl arm")
        survivor = Survivor(out)
        return Plan(survivor.config, out, duration_s, survivor)
    if config.gate.mode == "hypnogram":
        raise UserError('A live run has no hypnogram. Set gate.mode to "auto" or "open".')
    if armed and not config.protocol:
        raise UserError("--armed needs a --protocol.")
    if config.hardware.lead_s is None:
        config = amend(config, {"hardware.lead_s": min(config.budget.pipeline_s, _LONGEST_LEAD_S)})
    return Plan(config, out, duration_s, None)
