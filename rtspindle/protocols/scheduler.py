"""From cues to pulses. One train runs at a time, and each pulse is decided as late as can be."""

import math
from dataclasses import replace
from typing import Literal, NamedTuple

from rtspindle.config import Config
from rtspindle.config.rule import Rule
from rtspindle.config.stimuli import NamedStimulus
from rtspindle.errors import UserError
from rtspindle.messages import REQUESTED, Cue, Event, Notice, Stimulus
from rtspindle.protocols.conditions import block_number, draw, turn_at
from rtspindle.protocols.context import Context
from rtspindle.protocols.guard import Guard
from rtspindle.protocols.playlist import Playlist
from rtspindle.protocols.train import NO_TRAIN, Train

USUAL_TROUGH_TO_PEAK_S = 0.5

_PHASE_WITHIN_S = 0.5  # how long after an event's trigger its phase may come round
_SAME_SPINDLE_S = 0.25  # a trigger this soon after a spindle's end still belongs to it
_SLACK_S = 1e-9


class _Waiting(NamedTuple):
    """An event whose phase has yet to come round."""

    event: Event
    rule: Rule


class Scheduler:
    """The protocol's channels must be given by their names in the montage."""

    def __init__(self, config: Config, rate_hz: float) -> None:
        assert config.protocol
        self.wanted, self._config, self._rate_hz = config.protocol, config, rate_hz
        self._channels, self._lead_s = config.protocol.channels, config.decision_lead_s
        self._rules, self._context = config.protocol.rules, Context()
        self.guard = Guard(self.wanted, config.spikes.hold_s)
        self._playlist = Playlist(config)
        self._train: Train | None = None
        self._awaiting_phase: _Waiting | None = None
        self._last_trigger_s = -math.inf
        self._numbered = self._ramped = self._lead_from = 0
        self.is_behind = False
        """Whether a pulse that is decided now would leave too late."""
        self.last_train = NO_TRAIN
        """The last train that was scheduled, less what was called off."""

    def set_lead(self, decision_lead_s: float, sample: int) -> None:
        self._lead_s, self._lead_from = decision_lead_s, sample

    @property
    def next_due(self) -> float:
        """The sample at which a pulse must be decided, or an event is given up on."""
        if self._train:
            due = (self._train.pulse_onset_s - self._lead_s) * self._rate_hz
            return max(math.floor(due + 1e-6), self._lead_from)
        if self._awaiting_phase:
            return self._awaiting_phase.event.sample + round(_PHASE_WITHIN_S * self._rate_hz)
        return math.inf

    def take(self, message: Notice) -> list[Stimulus]:
        if isinstance(message, Event):
            return self._take_event(message) if message.channel in self._channels else []
        if isinstance(message, Cue) and message.kind in ("phase", "trough"):
            return self._take_wave(message)
        self.guard.observe(message)
        if self.guard.state != "nrem" or not self.wanted.allows(self.guard.stage):
            self._ramped = 0
        return self.recheck(message.sample)

    def request(self, sample: int, next_sample: int, name: str | None) -> list[Stimulus]:
        """A cue from outside, between two samples. Its train starts as soon as one can."""
        stimulus = None if name is None else self._playlist.named(name)
        if stimulus and name not in self.wanted.nameable:
            raise UserError("This run is blinded to its uncued stimuli. Ask without a name.")
        onset_s = next_sample / self._rate_hz + self._lead_s
        train = self._new_train(self._rule_at(sample), onset_s, None)
        return self._consider(sample, replace(train, cue_id=REQUESTED), None, stimulus)

    def recheck(self, sample: int) -> list[Stimulus]:
        """Call off what is under way, if something now forbids it."""
        if self._train:
            channel = self._train.channel
        elif self._awaiting_phase:
            channel = self._awaiting_phase.event.channel
        else:
            return []
        reason = self._forbidden(sample, channel)
        return self.call_off(sample, reason) if reason else []

    def call_off(self, sample: int, reason: str) -> list[Stimulus]:
        train, waiting = self._train, self._awaiting_phase
        self._train = self._awaiting_phase = None
        if waiting:
            unborn = self._new_train(waiting.rule, sample / self._rate_hz, waiting.event)
            return [self._stimulus(unborn, sample, reason)]
        if not train:
            return []
        self.last_train = train.span(train.pulse - 1) if train.has_begun else NO_TRAIN
        pulses = range(train.pulse, train.rule.train.pulses + 1)
        return [self._stimulus(replace(train, pulse=pulse), sample, reason) for pulse in pulses]

    def fire(self, sample: int) -> list[Stimulus]:
        """Call at `next_due`."""
        if not (train := self._train):
            return self.call_off(sample, "no_phase")
        if not self.is_behind:
            self.guard.count(train)
            if not train.has_begun and train.stimulus:
                self._playlist.count(train.stimulus.name, is_sham=train.is_sham)
            if not train.has_begun and not train.is_sham:
                self._ramped += 1
            train = replace(train, has_begun=True)
        last = train.pulse == train.rule.train.pulses
        self._train = None if last else replace(train, pulse=train.pulse + 1)
        return [self._stimulus(train, sample, "held" if self.is_behind else None)]

    def _take_wave(self, cue: Cue) -> list[Stimulus]:
        rule, event = self._rules[cue.rule], None
        if self._awaiting_phase and self._awaiting_phase.rule is rule:
            event, self._awaiting_phase = self._awaiting_phase.event, None
        elif rule.event or rule is not self._rule_at(cue.sample):
            return []
        onset_s = cue.time_s + self._delay_s(rule)
        if cue.kind == "trough" and not rule.delay_s:  # it has passed, so go at once
            onset_s = cue.sample / self._rate_hz + self._lead_s
        return self._consider(cue.sample, self._new_train(rule, onset_s, event), event)

    def _take_event(self, event: Event) -> list[Stimulus]:
        self._context.observe(event)
        if event.status == "trigger" and event.trial_type == "spindle":
            self._last_trigger_s = event.decided
        reason, rule = self._undoes_waiting(event), self._rule_at(event.sample)
        called_off = self.call_off(event.sample, reason) if reason else []
        awaited = "confirmed" if rule.cue == "spindle_end" else "trigger"
        if (event.trial_type, event.status) != (rule.event, awaited):
            return called_off
        if rule.phase_deg is not None and not (self._train or self._awaiting_phase):
            self._awaiting_phase = _Waiting(event, rule)
            return called_off + self.recheck(event.sample)
        if rule.cue == "spindle_end":
            onset_s = event.onset + event.duration + self._delay_s(rule)
        else:
            onset_s = event.decided + max(self._delay_s(rule), self._lead_s)
        train = self._new_train(rule, onset_s, event)
        return called_off + self._consider(event.sample, train, event)

    def _undoes_waiting(self, event: Event) -> str | None:
        """Why an event calls off the train whose first pulse has yet to go out, if it does."""
        if self._awaiting_phase:
            cue, rule = self._awaiting_phase
            cue_id, channel = cue.id, cue.channel
        elif self._train and not self._train.has_begun:
            rule = self._train.rule
            cue_id, channel = self._train.cue_id or "", self._train.channel or ""
        else:
            return None
        if event.status == "rejected" and event.id == cue_id and event.reason != "merged":
            return "retracted"
        if event.status != "trigger" or event.trial_type != "spindle":
            return None
        if rule.cue == "spindle_end" and cue_id != REQUESTED:
            return "next_spindle"
        # On another channel, it may be the very spindle that gave the cue.
        is_own = rule.cue == "spindle" and cue_id != REQUESTED and event.channel != channel
        return "after_spindle" if rule.after_spindle_s is not None and not is_own else None

    def _consider(
        self, sample: int, cued: Train, event: Event | None, stimulus: NamedStimulus | None = None
    ) -> list[Stimulus]:
        """A cue calls for a train. It is scheduled, or else its first pulse is withheld."""
        wanted, seed = self.wanted, self._config.seed
        condition, delay_s = draw(wanted.conditions, seed, self.guard.trains)
        train = replace(cued, condition=condition, steps=self._ramped)
        if block_number(wanted, seed, cued.onset_s) % 2:
            train = replace(train, condition="off_block")
        train = replace(train, stimulus=stimulus or self._playlist.next(is_sham=train.is_sham))
        delayed = replace(train, onset_s=cued.onset_s + delay_s)
        # Limits are held against the undelayed onset too, so that a control gets no extra cues.
        reason = (
            self._forbidden(sample, train.channel)
            or self._unfit(sample, train, event)
            or self.guard.forbids_train(train)
            or self.guard.forbids_train(delayed)
            or self._crosses_blocks(sample, train, delayed)
        )
        if reason:
            return [self._stimulus(replace(cued, stimulus=stimulus), sample, reason)]
        scheduled = train if train.condition == "off_block" else delayed
        self._train = replace(scheduled, level=wanted.level.after(self._ramped))
        self.last_train = scheduled.span()
        return []

    def _unfit(self, sample: int, train: Train, event: Event | None) -> str | None:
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
        if train.rule.cue == "spindle_end" and self._last_trigger_s > end_s + _SAME_SPINDLE_S:
            return "next_spindle"
        if train.onset_s < now_s + self._lead_s - _SLACK_S:
            return "too_late"
        if train.stimulus and train.stimulus.name in self._playlist.uncued:
            return "uncued"
        return self._context.objection(train.rule, train.onset_s, event)

    def _crosses_blocks(self, sample: int, train: Train, delayed: Train) -> str | None:
        wanted, seed, end_s = self.wanted, self._config.seed, delayed.span().until_s
        turn = turn_at(wanted, seed, sample / self._rate_hz)
        is_within = (
            block_number(wanted, seed, train.onset_s) == block_number(wanted, seed, end_s)
            and turn == turn_at(wanted, seed, end_s)
            and self._rules[turn.rule] is train.rule
        )
        return None if is_within else "block_edge"

    def _forbidden(self, sample: int, channel: str | None) -> str | None:
        return self.guard.forbids_now(
            sample / self._rate_hz, [channel] if channel else self._channels
        )

    def _rule_at(self, sample: int) -> Rule:
        return self._rules[turn_at(self.wanted, self._config.seed, sample / self._rate_hz).rule]

    def _new_train(self, rule: Rule, onset_s: float, event: Event | None) -> Train:
        self._numbered += 1
        alone = self._channels[0] if len(self._channels) == 1 else None
        channel, cue_id = (event.channel, event.id) if event else (alone, None)
        return Train(self._numbered, rule, onset_s, channel, cue_id)

    def _stimulus(self, train: Train, sample: int, reason: str | None) -> Stimulus:
        # The volume may have been lowered since the train was scheduled.
        most = min(self.wanted.level.after(train.steps), self.wanted.highest_level)
        status: Literal["active", "sham"] = "sham" if train.is_sham else "active"
        return Stimulus(
            sample=sample,
            id=f"{train.number}:{train.pulse}",
            onset=train.pulse_onset_s,
            duration=train.duration_s,
            trial_type=train.rule.name,
            pulse=train.pulse,
            status="withheld" if reason else status,
            reason=reason,
            decided=sample / self._rate_hz,
            condition=train.condition,
            level=0.0 if reason or train.is_sham else min(train.level, most),
            channel=train.channel,
            cue_id=train.cue_id,
            stimulus=train.stimulus.name if train.stimulus else None,
        )

    def _delay_s(self, rule: Rule) -> float:
        if rule.delay_s != "trough_to_peak":
            return rule.delay_s
        known = (self._config.calibration.channels.get(name) for name in self._channels)
        delays_s = [each.trough_to_peak_s for each in known if each and each.trough_to_peak_s]
        return sum(delays_s) / len(delays_s) if delays_s else USUAL_TROUGH_TO_PEAK_S
