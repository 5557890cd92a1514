"""The engine: a pure function of its configuration, its samples and its commands."""

import math
from collections.abc import Sequence
from typing import Any, get_args

import numpy as np
from numpy.typing import ArrayLike

from rtspindle.config import Config
from rtspindle.detectors.clock import State
from rtspindle.detectors.health import Flag
from rtspindle.detectors.outbox import MAX_CHANNELS, Outcome, Topic
from rtspindle.engine.kernel import compile_engine
from rtspindle.engine.machine import Machine
from rtspindle.engine.montage import resolve_montage
from rtspindle.engine.summary import summarise_channel
from rtspindle.errors import UserError, listing
from rtspindle.messages import (
    ChannelSummary,
    Command,
    Event,
    FlagChange,
    Gap,
    Message,
    StateChange,
    StateName,
    TrialType,
)

_STATES: list[Any] = [state.name.lower() for state in State]
_FLAGS: list[Any] = [flag.name.lower() for flag in Flag]
_OUTCOMES: list[Any] = [outcome.name.lower() for outcome in Outcome]
_TRIAL_TYPES: tuple[TrialType, ...] = get_args(TrialType)


class Engine:
    """Finds events in blocks of samples. How the samples are cut into blocks changes nothing.

    `labels` name the columns of the blocks, and `source` names their origin in error messages.
    """

    def __init__(
        self, config: Config, rate_hz: float, labels: Sequence[str], source: str = "The signal"
    ) -> None:
        self.config, self.rate_hz, self.labels = config, float(rate_hz), tuple(labels)
        if len(set(labels)) < len(labels):
            raise UserError(f"{source} has the same label twice. Each column needs its own.")
        montage = resolve_montage(config.montage, self.labels, source)
        if max(len(montage.labels), len(montage.brain) + len(montage.emg)) > MAX_CHANNELS:
            raise UserError(f"At most {MAX_CHANNELS} channels can be used. Pick with --channels.")
        self._machine = Machine(config, self.rate_hz, self.labels, montage)
        self._clock, self._outbox = self._machine.core.clock, self._machine.core.outbox
        # A plain view of the count, which is read after every block: a record's field is slow.
        self._posted = self._machine.cores["outbox"]["count"]  # type: ignore[call-overload]
        self._missing = 0
        self._finished = False

        self.channels = tuple(channel.name for channel in montage.brain)
        """The names of the channels that are detected on."""
        self.emg_channels = tuple(channel.name for channel in montage.emg)
        self.notes = tuple(self._machine.notes)
        """What the rate or the montage could not support, and anything else that is unusual."""
        self.samples = 0
        """How many samples have passed, gaps included."""

    @property
    def state(self) -> StateName:
        """The gate's state."""
        state: StateName = _STATES[self._clock.state]
        return state

    def process(self, block: ArrayLike) -> list[Message]:
        """Take samples in µV, shaped (samples, labels), and return what they decide."""
        samples = np.ascontiguousarray(block, np.float32)
        if samples.ndim != 2 or samples.shape[1] != len(self.labels):
            samples = self._as_columns(samples)
        if self._finished:
            raise UserError("This engine has finished. Make a new one for more samples.")
        messages = self._pass_gap() if self._missing and len(samples) else []
        advance = compile_engine()
        while len(samples):
            taken = advance(self._machine.cores, self._machine.tiles, samples)
            self.samples += taken
            if self._posted[0]:
                messages += self._collect()
            if taken == len(samples):
                break
            samples = samples[taken:]
        return messages

    def command(self, command: Command) -> None:
        """Apply a command between two samples. What follows from it comes with the next block."""
        if isinstance(command, Gap):
            if command.samples < 0:
                raise UserError(f"A gap cannot be {command.samples} samples long.")
            self._missing += command.samples if self.samples else 0
        else:
            self._machine.core.gate.scored_nrem = command.nrem

    def finish(self) -> list[Message]:
        """End the recording: open triggers are rejected as truncated."""
        self._finished = True
        return self._reject_open(Outcome.TRUNCATED)

    def describe(self) -> str:
        """What runs on what, in a sentence or two."""
        config, emg = (
            self.config,
            f" EMG: {listing(self.emg_channels)}." if self.emg_channels else "",
        )
        return (
            f"Preset {config.preset} ({config.species}), profile {config.profile}, "
            f"at {self.rate_hz:g} Hz on: {listing(self.channels)}.{emg}"
        )

    def trigger_delay_s(self, trial_type: str) -> float:
        """The delay of the filters behind a trigger, which no budget can be less than."""
        core, topic = self._machine.core, Topic[trial_type.upper()]
        return float((core.downstate if topic == Topic.DOWNSTATE else core.bursts[topic]).delay_s)

    def summary(self) -> list[ChannelSummary]:
        """What has been learned of each channel so far."""
        return [summarise_channel(self._machine, index) for index in range(len(self.channels))]

    def _as_columns(self, samples: Any) -> Any:
        if samples.ndim == 1 and (len(self.labels) == 1 or not len(samples)):
            return samples.reshape(-1, len(self.labels))
        raise UserError(
            f"A block must be shaped (samples, {len(self.labels)}), not {samples.shape}."
        )

    def _pass_gap(self) -> list[Message]:
        """Filters go on from where they stood, and nothing counts until they have settled."""
        core, clock = self._machine.core, self._clock
        messages = self._reject_open(Outcome.GAP)
        messages.append(StateChange(self.samples - 1, self.samples / self.rate_hz, "gap"))
        self.samples += self._missing
        resumed_s = self.samples / self.rate_hz
        if self._missing > core.gate.stable_s * self.rate_hz:
            core.gate.calm_from_s = resumed_s
        clock.sample, clock.state, self._missing = self.samples, State.WARMUP, 0
        clock.settled_s = resumed_s + core.health.recovery_s
        for index in range(core.front.count):
            core.front.inputs[index].joined = False
        return [*messages, StateChange(self.samples, resumed_s, "warmup")]

    def _reject_open(self, reason: Outcome) -> list[Message]:
        self._clock.sample = self.samples - 1
        self._machine.retract_all(reason)
        return self._collect()

    def _collect(self) -> list[Message]:
        notices: Any = self._outbox.notices[: self._posted[0]]
        self._posted[0] = 0
        return [self._message(*notice) for notice in notices.tolist()]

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
    ) -> Message:
        now_s, name = sample / self.rate_hz, self._machine.names[channel]
        if topic == Topic.STATE:
            return StateChange(sample, now_s, _STATES[state])
        if topic == Topic.FLAG:
            return FlagChange(sample, now_s, name, _FLAGS[code])
        trial_type, rejected = _TRIAL_TYPES[topic], code > Outcome.CONFIRMED
        onset_s, end_s, *measured = finding
        peak_s, frequency_hz, amplitude_uv, chirp, evidence = (_known(value) for value in measured)
        return Event(
            sample=sample,
            id=f"{trial_type}:{name}:{serial}",
            trial_type=trial_type,
            channel=name,
            status="rejected" if rejected else _OUTCOMES[code],
            reason=_OUTCOMES[code] if rejected else None,
            state=_STATES[state],
            onset=onset_s,
            duration=end_s - onset_s,
            trigger=_known(trigger_s),
            decided=now_s,
            peak=peak_s,
            frequency_hz=frequency_hz,
            amplitude_uv=amplitude_uv,
            chirp_hz_per_s=chirp,
            evidence=evidence,
            subtype=self._subtype(trial_type, frequency_hz),
        )

    def _subtype(self, trial_type: TrialType, frequency_hz: float | None) -> str | None:
        fast_from_hz = getattr(getattr(self.config, trial_type), "fast_from_hz", None)
        if fast_from_hz is None or frequency_hz is None:
            return None
        return "fast" if frequency_hz >= fast_from_hz else "slow"


def _known(value: float) -> float | None:
    return None if math.isnan(value) else value
