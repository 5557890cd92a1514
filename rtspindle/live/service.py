"""The live loop: pull, detect, publish, and hand everything to the recorder."""

import gc
import logging
import math
import threading
import time
from collections import deque
from contextlib import ExitStack, closing
from dataclasses import dataclass, field, replace
from os import PathLike
from pathlib import Path

from rtspindle.bus import DEFAULT_ENDPOINT
from rtspindle.bus.publisher import Publisher
from rtspindle.bus.wire import StreamStatus
from rtspindle.config import Config
from rtspindle.engine import compile_engine
from rtspindle.errors import UserError
from rtspindle.live.feed import Feed
from rtspindle.live.session import Session
from rtspindle.messages import FlagName, StateName
from rtspindle.runs.folder import Info, check_vacant, new_run_id
from rtspindle.sources import lsl

_HEARTBEAT_S = 0.5
_PULL_S = 0.1
_STALL_S = 1.0
_HINT_S = 3.0
_STREAM_ALARMS = {
    "stalled": "The stream is there, but sends no samples. Is the amplifier on?",
    "lost": "The stream has gone. The run goes on as soon as it is back; Ctrl-C ends it.",
}

log = logging.getLogger("rtspindle")


@dataclass(frozen=True)
class Status:
    """How a run is doing."""

    stream: StreamStatus = "waiting"
    signal_s: float = 0
    state: StateName = "warmup"
    confirmed: dict[str, int] = field(default_factory=dict)
    late: int = 0
    latency_s: float | None = None
    """Of the last message, from its sample to publication."""
    flags: dict[str, FlagName] = field(default_factory=dict)
    alarms: tuple[str, ...] = ()


class Service:
    """One live run. It reports through the "rtspindle" logger, and in `status`.

    The run ends after `duration_s` of signal, or at `stop`. It waits `wait_s` for the stream to
    appear, and for ever for it to come back.
    """

    def __init__(
        self,
        config: Config,
        out: str | PathLike[str],
        *,
        publish: str = DEFAULT_ENDPOINT,
        duration_s: float | None = None,
        wait_s: float = 30,
    ) -> None:
        if duration_s is not None and not 0 < duration_s < math.inf:
            raise UserError(f"--duration must be above 0 seconds, not {duration_s:g}.")
        if config.gate.mode == "hypnogram":
            raise UserError('A live run has no hypnogram. Set gate.mode to "auto" or "open".')
        self._config, self._out = config, Path(out)
        self._duration_s, self._wait_s = duration_s, wait_s
        self._clock = lsl.library().local_clock
        self._run_id = new_run_id()
        self._publisher = Publisher(publish, self._run_id)
        try:
            check_vacant(self._out)
        except UserError:
            self._publisher.close()
            raise
        self._stopping = threading.Event()
        self._published: deque[bytes] = deque(maxlen=10_000)  # until there is a recorder
        self._session: Session | None = None
        self._trouble: str | None = None
        self._next_beat_s = 0.0
        self.endpoint = self._publisher.endpoint
        """Where it publishes, with the port filled in if that was `*`."""
        self.status = Status()

    def stop(self) -> None:
        """End the run cleanly. Any thread or signal handler may call this."""
        self._stopping.set()

    def run(self) -> Info | None:
        """Run to the end, and return run.json; or None if stopped before a stream was found."""
        with ExitStack() as stack:
            stack.enter_context(closing(self._publisher))
            compile_engine()
            if not (feed := self._find()):
                self._report("ended")
                return None
            stack.enter_context(closing(feed))
            self._session = session = Session(
                self._config, feed, self._publisher, self._out, self._run_id, self._duration_s
            )
            session.recorder.published.extend(self._published)
            self._published = session.recorder.published
            try:
                self._follow(feed, session)
            finally:
                session.end_detection()
                self._report("ended")
                session.close()
        if alarm := session.recorder.alarm:
            raise UserError(f"{alarm} The folder {self._out} holds what could be written.")
        return session.recorder.writer.info

    def _find(self) -> Feed | None:
        log.info(
            "Publishing on %s. Waiting for a stream %s.",
            self.endpoint,
            lsl.sought(self._config.stream),
        )
        start_s, hinted = time.monotonic(), False

        def keep_waiting() -> bool:
            nonlocal hinted
            self._report("waiting")
            waited_s = time.monotonic() - start_s
            if _HINT_S < waited_s < self._wait_s and not hinted:
                hinted = True
                log.info("No stream found yet. %s", lsl.reach())
            return waited_s < max(self._wait_s, 1) and not self._stopping.is_set()

        try:
            return Feed(self._config.stream, keep_waiting)
        except UserError:
            if self._stopping.is_set():
                return None
            raise

    def _follow(self, feed: Feed, session: Session) -> None:
        gc.collect()
        gc.freeze()  # so that no collection has to walk through all that the imports left
        try:
            feed.open()
            while not (self._stopping.is_set() or session.complete):
                if not feed.connected:
                    self._reconnect(feed)
                elif segments := feed.pull(_PULL_S):
                    self._report("running", session.take(segments))
                else:
                    limit_s = _STALL_S + 2 * (session.blocks.block_s or 0)
                    self._report(
                        "stalled" if feed.clock() - feed.arrival_s > limit_s else self.status.stream
                    )
        finally:
            gc.unfreeze()

    def _reconnect(self, feed: Feed) -> None:
        def keep_waiting() -> bool:
            self._report("lost")
            return not self._stopping.is_set()

        try:
            feed.reconnect(keep_waiting)
            self._trouble = None
        except UserError as error:
            self._trouble = None if self._stopping.is_set() else str(error)
            keep_waiting()

    def _report(self, stream: StreamStatus, urgent: bool = False) -> None:
        """Refresh `status` and send a heartbeat, if one is due or something has changed."""
        now_s, before, session = self._clock(), self.status, self._session
        if now_s < self._next_beat_s and stream == before.stream and not urgent:
            return
        self._next_beat_s = now_s + _HEARTBEAT_S
        alarms = (_STREAM_ALARMS.get(stream), self._trouble, session and session.recorder.alarm)
        status = Status(stream, alarms=tuple(alarm for alarm in alarms if alarm))
        if session:
            counts = session.accountant.counts
            status = replace(
                status,
                signal_s=session.engine.samples / session.engine.rate_hz,
                state=session.engine.state,
                confirmed={name: counts[name] for name in self._config.detectors},
                late=counts["late"],
                latency_s=session.accountant.latest_s(),
                flags=dict(session.flags),
            )
        self.status = status
        for alarm in status.alarms:
            if alarm not in before.alarms:
                log.warning(alarm)
        if stream == "running" and before.stream in _STREAM_ALARMS:
            log.info("Samples are coming again.")
        heartbeat = {
            "sample": max(session.engine.samples - 1, 0) if session else 0,
            "lsl_published": now_s,
            "status": stream,
            "stream": session.stream_name if session else None,
            "signal_s": status.signal_s,
            "state": status.state,
            "flags": status.flags,
            "alarms": status.alarms,
            "last_seq": {t: seq for t, seq in self._publisher.last_seq.items() if t != "health"},
        }
        self._published.append(self._publisher.send("health", heartbeat))
