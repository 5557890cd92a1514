"""How a run is doing: for its own terminal, and as heartbeats."""

import logging
import math
from dataclasses import asdict, dataclass, field
from typing import Any

from rtspindle.bus.publisher import Publisher
from rtspindle.bus.wire import DeliveryCounts, StreamStatus, Volume
from rtspindle.config.protocol import Protocol
from rtspindle.messages import FlagName, StageName, StateName

_HEARTBEAT_S = 0.5

log = logging.getLogger("rtspindle")


@dataclass(frozen=True)
class Status:
    """The fields of a heartbeat."""

    status: StreamStatus = "waiting"
    stream: str | None = None
    signal_s: float = 0
    state: StateName = "warmup"
    stage: StageName = "unknown"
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
    volume: Volume | None = None
    delivery: DeliveryCounts | None = None


def volume_of(protocol: Protocol) -> Volume:
    """How far the ramp has come is left out, since that would count the active trains."""
    level, highest = protocol.level, protocol.highest_level
    threshold = None if level.start_db is None else level.threshold
    return Volume(
        start=min(level.after(0), highest),
        highest=highest,
        ceiling=level.ceiling,
        masking=protocol.masking_level,
        start_db=level.start_db,
        highest_db=20 * math.log10(highest / threshold) if threshold else None,
        rises=bool(level.step or level.step_db),
    )


class Heart:
    """Sends the heartbeats, and logs each alarm as it is raised."""

    def __init__(self, status: Status, publisher: Publisher, sockets: dict[str, str]) -> None:
        self.status, self._publisher, self._sockets = status, publisher, sockets
        self._next_s = 0.0
        self.last: dict[str, Any] = {}
        """The last heartbeat."""

    def is_due(self, now_s: float) -> bool:
        return now_s >= self._next_s

    def beat(self, status: Status, sample: int, now_s: float) -> tuple[str, bytes]:
        """Return what was published."""
        before, self.status, self._next_s = self.status, status, now_s + _HEARTBEAT_S
        for alarm in status.alarms:
            if alarm not in before.alarms:
                log.warning(alarm)
        if status.status == "running" and before.status in ("stalled", "lost"):
            log.info("Samples are coming again.")
        last_seq = {t: seq for t, seq in self._publisher.last_seq.items() if t != "health"}
        self.last = asdict(status) | {"sample": sample, "lsl_published": now_s}
        self.last |= {**self._sockets, "last_seq": last_seq}
        return self._publisher.send("health", self.last)
