"""The part of a live run that exists once the stream is known: engine, accounts and recorder."""

import logging
import math
from collections.abc import Sequence
from pathlib import Path

from rtspindle.bus.publisher import Publisher
from rtspindle.config import Config
from rtspindle.engine import Engine
from rtspindle.live.feed import Feed, Segment
from rtspindle.live.latency import Accountant, BlockWatch, filter_warnings
from rtspindle.live.recorder import Recorder
from rtspindle.messages import FlagChange, FlagName, Gap, Message
from rtspindle.runs.folder import RunWriter
from rtspindle.sources.channels import name_channels, scales_uv, to_microvolts, unless_ones

log = logging.getLogger("rtspindle")


class Session:
    def __init__(
        self,
        config: Config,
        feed: Feed,
        publisher: Publisher,
        out: Path,
        run_id: str,
        duration_s: float | None,
    ) -> None:
        header, notes = feed.header, list[str]()
        self._feed, self._publisher, self._reader = feed, publisher, feed.ring.reader()
        self.stream_name = header.name
        labels = name_channels(header.channels, config.hardware)
        self.engine = Engine(config, header.rate_hz, labels, f'The stream "{header.name}"')
        scales = scales_uv(dict(zip(labels, header.channels, strict=True)), config.hardware, notes)
        self._scales = unless_ones(scales)
        self._limit = math.inf if duration_s is None else max(round(duration_s * header.rate_hz), 1)
        self._position = 0  # in samples, gaps included
        self._clock_jumps, self._clock_doubted = 0, False
        self.accountant = Accountant(config, feed)
        self.blocks = BlockWatch(config.budget.pipeline_s)
        self.flags: dict[str, FlagName] = {}

        source = {
            "live": True,
            "name": header.name,
            "type": header.type,
            "host": header.host,
            "rate_hz": header.rate_hz,
            "scales_uv": dict(zip(labels, scales, strict=True)),
            "replay_speed": header.replay_speed,
        }
        notes += [*self.engine.notes, *filter_warnings(config, self.engine)]
        writer = RunWriter(out, run_id, config, source, notes)
        self.recorder = Recorder(writer, feed.ring, header.xml)
        log.info(
            'Recording "%s" from %s into %s. %s',
            header.name,
            header.host,
            out,
            self.engine.describe(),
        )
        for note in notes:
            log.warning(note)

    @property
    def complete(self) -> bool:
        return self._position >= self._limit

    def take(self, segments: Sequence[Segment]) -> bool:
        """Detect on new samples, and publish. Return whether any channel's flag has changed."""
        flagged = False
        for missing, until in segments:
            self._position += missing
            until = int(min(until, self._reader.position + self._limit - self._position))
            _, samples, stamps = self._reader.view(until)
            if missing and not self.complete:
                self.engine.command(Gap(missing))
                self.recorder.add_command(Gap(missing), float(stamps[0]))
                log.warning("A gap of %.3f s in the stream.", missing / self.engine.rate_hz)
            self._position += len(samples)
            self.recorder.add_samples(self._reader.position)
            if messages := self.engine.process(to_microvolts(samples, self._scales)):
                flagged |= self._publish(messages)
        self._watch_timing()
        return flagged

    def end_detection(self) -> None:
        self._publish(self.engine.finish())

    def close(self) -> None:
        self.recorder.writer.info["latency"] = self.accountant.summary()
        self.recorder.close(self.engine.samples / self.engine.rate_hz, self.engine.summary())

    def _publish(self, messages: list[Message]) -> bool:
        flagged = False
        for message in messages:
            if not isinstance(message, FlagChange):
                self.recorder.published.append(
                    self._publisher.send(*self.accountant.dress(message))
                )
                continue
            flagged, self.flags[message.channel] = True, message.flag
            if message.flag == "ok":
                del self.flags[message.channel]
        self.recorder.messages.extend(messages)
        return flagged

    def _watch_timing(self) -> None:
        feed, timeline = self._feed, self._feed.timeline
        self.recorder.clock_offset_s = timeline.clock_offset_s
        if warning := self.blocks.observe(feed.arrival_s):
            self._note(warning)
        if timeline.clock_jumps > self._clock_jumps:
            self._note(
                f"The stream's stamps jumped at {self._position / self.engine.rate_hz:.1f} s."
            )
        self._clock_jumps = timeline.clock_jumps
        measured = self.blocks.block_s and feed.speed == 1  # by then LSL has its clock offset
        if measured and not timeline.stamps_trusted and not self._clock_doubted:
            self._clock_doubted = True
            self._note("The stream's stamps are not on its LSL clock, so arrival times are used.")

    def _note(self, note: str) -> None:
        log.warning(note)
        self.recorder.writer.info["notes"].append(note)
