"""A live run from start to end: its sockets, its loop, and its commands."""

import gc
import logging
import math
import threading
import time
from collections import deque
from contextlib import ExitStack, closing, suppress
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import Any

from rtspindle.bus import DEFAULT_ENDPOINT, requests
from rtspindle.bus.blinding import unrevealing_reason
from rtspindle.bus.control import ControlSocket
from rtspindle.bus.publisher import Publisher
from rtspindle.bus.remote import Keys
from rtspindle.bus.server import Server, beside
from rtspindle.bus.wire import StreamStatus
from rtspindle.config import Config
from rtspindle.engine import compile_engine
from rtspindle.errors import UserError
from rtspindle.live.alarms import Alarms, Facts
from rtspindle.live.awake import kept_awake
from rtspindle.live.deliveries import Deliveries
from rtspindle.live.markers import MarkerCollector
from rtspindle.live.orders import Orders
from rtspindle.live.pulse_log import PulseLog
from rtspindle.live.resume import Survivor
from rtspindle.live.session import Plan, Session, Surroundings
from rtspindle.live.sounds import Sounds
from rtspindle.live.status import Heart, Status, volume_of
from rtspindle.live.traces import TraceSocket
from rtspindle.messages import Arm, Change, Command, GivenStage, Message, Note, Stimulate, Stimulus
from rtspindle.runs.folder import check_vacant, new_run_id
from rtspindle.runs.manifest import Endpoints, Manifest
from rtspindle.streams import lsl
from rtspindle.streams.connection import Connection

_WAIT_S = 0.05
_HINT_S = 3.0
_LAST_REPORTS_S = 1.5
_REQUEST_WITHIN_S = 0.5  # for a request for a stimulus that has no expiry of its own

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
        self._clock = lsl.library().local_clock
        self._plan, self._wait_s = _plan(config, Path(out), duration_s, armed), wait_s
        with ExitStack() as stack:
            if self._plan.survivor:
                stack.callback(self._plan.survivor.lock.close)
                known = self._plan.survivor.endpoints
                publish, control = publish or known.publish, control or known.control
            protocol, log_name = self._plan.config.protocol, self._plan.config.outputs.log
            self._sounds = Sounds(protocol, is_resumed=bool(self._plan.survivor))
            self._pulse_log = stack.enter_context(closing(PulseLog(log_name))) if log_name else None
            publish = publish or self._plan.config.study.publish or DEFAULT_ENDPOINT
            server, run_id = stack.enter_context(closing(Server(keys))), new_run_id()
            self._publisher = stack.enter_context(closing(Publisher(server, publish, run_id)))
            self._control = stack.enter_context(
                closing(ControlSocket(server, control or beside(publish), run_id))
            )
            self._traces = stack.enter_context(closing(TraceSocket(server, publish, run_id)))
            if not self._plan.survivor:
                check_vacant(self._plan.out)
            self._sockets = stack.pop_all()
        endpoints = Endpoints(publish=self._publisher.endpoint, control=control)
        self._plan = replace(self._plan, endpoints=endpoints)
        self._stopping, self._orders = threading.Event(), Orders(self._clock)
        self._deliveries = Deliveries(is_blinded=bool(protocol and protocol.blinded))
        self._alarms = Alarms(protocol)
        self._is_armed, self._is_doubted, self._has_begun = armed, False, False
        self._session: Session | None = None
        self._early: deque[tuple[str, bytes]] = deque(maxlen=10_000)  # heartbeats before a folder
        status = Status()
        if protocol:
            volume = volume_of(protocol)
            status = Status(protocol=protocol.name, blinded=protocol.blinded, volume=volume)
        sockets = {"control": self._control.endpoint, "traces": self._traces.endpoint}
        self._heart = Heart(status, self._publisher, sockets)
        self.endpoint = self._publisher.endpoint
        """Where it publishes, with the port filled in if that was `*`."""

    @property
    def status(self) -> Status:
        """The fields of the last heartbeat."""
        return self._heart.status

    def stop(self) -> None:
        """End the run cleanly. Any thread or signal handler may call this."""
        self._stopping.set()

    def close(self) -> None:
        """Give up a service that is not going to be run."""
        self._sockets.close()

    def run(self) -> dict[str, Any] | None:
        """Run to the end, and return run.json; or None if stopped before a stream was found."""
        with self._sockets, kept_awake(), ExitStack() as stack:
            markers = stack.enter_context(
                closing(MarkerCollector(self._plan.config.stream.markers))
            )
            try:
                compile_engine()
                self._beat("waiting")
                self._control.serve(self._answer)
                if connection := self._find():
                    stack.enter_context(closing(connection))
                    around = Surroundings(
                        self._publisher, self._deliveries, self._alarms, markers, self._pulse_log
                    )
                    gc.collect()
                    self._session = Session(self._plan, connection, around)
                    self._begin(self._session)
                    self._follow(self._session)
            finally:
                manifest = self._end()
        return manifest.as_dict() if manifest else None

    def _find(self) -> Connection | None:
        survivor = self._plan.survivor
        wanted = survivor.stream if survivor else self._plan.config.stream
        log.info("Publishing on %s. Waiting for a stream %s.", self.endpoint, lsl.sought(wanted))
        start_s, hinted = time.perf_counter(), False

        def keep_waiting() -> bool:
            nonlocal hinted
            self._attend()
            waited_s = time.perf_counter() - start_s
            if _HINT_S < waited_s < self._wait_s and not hinted:
                hinted = True
                log.info("No stream found yet. %s", lsl.reach())
            return waited_s < max(self._wait_s, 1) and not self._stopping.is_set()

        try:
            return Connection(wanted, keep_waiting)
        except UserError:
            if self._stopping.is_set():
                return None
            raise

    def _begin(self, session: Session) -> None:
        while self._early:
            session.recorder.add_published(*self._early.popleft())
        session.begin(self._attend)
        self._has_begun = True
        self._obey()  # first, since a disarm or a lower volume may have been waiting
        if self._is_armed and not session.detection.engine.armed:
            with suppress(UserError):
                session.command(Arm())
        self._traces.follow(session.detection.engine)

    def _follow(self, session: Session) -> None:
        gc.freeze()  # so that no collection has to walk through all that the imports left
        try:
            while not session.is_over:
                block = session.next_block(_WAIT_S)
                self._obey()  # first, so that nothing goes out after a disarm has come
                if session.has_new_source():
                    self._doubt_source(session)
                if block:
                    session.take(block)
                self._attend()
        finally:
            gc.unfreeze()

    def _doubt_source(self, session: Session) -> None:
        """Some senders draw a new id at each start, so recording goes on. Stimulation does not."""
        text = "The stream came back with another source id. Is it the same amplifier?"
        with suppress(UserError):  # which only says that detection has stopped
            session.command(Note(text))
        if self._is_armed:
            self._apply(Arm(False), is_doubted=True)
        else:
            log.warning(text)

    def _end(self) -> Manifest | None:
        if session := self._session:
            session.end_detection()
        deadline_s = time.perf_counter() + _LAST_REPORTS_S
        while self._deliveries.awaited and time.perf_counter() < deadline_s:
            time.sleep(0.01)
        self._is_armed = False
        try:
            self._beat("ended")
        finally:
            manifest = session.close() if session else None
        return manifest

    def _attend(self) -> None:
        """Do all that must go on, whatever else the run's thread is busy with."""
        session, before = self._session, self.status
        if session and self._stopping.is_set():
            session.stop()
        self._obey()
        stream = session.stream_status if session and self._has_begun else "waiting"
        has_changed = stream != before.status or (
            session and session.detection.flags != before.flags
        )
        if self._heart.is_due(self._clock()) or (has_changed and self._has_begun):
            self._beat(stream)
        self._traces.send()

    def _beat(self, stream: StreamStatus) -> None:
        now_s, session, sample = self._clock(), self._session, 0
        self._is_armed &= not (session and session.failure)
        clients = tuple(self._deliveries.clients(now_s))
        gone = self._deliveries.gone(now_s, armed=self._is_armed)
        status = replace(self.status, status=stream, armed=self._is_armed, stimulators=clients)
        if status.protocol:
            status = replace(status, delivery=self._deliveries.counts())
        has_outputs = self._plan.config.outputs.deliver
        facts = Facts(
            stream, self._is_armed, clients, gone, has_outputs, is_doubted=self._is_doubted
        )
        if session:
            rows, outcomes = self._deliveries.collect(now_s)
            session.recorder.add_entries(rows)
            self._alarms.hear_clients(outcomes, now_s)
            status, facts = session.report(status, facts)
            sample = max(session.detection.engine.samples - 1, 0)
        status = replace(status, alarms=self._alarms.review(facts, now_s))
        published = self._heart.beat(status, sample, now_s)
        if session:
            session.recorder.add_published(*published)
        else:
            self._early.append(published)

    def _obey(self) -> None:
        session = self._session if self._has_begun else None
        self._orders.carry_out(self._apply, session.detection.lowers_volume if session else None)

    def _apply(self, command: Command, *, is_doubted: bool = False) -> list[Message]:
        messages = []
        if self._session and self._has_begun:
            if isinstance(command, Stimulate) and self._session.stream_status != "running":
                raise UserError("No samples are coming, so the sleeper's state is not known.")
            messages = self._session.command(command)
        elif not isinstance(command, Arm):
            raise UserError("The run has not begun: it is waiting for its stream, or resuming.")
        if isinstance(command, Arm):
            self._is_armed, self._is_doubted = command.armed, is_doubted
        self._beat(self.status.status)
        return messages

    def _answer(self, request: requests.Request) -> dict[str, Any]:
        """In the control socket's thread."""
        protocol, more = self._plan.config.protocol, {}
        match request:
            case requests.CheckIn():
                self._deliveries.check_in(request, now_s := self._clock())
                return {"clock": now_s}
            case requests.Fetch(topic=topic, first=first, last=last):
                session = self._session
                return {"messages": session.recorder.fetch(topic, first, last) if session else []}
            case requests.GetProgramme():
                return protocol.programme if protocol else {"stimuli": [], "masking": None}
            case requests.GetSound(wav=wav, start=start):
                return {"base64": self._sounds.part(wav, start)}
            case requests.AskStimulus():
                more["withheld"] = self._ask_stimulus(request)
            case requests.SetThreshold(key=key, value=value):
                self._orders.submit(Change(key, value), request.expires)
            case requests.AddNote(text=text):
                self._orders.submit(Note(text), request.expires)
            case requests.GiveStage(stage=stage, lasts_s=lasts_s):
                self._orders.submit(GivenStage(stage, lasts_s), request.expires)
            case requests.Simple(op="arm") if not protocol:
                raise UserError("This run has no --protocol, so there is nothing to arm.")
            case requests.Simple(op="arm" | "disarm" as op):
                self._orders.submit(Arm(op == "arm"), request.expires)
        health = self._heart.last | {"run": self._publisher.run_id}
        return {"health": health, "clock": self._clock(), **more}

    def _ask_stimulus(self, request: requests.AskStimulus) -> str | None:
        """Return why it is withheld, if it is and that may be told."""
        expires_s = (
            self._clock() + _REQUEST_WITHIN_S if request.expires is None else request.expires
        )
        messages = self._orders.submit(Stimulate(request.stimulus), expires_s)
        reason = next((each.reason for each in messages if isinstance(each, Stimulus)), None)
        return unrevealing_reason(reason) if self.status.blinded else reason


def _plan(config: Config | None, out: Path, duration_s: float | None, armed: bool) -> Plan:
    if duration_s is not None and not 0 < duration_s < math.inf:
        raise UserError(f"--duration must be above 0 seconds, not {duration_s:g}.")
    if config is None:
        if armed:
            raise UserError("A resumed run starts disarmed. Arm it with: rtspindle ctl arm")
        survivor = Survivor(out, duration_s)
        return Plan(survivor.config, out, duration_s, survivor)
    if config.gate.mode == "hypnogram":
        raise UserError('A live run has no hypnogram. Set gate.mode to "auto" or "open".')
    if armed and not config.protocol:
        raise UserError("--armed needs a --protocol.")
    return Plan(config, out, duration_s, None)
