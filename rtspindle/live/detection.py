"""Take blocks through the engine, and publish what it says while that is still of use."""

import math
from collections import Counter
from collections.abc import Callable, Iterable
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

from rtspindle.bus import is_volume
from rtspindle.config import Config
from rtspindle.config.load import amend
from rtspindle.engine import Engine, repeat_command
from rtspindle.files.recording import Piece
from rtspindle.live.intake import Block
from rtspindle.live.latency import Accountant, filter_warnings
from rtspindle.live.lead import FIRST_GUESS_S, LeadMeter, is_worth_changing
from rtspindle.messages import (
    Change,
    Command,
    Event,
    FlagChange,
    FlagName,
    Gap,
    Hold,
    Lead,
    Message,
    Receipt,
    Stimulus,
)
from rtspindle.sources.channels import (
    name_channels,
    scales_uv,
    to_microvolts,
    unless_ones,
    unused_settings,
)
from rtspindle.sources.header import StreamHeader
from rtspindle.sources.types import with_declared_types


class Audience(Protocol):
    """Where a detection's results go."""

    def publish(self, topic: str, content: dict[str, Any], message: Message) -> None: ...

    def keep(self, messages: list[Message]) -> None:
        """All that the engine has said, once the urgent part has been published."""

    def keep_command(self, command: Command, position: int) -> None:
        """`position` counts the samples before it, without their gaps."""


class Detection:
    """It has no thread, socket or file of its own, and takes its time from `clock`."""

    def __init__(
        self, config: Config, header: StreamHeader, clock: Callable[[], float], audience: Audience
    ) -> None:
        labels = name_channels(header.channels, config.hardware)
        channels = dict(zip(labels, header.channels, strict=True))
        config = with_declared_types(config, channels)
        self._config, self._clock, self._audience = config, clock, audience
        self.notes: list[str] = []
        self.engine = Engine(config, header.rate_hz, labels, f'The stream "{header.name}"')
        scales = scales_uv(channels, config.hardware, self.notes)
        self.scales_uv, self._scales = dict(zip(labels, scales, strict=True)), unless_ones(scales)
        self.notes += unused_settings(header.channels, config)
        self.notes += [*self.engine.notes, *filter_warnings(config, self.engine)]
        self.accountant, self._meter = Accountant(config, header.rate_hz, clock), LeadMeter()
        self._received, self._is_held = 0, False
        self.protocol = config.protocol
        """With the volume as it is now."""
        self._measured_s: float | None = None
        self.flags: dict[str, FlagName] = {}
        self.counts: Counter[str] = Counter()
        """Of pulses, and of confirmed events by kind."""
        self.outputs_need_s = 0.0
        """How long before it is due the slowest stimulus client must have a pulse."""

    @property
    def lead_s(self) -> float:
        hardware = self._config.hardware
        if hardware.lead_s is not None:
            return hardware.lead_s
        return self._measured_s or hardware.usual_lead_s or FIRST_GUESS_S

    def begin(self) -> None:
        """Call before the first live block."""
        if self._measured_s is None:
            self.command(Lead(self.lead_s))

    def catch_up(self, piece: Piece, note: Callable[[str], None]) -> list[Message]:
        """Go through some of an earlier recording. Nothing is published."""
        if isinstance(piece, np.ndarray):
            self._received += len(piece)
            messages = self.engine.process(to_microvolts(piece, self._scales))
        else:
            messages = repeat_command(self.engine, piece, note)
            self._remember(piece)
        self._count(messages)
        return messages

    def command(self, command: Command) -> list[Message]:
        """Apply a command before the next sample, and record it. A bad one raises `UserError`."""
        messages = self.engine.command(command)
        self._audience.keep_command(command, self._received)
        self._remember(command)
        self._announce(messages)
        return messages

    def lowers_volume(self, change: Change) -> bool:
        level = self.protocol.level if self.protocol else ()
        now = {f"protocol.level.{key}": value for key, value in level if value is not None}
        return change.key in now and change.value <= now[change.key]

    def take(self, block: Block, *, may_stimulate: bool = True) -> None:
        self.accountant.follow(block)
        if block.missing:  # the recorder has noted it already
            self.engine.command(Gap(block.missing))
        if not self._config.protocol:
            self._detect(block.samples)
        else:
            stale = self._stale(block) if may_stimulate else len(block.samples)
            for is_held, part in ((True, block.samples[:stale]), (False, block.samples[stale:])):
                if len(part) and is_held != self._is_held:
                    self.command(Hold(is_held, spares_trains=True))
                self._detect(part)
        if self._meter.observe(block.line.time_s(block.start), block.arrival_s, self._clock()):
            needed_s = self._meter.needed_s(self.outputs_need_s, self._pace(block))
            if needed_s and is_worth_changing(self._measured_s or math.inf, needed_s):
                self.command(Lead(needed_s))

    def finish(self) -> None:
        self._announce(self.engine.finish())

    def _pace(self, block: Block) -> float:
        return block.line.period_s * self.engine.rate_hz

    def _stale(self, block: Block) -> int:
        """How many of its samples are so old that a pulse decided on them would have expired."""
        assert self._config.protocol
        tolerance_s = self._config.protocol.tolerance_s
        allowed_s = self.lead_s * self._pace(block) + tolerance_s - self.outputs_need_s
        oldest = block.line.sample_at(
            self._clock() - max(allowed_s, self._config.budget.pipeline_s)
        )
        return min(max(math.ceil(oldest - block.start), 0), len(block.samples))

    def _detect(self, samples: NDArray[Any]) -> None:
        self._received += len(samples)
        if len(samples) and (messages := self.engine.process(to_microvolts(samples, self._scales))):
            self._announce(messages)

    def _remember(self, command: Command) -> None:
        match command:
            case Hold(held):
                self._is_held = held
            case Lead(lead_s):
                self._measured_s = lead_s
            case Change(key, value) if is_volume(key):
                config = self._config.model_copy(update={"protocol": self.protocol})
                self.protocol = amend(config, {key: value}).protocol

    def _announce(self, messages: list[Message]) -> None:
        sent = []
        for message in _urgent_first(messages):
            if isinstance(message, FlagChange | Receipt):
                continue
            if not isinstance(message, Stimulus) or message.status != "withheld":
                topic, content = self.accountant.dress(message)
                self._audience.publish(topic, content, message)
                sent.append((topic, content))
        for topic, content in sent:
            self.accountant.book(topic, content)
        self._count(messages)
        self._audience.keep(messages)

    def _count(self, messages: Iterable[Message]) -> None:
        for message in messages:
            if isinstance(message, Event):
                self.counts[message.trial_type] += message.status == "confirmed"
            elif isinstance(message, Stimulus):
                self.counts["pulses"] += message.status != "withheld"
            elif isinstance(message, FlagChange):
                others = {
                    name: flag for name, flag in self.flags.items() if name != message.channel
                }
                is_ok = message.flag == "ok"
                self.flags = others if is_ok else others | {message.channel: message.flag}


def _urgent_first(messages: list[Message]) -> list[Message]:
    """The pulses, after nothing but their cues."""
    if not (pulses := [m for m in messages if isinstance(m, Stimulus) and m.status != "withheld"]):
        return messages
    cue_ids = {pulse.cue_id for pulse in pulses}
    return sorted(
        messages,
        key=lambda m: 0 if isinstance(m, Event) and m.id in cue_ids else 1 if m in pulses else 2,
    )
