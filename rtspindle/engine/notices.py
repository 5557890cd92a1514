"""Turn the kernel's notices into messages."""

import math
from typing import Any, TypeAlias, get_args

from rtspindle.detectors.clock import State
from rtspindle.detectors.health import Flag
from rtspindle.detectors.outbox import Outcome, Topic
from rtspindle.engine.machine import Machine
from rtspindle.messages import Cue, Event, FlagChange, StateChange, TrialType

Notice: TypeAlias = Event | StateChange | FlagChange | Cue

STATES: list[Any] = [state.name.lower() for state in State]

_TOPICS: list[Any] = [topic.name.lower() for topic in Topic]
_FLAGS: list[Any] = [flag.name.lower() for flag in Flag]
_OUTCOMES: list[Any] = [outcome.name.lower() for outcome in Outcome]
_TRIAL_TYPES: tuple[TrialType, ...] = get_args(TrialType)


class Collector:
    def __init__(self, machine: Machine) -> None:
        self._names, self._rate_hz = machine.names, float(machine.core.clock.rate_hz)
        self._notices: Any = machine.core.outbox.notices
        self._fast_from_hz = [
            getattr(getattr(machine.config, kind), "fast_from_hz", None) for kind in _TRIAL_TYPES
        ]
        self.posted = machine.cores["outbox"]["count"]  # type: ignore[call-overload]
        """A plain view of the outbox's count, for every block to read: a record's field is slow."""

    def collect(self) -> list[Notice]:
        notices = self._notices[: self.posted[0]].tolist()
        self.posted[0] = 0
        return [self._message(*notice) for notice in notices]

    def _message(
        self,
        topic: int,
        sample: int,
        channel: int,
        code: int,
        state: int,
        serial: int,
        trigger_s: float,
        finding: tuple[float, ...],
    ) -> Notice:
        now_s, name = sample / self._rate_hz, self._names[channel]
        if topic == Topic.STATE:
            return StateChange(sample, now_s, STATES[state])
        if topic == Topic.FLAG:
            return FlagChange(sample, now_s, name, _FLAGS[code])
        if topic > Topic.FLAG:
            return Cue(sample, _TOPICS[topic], finding[0])
        trial_type, rejected = _TRIAL_TYPES[topic], code > Outcome.CONFIRMED
        onset_s, end_s, *measured = finding
        peak_s, hz, amplitude_uv, chirp, evidence = map(_known, measured)
        subtype, falling, rising = None, None, None
        if hz and (fast_from_hz := self._fast_from_hz[topic]):
            subtype = "fast" if hz >= fast_from_hz else "slow"
        if topic == Topic.DOWNSTATE and amplitude_uv and peak_s and onset_s < peak_s < end_s:
            falling, rising = amplitude_uv / (peak_s - onset_s), amplitude_uv / (end_s - peak_s)
        return Event(
            sample=sample,
            id=f"{trial_type}:{name}:{serial}",
            trial_type=trial_type,
            channel=name,
            status="rejected" if rejected else _OUTCOMES[code],
            reason=_OUTCOMES[code] if rejected else None,
            state=STATES[state],
            onset=onset_s,
            duration=end_s - onset_s,
            trigger=_known(trigger_s),
            decided=now_s,
            peak=peak_s,
            frequency_hz=hz,
            amplitude_uv=amplitude_uv,
            chirp_hz_per_s=chirp,
            subtype=subtype,
            evidence=evidence,
            falling_uv_per_s=falling,
            rising_uv_per_s=rising,
        )


def _known(value: float) -> float | None:
    return None if math.isnan(value) else value
