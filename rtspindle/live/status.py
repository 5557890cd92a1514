"""How a run is doing: for its own terminal, and as heartbeats."""

import logging
from collections import deque
from dataclasses import asdict, dataclass, field, replace
from typing import Any

from rtspindle.bus.publisher import Publisher
from rtspindle.bus.wire import StreamStatus
from rtspindle.config import Config
from rtspindle.live.deliveries import Deliveries
from rtspindle.live.session import Session
from rtspindle.messages import FlagName, StateName
from rtspindle.streams import lsl

_HEARTBEAT_S = 0.5
_STREAM_ALARMS = {
    "stalled": "The stream is there, but sends no samples. Is the amplifier on?",
    "lost": "The stream has gone. The run goes on as soon as it is back; Ctrl-C ends it.",
}

log = logging.getLogger("rtspindle")


@dataclass(frozen=True)
class Status:
    """The fields of a heartbeat."""

    status: StreamStatus = "waiting"
    stream: str | None = None
    signal_s: float = 0
    state: StateName = "warmup"
    confirmed: dict[str, int] = field(default_factory=dict)
    late_messages: int = 0
    last_latency_s: float | None = None
    flags: dict[str, FlagName] = field(default_factory=dict)
    alarms: tuple[str, ...] = ()
    protocol: str | None = None
    blinded: bool = False
    armed: bool = False
    pulses: int = 0
    stimulators: tuple[str, ...] = ()


class Reporter:
    def __init__(
        self, config: Config, publisher: Publisher, sockets: dict[str, str], deliveries: Deliveries
    ) -> None:
        self._config, self._publisher, self._sockets = config, publisher, sockets
        self._deliveries, self._clock = deliveries, lsl.library().local_clock
        self._next_s = 0.0
        self.session: Session | None = None
        self.armed = False
        self.trouble: str | None = None
        self.doubt: str | None = None
        """Why the run disarmed itself."""
        self.published: deque[tuple[str, bytes]] = deque(maxlen=10_000)  # until there is a recorder
        self.heartbeat: dict[str, Any] = {}
        protocol = config.protocol
        self.status = Status(
            protocol=protocol.name if protocol else None,
            blinded=bool(protocol and protocol.blinded),
        )

    def report(self, stream: StreamStatus, urgent: bool = False) -> None:
        """Refresh `status` and send a heartbeat, if one is due or something has changed."""
        now_s, before, session = self._clock(), self.status, self.session
        if now_s < self._next_s and stream == before.status and not urgent:
            return
        self._next_s = now_s + _HEARTBEAT_S
        clients = tuple(self._deliveries.clients(now_s))
        status = replace(before, status=stream, armed=self.armed, stimulators=clients)
        if session:
            counts, engine = session.accountant.counts, session.engine
            session.recorder.messages.extend(self._deliveries.rows(now_s))
            status = replace(
                status,
                stream=session.recorder.writer.info["source"]["name"],
                signal_s=engine.samples / engine.rate_hz,
                state=engine.state,
                confirmed={name: counts[name] for name in self._config.detectors},
                late_messages=counts["late"],
                last_latency_s=session.accountant.latest_s(),
                flags=dict(session.flags),
                pulses=counts["pulses"],
            )
        self.status = status = replace(status, alarms=self._alarms(status))
        for alarm in status.alarms:
            if alarm not in before.alarms:
                log.warning(alarm)
        if stream == "running" and before.status in _STREAM_ALARMS:
            log.info("Samples are coming again.")
        self.heartbeat = asdict(status) | {
            "sample": max(session.engine.samples - 1, 0) if session else 0,
            "lsl_published": now_s,
            **self._sockets,
            "last_seq": {t: seq for t, seq in self._publisher.last_seq.items() if t != "health"},
        }
        self.published.append(self._publisher.send("health", self.heartbeat))

    def _alarms(self, status: Status) -> tuple[str, ...]:
        alarms, session = [_STREAM_ALARMS.get(status.status), self.trouble], self.session
        armed = status.armed and status.status != "ended"
        alarms += [self.doubt, *self._deliveries.alarms(status.stimulators, armed=armed)]
        if session:
            alarms += [session.recorder.alarm, session.timing.alarm]
            if status.signal_s > 10:
                alarms += [
                    f'There is no marker stream "{name}".' for name in session.markers.missing
                ]
        return tuple(alarm for alarm in alarms if alarm)
