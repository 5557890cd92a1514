"""From cues to pulses. One train runs at a time, and each pulse is decided as late as can be."""

import math
from dataclasses import dataclass, replace

from rtspindle.config import Config
from rtspindle.messages import Cue, Event, Notice, Stimulus
from rtspindle.protocols.conditions import block_number, draw
from rtspindle.protocols.guard import Guard

USUAL_TROUGH_TO_PEAK_S = 0.5
NO_TRAIN = (math.inf, math.inf)

_PHASE_WITHIN_S = 0.5  # how long after an event's trigger its phase may come round
_SAME_SPINDLE_S = 0.25  # a trigger this soon after a spindle's end still belongs to it
_SLACK_S = 1e-9


@dataclass(frozen=True)
class _Train:
    """`onset_s` is the first pulse's, and `pulse` the next to be decided."""

    number: int
    onset_s: float
    channel: str | None
    cue_id: str | None
    condition: str | None = None
    level: float | None = None
    steps: int = 0  # by which its level has been ramped up
    pulse: int = 1
    has_begun: bool = False
    """Whether any of its pulses has gone out."""

    @property
    def is_sham(self) -> bool:
        return self.condition in ("sham", "off_block")


class Scheduler:
    """The protocol's channels must be given by their names in the montage."""

    def __init__(self, config: Config, rate_hz: float) -> None:
        assert config.protocol
        self.wanted, self._config, self._rate_hz = config.protocol, config, rate_hz
        self._channels, self._lead_s = config.protocol.channels, config.decision_lead_s
        self.guard = Guard(self.wanted, config.spikes.hold_s)
        self._train: _Train | None = None
        self._awaiting_phase: Event | None = None
        self._last_trigger_s = -math.inf
        self._numbered = self._ramped = 0
        self._delay_s, self._lead_from = self._settle_delay_s(), 0
        self.is_behind = False
        """Whether a pulse that is decided now would leave too late."""
        self.last_train_s = NO_TRAIN
        """The start and end of the last train that was scheduled, less what was called off."""

    def set_lead(self, decision_lead_s: float, sample: int) -> None:
        self._lead_s, self._lead_from = decision_lead_s, sample

    @property
    def next_due(self) -> float:
        """The sample at which a pulse must be decided, or an event is given up on."""
        if self._train:
            due = (self._pulse_onset_s(self._train) - self._lead_s) * self._rate_hz
            return max(math.floor(due + 1e-6), self._lead_from)
        if self._awaiting_phase:
            return self._awaiting_phase.sample + round(_PHASE_WITHIN_S * self._rate_hz)
        return math.inf

    def take(self, message: Notice) -> list[Stimulus]:
        if isinstance(message, Event):
            own = message.trial_type == self.wanted.event and message.channel in self._channels
            return self._take_event(message) if own else []
        if isinstance(message, Cue) and message.kind in ("phase", "trough"):
            event, self._awaiting_phase = self._awaiting_phase, None
            if self.wanted.event and not event:
                return []
            onset_s = message.time_s + self._delay_s
            if message.kind == "trough" and not self._delay_s:  # it has passed, so go at once
                onset_s = message.sample / self._rate_hz + self._lead_s
            return self._consider(message.sample, onset_s, event)
        self.guard.observe(message)
        if self.guard.state != "nrem" or not self.wanted.allows(self.guard.stage):
            self._ramped = 0
        return self.recheck(message.sample)

    def recheck(self, sample: int) -> list[Stimulus]:
        """Call off what is under way, if something now forbids it."""
        under_way = self._train or self._awaiting_phase
        reason = under_way and self._forbidden(sample, under_way.channel)
        return self.call_off(sample, reason) if reason else []

    def call_off(self, sample: int, reason: str) -> list[Stimulus]:
        train, event = self._train, self._awaiting_phase
        self._train = self._awaiting_phase = None
        if train:
            rules = self.wanted.train
            end_s = self._pulse_onset_s(train) - rules.interval_s + rules.duration_s
            self.last_train_s = (train.onset_s, end_s) if train.has_begun else NO_TRAIN
        if event:
            return self._withhold(self._new_train(sample / self._rate_hz, event), sample, reason, 1)
        return self._withhold(train, sample, reason, self.wanted.train.pulses) if train else []

    def fire(self, sample: int) -> list[Stimulus]:
        """Call at `next_due`."""
        if not (train := self._train):
            return self.call_off(sample, "no_phase")
        if not self.is_behind:
            self.guard.count(self._pulse_onset_s(train), starts_train=not train.has_begun)
            self._ramped += not train.has_begun and not train.is_sham
            train = replace(train, has_begun=True)
        last = train.pulse == self.wanted.train.pulses
        self._train = None if last else replace(train, pulse=train.pulse + 1)
        return [self._stimulus(train, sample, "held" if self.is_behind else None)]

    def _take_event(self, event: Event) -> list[Stimulus]:
        if self.wanted.cue == "spindle_end":
            if event.status == "trigger":
                self._last_trigger_s = event.decided
                waiting = self._waiting_cue_id()
                return self.call_off(event.sample, "next_spindle") if waiting else []
            if event.status == "confirmed":
                return self._consider(
                    event.sample, event.onset + event.duration + self._delay_s, event
                )
        elif event.status == "trigger":
            if self.wanted.phase_deg is not None and not (self._train or self._awaiting_phase):
                self._awaiting_phase = event
                return self.recheck(event.sample)
            return self._consider(
                event.sample, event.decided + max(self._delay_s, self._lead_s), event
            )
        elif event.status == "rejected" and event.id == self._waiting_cue_id():
            return [] if event.reason == "merged" else self.call_off(event.sample, "retracted")
        return []

    def _waiting_cue_id(self) -> str | None:
        """The event for which a first pulse has yet to go out."""
        if self._awaiting_phase:
            return self._awaiting_phase.id
        return self._train.cue_id if self._train and not self._train.has_begun else None

    def _consider(self, sample: int, onset_s: float, event: Event | None) -> list[Stimulus]:
        """A cue calls for a train that starts at `onset_s`."""
        wanted, seed, train = self.wanted, self._config.seed, self._new_train(onset_s, event)
        condition, delay_s = draw(wanted.conditions, seed, self.guard.trains)
        # Limits are held against the undelayed onset too, so that a control gets no extra cues.
        reason = self._forbidden(sample, train.channel) or self._unfit(sample, onset_s, event)
        reason = reason or self.guard.forbids_train(onset_s)
        reason = reason or self.guard.forbids_train(onset_s + delay_s)
        block = block_number(wanted, seed, onset_s)
        if block != block_number(wanted, seed, onset_s + delay_s + wanted.train.length_s):
            reason = reason or "block_edge"
        if reason:
            return self._withhold(train, sample, reason, 1)
        if block % 2:
            condition, delay_s = "off_block", 0
        level = wanted.level.start + self._ramped * wanted.level.step
        self._train = replace(
            train, onset_s=onset_s + delay_s, condition=condition, level=level, steps=self._ramped
        )
        self.last_train_s = onset_s + delay_s, onset_s + delay_s + wanted.train.length_s
        return []

    def _unfit(self, sample: int, onset_s: float, event: Event | None) -> str | None:
        """What is wrong with the cue itself."""
        now_s = sample / self._rate_hz
        start_s, end_s = (event.onset, event.onset + event.duration) if event else (now_s, now_s)
        if self._train or self._awaiting_phase:
            return "refractory"
        if self.guard.blanks(start_s, end_s):
            return "blanking"
        if (
            event
            and event.status == "trigger"
            and event.duration > self._config.budget.detection_s(event.trial_type)
        ):
            return "late"
        if self._last_trigger_s > end_s + _SAME_SPINDLE_S:
            return "next_spindle"
        return "too_late" if onset_s < now_s + self._lead_s - _SLACK_S else None

    def _forbidden(self, sample: int, channel: str | None) -> str | None:
        return self.guard.forbids_now(
            sample / self._rate_hz, [channel] if channel else self._channels
        )

    def _new_train(self, onset_s: float, event: Event | None) -> _Train:
        self._numbered += 1
        alone = self._channels[0] if len(self._channels) == 1 else None
        return _Train(
            self._numbered, onset_s, event.channel if event else alone, event.id if event else None
        )

    def _withhold(self, train: _Train, sample: int, reason: str, last_pulse: int) -> list[Stimulus]:
        pulses = range(train.pulse, last_pulse + 1)
        return [self._stimulus(replace(train, pulse=pulse), sample, reason) for pulse in pulses]

    def _stimulus(self, train: _Train, sample: int, reason: str | None) -> Stimulus:
        is_sham = train.is_sham
        volume = self.wanted.level  # which may have been lowered since the train was scheduled
        most = min(volume.start + train.steps * volume.step, volume.ceiling)
        level = 0.0 if reason or is_sham else min(train.level or 0, most)
        return Stimulus(
            sample=sample,
            id=f"{train.number}:{train.pulse}",
            onset=self._pulse_onset_s(train),
            duration=self.wanted.train.duration_s,
            trial_type=self.wanted.name,
            pulse=train.pulse,
            status="withheld" if reason else "sham" if is_sham else "active",
            reason=reason,
            decided=sample / self._rate_hz,
            condition=train.condition,
            level=level,
            channel=train.channel,
            cue_id=train.cue_id,
        )

    def _pulse_onset_s(self, train: _Train) -> float:
        return train.onset_s + (train.pulse - 1) * self.wanted.train.interval_s

    def _settle_delay_s(self) -> float:
        if self.wanted.delay_s != "trough_to_peak":
            return self.wanted.delay_s
        known = (self._config.calibration.channels.get(name) for name in self._channels)
        delays_s = [each.trough_to_peak_s for each in known if each and each.trough_to_peak_s]
        return sum(delays_s) / len(delays_s) if delays_s else USUAL_TROUGH_TO_PEAK_S
