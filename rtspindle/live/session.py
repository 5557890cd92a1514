"""Put a live run's parts together, once its stream is known.

    connection -> intake -+-> recorder -> the run folder
                          +-> detection -> publisher, and the recorder again

Intake and the recorder have a thread each. Detection runs in the caller's, and may fall behind or
fail without the loss of a sample.
"""

import logging
import math
from collections.abc import Callable
from contextlib import ExitStack, closing, suppress
from dataclasses import dataclass, field, replace
from itertools import chain
from pathlib import Path
from queue import Empty, SimpleQueue
from typing import Any

from rtspindle.bus.publisher import Publisher
from rtspindle.bus.wire import StreamStatus
from rtspindle.config import Config
from rtspindle.config.protocol import Protocol
from rtspindle.errors import UserError
from rtspindle.live.alarms import Alarms, Facts, of_disk
from rtspindle.live.deliveries import Deliveries, unreported
from rtspindle.live.detection import Detection
from rtspindle.live.intake import Block, Intake
from rtspindle.live.markers import MarkerCollector
from rtspindle.live.pulse_log import PulseLog
from rtspindle.live.recorder import Ending, Recorder
from rtspindle.live.resume import Survivor
from rtspindle.live.status import Status, volume_of
from rtspindle.messages import Arm, Command, FlagName, Hold, Message, Note, Stimulus
from rtspindle.runs.folder import LOG_FILE, RAW_FILE, RunLock
from rtspindle.runs.held import current
from rtspindle.runs.log import MessageLog
from rtspindle.runs.manifest import Endpoints, Manifest, Origin
from rtspindle.runs.raw import RawWriter
from rtspindle.runs.writer import RunWriter
from rtspindle.sources.header import StreamHeader
from rtspindle.streams import lsl
from rtspindle.streams.connection import Connection
from rtspindle.streams.timeline import Start

_MOST_BACKLOG_BYTES = 1 << 31  # of samples that wait for the engine
_BETWEEN_GAP_WARNINGS_S = 10
_MARKERS_EXPECTED_S = 10
_RESUMING = (Note("The run was resumed."), Arm(False), Hold(False))

log = logging.getLogger("rtspindle")


@dataclass(frozen=True)
class Plan:
    """What the user asked of a run."""

    config: Config
    out: Path
    duration_s: float | None
    survivor: Survivor | None
    """The run that this one carries on."""
    endpoints: Endpoints = field(default_factory=Endpoints)


@dataclass(frozen=True)
class Surroundings:
    """What is there before the stream is."""

    publisher: Publisher
    deliveries: Deliveries
    alarms: Alarms
    markers: MarkerCollector
    pulse_log: PulseLog | None = None


class Session:
    """It records from the moment that it is made."""

    def __init__(self, plan: Plan, connection: Connection, around: Surroundings) -> None:
        self._plan, self._around, self._header = plan, around, connection.header
        self._clock: Callable[[], float] = lsl.library().local_clock
        if plan.survivor:
            plan.survivor.check_stream(self._header)
        self.detection = Detection(plan.config, self._header, self._clock, self)
        self._engine_notes = set(self.detection.engine.notes)
        self._blocks: SimpleQueue[Block] = SimpleQueue()
        self._added_bytes = self._taken_bytes = 0  # each is written by one thread only
        self._gap_warned_s, self._source_id = -math.inf, self._header.source_id
        self._is_ending = False
        self.failure: Exception | None = None
        """What has stopped the detection."""
        around.deliveries.onset_of = self.detection.accountant.onset_of
        start, self.recorder = self._open_folder(self._header)
        limit = max(round((plan.duration_s or 0) * self._header.rate_hz), 1)
        self._intake = Intake(
            connection,
            plan.config,
            self._deliver,
            has_room=self._has_room,
            start=start,
            limit=limit if plan.duration_s else math.inf,
        )
        self._intake.start()

    @property
    def is_over(self) -> bool:
        return not self._intake.is_running and self._blocks.empty()

    @property
    def stream_status(self) -> StreamStatus:
        return self._intake.status

    def begin(self, keep_alive: Callable[[], None]) -> None:
        """Bring the engine to where the live samples start."""
        plan, header, detection = self._plan, self._header, self.detection
        if plan.survivor:
            self._guarded(self._catch_up, plan.survivor, keep_alive)
        self._guarded(detection.begin)
        described = header.name, header.host, plan.out, detection.engine.describe()
        log.info('Recording "%s" from %s into %s. %s', *described)
        for note in detection.notes:
            log.warning(note)
        if detection.protocol:
            _tell_of_stimulation(plan.config, detection.protocol)

    def next_block(self, timeout_s: float) -> Block | None:
        with suppress(Empty):
            block = self._blocks.get(timeout=timeout_s)
            self._taken_bytes += block.samples.nbytes
            return block
        return None

    def take(self, block: Block) -> None:
        may_stimulate = not self._is_ending and not (
            self._intake.timing.wrong_rate_hz or self._intake.failure
        )
        self._guarded(self.detection.take, block, may_stimulate=may_stimulate)
        if block.missing and block.arrival_s - self._gap_warned_s > _BETWEEN_GAP_WARNINGS_S:
            self._gap_warned_s = block.arrival_s
            log.warning("A gap of %.3f s in the stream.", block.missing / self._header.rate_hz)

    def command(self, command: Command) -> list[Message]:
        messages = []
        try:
            if not self.failure:
                messages = self.detection.command(command)
        except UserError:
            raise
        except Exception as error:
            self.failure = error
        if self.failure and command != Arm(False):
            raise UserError("Detection has stopped, and the run only records.")
        return messages

    def has_new_source(self) -> bool:
        """True once, each time that the stream comes back with another source id."""
        known, self._source_id = self._source_id, self._intake.source_id
        return known != self._source_id

    def report(self, status: Status, facts: Facts) -> tuple[Status, Facts]:
        """Add the session's part to both, and pass on what intake has to say."""
        detection, intake, engine = self.detection, self._intake, self.detection.engine
        detection.outputs_need_s = self._around.deliveries.needed_s(self._clock())
        self._pass_on_notes()
        if (age_s := intake.clockwork.end.age_s) is not None:
            self.recorder.set_stamp_age(age_s)
        status = replace(
            status,
            stream=self._header.name,
            signal_s=engine.samples / engine.rate_hz,
            state=engine.state,
            stage=engine.stage,
            confirmed={name: detection.counts[name] for name in self._plan.config.detectors},
            late_messages=detection.accountant.counts["late"],
            last_latency_s=detection.accountant.latest_s(),
            flags=detection.flags,
            pulses=detection.counts["pulses"],
            volume=volume_of(detection.protocol) if detection.protocol else None,
        )
        real_hz, is_expected = intake.timing.wrong_rate_hz, status.signal_s > _MARKERS_EXPECTED_S
        facts = replace(
            facts,
            trouble=intake.trouble,
            wrong_rates_hz=(engine.rate_hz, real_hz) if real_hz else None,
            disk=self.recorder.watch(),
            detection_failure=repr(self.failure) if self.failure else None,
            intake_failure=repr(intake.failure) if intake.failure else None,
            missing_markers=self._around.markers.missing if is_expected else (),
            measured_lead_s=detection.lead_s if engine.config.hardware.lead_s is None else 0,
            blocking_flags=self._blocking_flags(),
            of_engine=engine.alarms,
        )
        return status, facts

    def stop(self) -> None:
        """Take in no more. What is already here is still detected on, but not stimulated on."""
        self._is_ending = True
        self._intake.stop()

    def end_detection(self) -> None:
        self._intake.close()
        if self._blocks.empty():
            self._guarded(self.detection.finish)
        else:  # the run is being torn down by an error, so the tables stay unfinished
            self.failure = self.failure or RuntimeError("The run ended with samples unprocessed.")

    def close(self) -> Manifest:
        """Finish the folder, and return run.json. Raise what went wrong during the run."""
        engine, ending = self.detection.engine, None
        self._around.markers.close()
        self._pass_on_notes()
        self.recorder.add_entries(self._around.deliveries.collect(math.inf)[0])
        if not self.failure:
            latency = self.detection.accountant.summary()
            ending = Ending(
                engine.samples / engine.rate_hz, engine.summary(), engine.tuning(), latency
            )
        with closing(self._lock):
            disk = self.recorder.close(ending)
        if disk.refusal:
            raise UserError(
                f"The end of the run could not be saved anywhere: {disk.refusal}. "
                f"The folder {self.recorder.folder} holds what could be written."
            )
        if disk.refuge:
            raise UserError(" ".join(of_disk(disk)))
        if self.failure:
            raise self.failure
        return self.recorder.manifest

    def publish(self, topic: str, content: dict[str, Any], message: Message) -> None:
        if isinstance(message, Stimulus):
            self._around.deliveries.order(message, content["due"], content["lsl_published"])
        self.recorder.add_published(*self._around.publisher.send(topic, content))
        if isinstance(message, Stimulus) and self._around.pulse_log:
            self._around.pulse_log.add(content)

    def keep(self, messages: list[Message]) -> None:
        self.recorder.add_entries(messages)
        self._around.alarms.hear(messages, self._clock())
        if any(isinstance(message, Stimulus) for message in messages):
            self.recorder.hurry()  # so that no kill leaves a pulse delivered but unrecorded

    def keep_command(self, command: Command, position: int) -> None:
        self.recorder.add_command(command, position)

    def _open_folder(self, header: StreamHeader) -> tuple[Start, Recorder]:
        plan, run_id, survivor = self._plan, self._around.publisher.run_id, self._plan.survivor
        start, shift_s = survivor.join_clocks(self._clock()) if survivor else (Start(), 0.0)
        if survivor:
            writer = survivor.reopen(run_id, plan.endpoints)
            writer.tables.deliveries.update(row["status"] for row in survivor.deliveries)
        else:
            source = Origin(
                live=True,
                name=header.name,
                type=header.type,
                host=header.host,
                rate_hz=header.rate_hz,
                scales_uv=self.detection.scales_uv,
                replay_speed=header.replay_speed,
            )
            config, notes = self.detection.engine.config, self.detection.notes
            writer = RunWriter.create(plan.out, run_id, config, source, notes, plan.endpoints)
        with ExitStack() as undo:
            self._lock = undo.enter_context(
                closing(survivor.lock if survivor else RunLock(plan.out))
            )
            existing = survivor.raw if survivor else None
            raw = RawWriter(plan.out / RAW_FILE, header.xml, writer.manifest, existing, shift_s)
            messages = MessageLog(current(plan.out / LOG_FILE), resume=bool(survivor))
            recorder = Recorder(writer, raw, messages, self._around.markers.collected)
            undo.pop_all()
        if survivor:  # these come before the new samples, even if the engine never gets that far
            for command in _RESUMING:
                recorder.add_command(command, survivor.raw.samples)
        return start, recorder

    def _catch_up(self, survivor: Survivor, keep_alive: Callable[[], None]) -> None:
        recorded_s = survivor.raw.samples / self._header.rate_hz
        log.info("Resuming: going through %.0f s of recording. New samples are saved.", recorded_s)
        reported = {row["id"] for row in survivor.deliveries}
        for piece in chain(survivor.pieces(), _RESUMING):
            messages = self.detection.catch_up(piece, log.warning)
            self.recorder.add_entries(messages)
            if survivor.is_reproducible:  # a kill leaves the last pulses without their rows
                self.recorder.add_entries(
                    unreported(m)
                    for m in messages
                    if isinstance(m, Stimulus) and m.status == "active" and m.id not in reported
                )
            keep_alive()

    def _deliver(self, block: Block) -> None:
        """In intake's thread."""
        self.recorder.add_block(block)
        if self._added_bytes - self._taken_bytes > _MOST_BACKLOG_BYTES:
            self.failure = self.failure or UserError("The engine cannot keep up with the stream.")
        if not self.failure:
            self._added_bytes += block.samples.nbytes
            self._blocks.put(block)

    def _has_room(self) -> bool:
        """A replay can wait for the engine, but an amplifier cannot."""
        is_far_ahead = self._added_bytes - self._taken_bytes > _MOST_BACKLOG_BYTES // 16
        return self.recorder.has_room and not (self._header.replay_speed and is_far_ahead)

    def _guarded(self, work: Callable[..., None], *arguments: Any, **options: Any) -> None:
        """Whatever goes wrong in detection, the recording goes on."""
        if self.failure:
            return
        try:
            work(*arguments, **options)
        except Exception as error:
            self.failure = error

    def _pass_on_notes(self) -> None:
        notes = [each for each in self.detection.engine.notes if each not in self._engine_notes]
        self._engine_notes.update(notes)
        while self._intake.notes:
            notes.append(self._intake.notes.popleft())
        for note in notes:
            if self.recorder.add_note(note):
                log.warning(note)

    def _blocking_flags(self) -> dict[str, FlagName]:
        """A wave is the mean of all the protocol's channels, but an event needs only some."""
        protocol = self._plan.config.protocol
        channels = self.detection.engine.tracer.protocol_channels
        flags = {name: flag for name, flag in self.detection.flags.items() if name in channels}
        is_of_events = protocol and all(rule.event for rule in protocol.rules)
        needed = min(rule.min_channels for rule in protocol.rules) if protocol else 1
        return {} if is_of_events and len(channels) - len(flags) >= needed else flags


def _tell_of_stimulation(config: Config, protocol: Protocol) -> None:
    volume, level = volume_of(protocol), protocol.level
    start, step = volume["start"], f"{level.step_db:g} dB" if level.step_db else f"{level.step:g}"
    ramp = f", and rises by {step} a train to {volume['highest']:g}" if volume["rises"] else ""
    may_sound = config.outputs.sound or config.outputs.marker or not config.outputs.deliver
    if may_sound:
        log.info("The volume starts at %.3g of the output's full scale%s.", start, ramp)
    if start + volume["masking"] >= 1 or (volume["rises"] and level.ceiling == 1):
        log.warning(
            "Sounds %s FULL SCALE. To lower them: rtspindle ctl set protocol.level.ceiling=0.1",
            "will play at" if start == volume["highest"] else "can rise to",
        )
    log.info(
        "Pulses allow %g ms for the amplifier (hardware.delay_s) and %g ms for the output "
        "(protocol.output_delay_s). The run cannot measure these two.",
        1000 * config.hardware.delay_s,
        1000 * protocol.output_delay_s,
    )
