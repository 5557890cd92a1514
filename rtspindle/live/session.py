"""The part of a live run that exists once the stream is known: engine, accounts and recorder."""

import logging
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import Any

from numpy.typing import NDArray

from rtspindle.bus.publisher import Publisher
from rtspindle.config import Config
from rtspindle.engine import Engine
from rtspindle.live.deliveries import Deliveries
from rtspindle.live.feed import Feed, Segment
from rtspindle.live.latency import Accountant, filter_warnings
from rtspindle.live.markers import MarkerCollector
from rtspindle.live.recorder import Recorder
from rtspindle.live.resume import Survivor
from rtspindle.live.timing import TimingWatch
from rtspindle.messages import (
    ClockReading,
    Command,
    Event,
    FlagChange,
    FlagName,
    Gap,
    Hold,
    Message,
    Receipt,
    Stimulus,
)
from rtspindle.runs.folder import RunLock, RunWriter
from rtspindle.sources.channels import (
    name_channels,
    scales_uv,
    to_microvolts,
    unless_ones,
    unused_settings,
)

_MOST_NOTES = 100
_BETWEEN_CLOCK_READINGS_S = 30
_BETWEEN_GAP_WARNINGS_S = 10

log = logging.getLogger("rtspindle")


@dataclass(frozen=True)
class Plan:
    """What the user asked of a run."""

    config: Config
    out: Path
    duration_s: float | None
    survivor: Survivor | None
    """The run that this one carries on."""
    endpoints: dict[str, str | None] = field(default_factory=dict)


class Session:
    def __init__(
        self,
        plan: Plan,
        feed: Feed,
        publisher: Publisher,
        deliveries: Deliveries,
        keep_alive: Callable[[], None],
    ) -> None:
        config, header, notes = plan.config, feed.header, list[str]()
        self._feed, self._publisher, self._deliveries = feed, publisher, deliveries
        self._reader, self._config = feed.ring.reader(), config
        labels = name_channels(header.channels, config.hardware)
        self.engine = Engine(config, header.rate_hz, labels, f'The stream "{header.name}"')
        scales = scales_uv(dict(zip(labels, header.channels, strict=True)), config.hardware, notes)
        self._scales = unless_ones(scales)
        self._limit = (
            max(round(plan.duration_s * header.rate_hz), 1) if plan.duration_s else math.inf
        )
        self._held, self._gap_warned_s, self._clock_read_s = False, -math.inf, -math.inf
        self.accountant, self.timing = (
            Accountant(config, feed),
            TimingWatch(feed, config),
        )
        self.flags: dict[str, FlagName] = {}
        notes += unused_settings(header.channels, config)
        notes += [*self.engine.notes, *filter_warnings(config, self.engine)]

        feed.open()  # LSL keeps the samples from here on, however long a resumption takes
        if plan.survivor:
            writer = plan.survivor.catch_up(
                feed, self.engine, self._scales, publisher.run_id, keep_alive
            )
            self.flags = {name: change.flag for name, change in writer.tables.flags.items()}
            self.accountant.count_on_from(writer.tables)
        else:
            source = {
                "live": True,
                "name": header.name,
                "type": header.type,
                "host": header.host,
                "rate_hz": header.rate_hz,
                "scales_uv": dict(zip(labels, scales, strict=True)),
                "replay_speed": header.replay_speed,
            }
            writer = RunWriter.create(plan.out, publisher.run_id, config, source, notes)
        writer.info["endpoints"] = plan.endpoints
        writer.save_info()
        self._lock = plan.survivor.lock if plan.survivor else RunLock(plan.out)
        self._position = self.engine.samples  # gaps included
        self.recorder = Recorder(
            writer, feed.ring, header.xml, plan.survivor.raw if plan.survivor else None
        )
        self.markers = MarkerCollector(config.stream.markers, self.recorder.markers)
        deliveries.onset_of = self.accountant.onset_of
        log.info(
            'Recording "%s" from %s into %s. %s',
            header.name,
            header.host,
            plan.out,
            self.engine.describe(),
        )
        for note in notes:
            log.warning(note)

    @property
    def complete(self) -> bool:
        return self._position >= self._limit

    def command(self, command: Command) -> None:
        """Apply a command before the next sample, and record it. A bad one raises `UserError`."""
        messages = self.engine.command(command)
        self.recorder.add_command(command, self._feed.last_stamp_s)
        self._held = command.held if isinstance(command, Hold) else self._held
        self._publish(messages)

    def take(self, segments: Sequence[Segment]) -> bool:
        """Detect on new samples, and publish. Return whether any channel's flag has changed."""
        flags = dict(self.flags)
        for missing, until in segments:
            self._position += missing
            if missing and not self.complete:
                self._take_gap(missing)
            elif missing:
                log.warning("--duration, which counts gaps too, has run out within a gap.")
            until = int(min(until, self._reader.position + self._limit - self._position))
            if self._config.protocol and until > self._reader.position:
                self._hold_stale(until)
            self._detect(self._reader.view(until).samples)
        self.recorder.clock_offset_s = self._feed.timeline.clock_offset_s
        if self._feed.arrival_s - self._clock_read_s > _BETWEEN_CLOCK_READINGS_S:
            self._read_clock()
        for note in self.timing.observe():
            if len(notes := self.recorder.writer.info["notes"]) < _MOST_NOTES:
                log.warning(note)
                notes.append(note)
        return flags != self.flags

    def end_detection(self) -> None:
        self._publish(self.engine.finish())

    def close(self) -> None:
        self.recorder.stop()
        self.markers.close()
        self.recorder.messages.extend(self._deliveries.rows(math.inf))
        self.recorder.writer.info["latency"] = self.accountant.summary()
        self.recorder.close(self.engine.samples / self.engine.rate_hz, self.engine.summary())
        self._lock.close()

    def _read_clock(self) -> None:
        feed, sample = self._feed, self._feed.timeline.samples - 1
        taken = datetime.now(UTC) - timedelta(seconds=feed.clock() - feed.timeline.time_s(sample))
        utc, self._clock_read_s = taken.isoformat(timespec="milliseconds"), feed.arrival_s
        self.recorder.messages.append(ClockReading(sample / self.engine.rate_hz, utc))

    def _take_gap(self, missing: int) -> None:
        self.command(Gap(missing))
        self.accountant.gap_end = self._position
        if self._feed.arrival_s - self._gap_warned_s > _BETWEEN_GAP_WARNINGS_S:
            self._gap_warned_s = self._feed.arrival_s
            log.warning("A gap of %.3f s in the stream.", missing / self.engine.rate_hz)

    def _hold_stale(self, until: int) -> None:
        """Pass the samples that are over budget, or may follow a gap, with stimulation held."""
        feed, count = self._feed, until - self._reader.position
        oldest = feed.timeline.sample_at(feed.clock() - self._config.budget.pipeline_s)
        stale = min(max(math.ceil(oldest - self._position), 0), count)
        if feed.timeline.gap_suspected or self.timing.alarm:
            stale = count
        if stale:
            if not self._held:
                self.command(Hold(True))
            self._detect(self._reader.view(self._reader.position + stale).samples)
        if self._held and stale < count:
            self.command(Hold(False))

    def _detect(self, samples: NDArray[Any]) -> None:
        self._position += len(samples)
        self.recorder.add_samples(self._reader.position)
        if messages := self.engine.process(to_microvolts(samples, self._scales)):
            self._publish(messages)
            if self._config.protocol and self.accountant.overdue and not self._held:
                self.command(Hold(True))  # which calls off a train that a late event has cued

    def _publish(self, messages: list[Message]) -> None:
        self.accountant.overdue.clear()
        sent = []
        pulses = [m for m in messages if isinstance(m, Stimulus) and m.status != "withheld"]
        for message in _urgent_first(messages, pulses) if pulses else messages:
            if isinstance(message, FlagChange):
                self.flags[message.channel] = message.flag
                if message.flag == "ok":
                    del self.flags[message.channel]
            elif (
                not isinstance(message, Receipt) and getattr(message, "status", None) != "withheld"
            ):
                topic, content = self.accountant.dress(message)
                if isinstance(message, Stimulus):
                    self._deliveries.order(message, content["due"])
                self.recorder.published.append(self._publisher.send(topic, content))
                sent.append((topic, content))
        for topic, content in sent:
            self.accountant.book(topic, content)
        self.recorder.messages.extend(messages)
        if pulses:
            self.recorder.hurry()  # so that no kill leaves a pulse delivered but unrecorded


def _urgent_first(messages: list[Message], pulses: list[Stimulus]) -> list[Message]:
    """The pulses, after nothing but their cues: a pulse is late if its cue is."""
    cue_ids = {pulse.cue_id for pulse in pulses}
    return sorted(
        messages,
        key=lambda m: 0 if isinstance(m, Event) and m.id in cue_ids else 1 if m in pulses else 2,
    )
