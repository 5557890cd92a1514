"""Carry on a run that was killed or stopped.

Its raw samples and commands go through a new engine, which so arrives at the very same baselines,
limits and sham schedule. The time since is one more gap, and `verify` holds for the whole night.
"""

import logging
from collections.abc import Iterator
from datetime import UTC, datetime
from pathlib import Path

from rtspindle.config import Config
from rtspindle.errors import UserError, listing
from rtspindle.files.recording import Piece
from rtspindle.files.xdf import XdfRecording
from rtspindle.messages import Gap
from rtspindle.runs.folder import RAW_FILE, RunLock, read_manifest
from rtspindle.runs.manifest import Endpoints, software
from rtspindle.runs.migrations import with_earlier_defaults
from rtspindle.runs.raw import survey
from rtspindle.runs.tables import NO_VALUE, read_rows
from rtspindle.runs.writer import RunWriter
from rtspindle.sources.header import StreamHeader
from rtspindle.streams.timeline import Start

_SAME_CLOCK_S = 2.0  # LSL's clock and the time of day agree this well, unless one was reset

log = logging.getLogger("rtspindle")


def check_same_settings(folder: Path, config: Config) -> None:
    recorded = read_manifest(folder).settings().model_dump(mode="json")
    wanted = with_earlier_defaults(config, recorded)
    wanted["hardware"]["usual_lead_s"] = recorded["hardware"]["usual_lead_s"]
    wanted["montage"]["types"] = recorded["montage"]["types"] | wanted["montage"]["types"]
    if differing := [group for group in wanted if wanted[group] != recorded.get(group)]:
        raise UserError(
            f"A run resumes with its own settings, and these differ in: {listing(differing)}. "
            f"This is enough: rtspindle run --resume --out {folder}"
        )


class Survivor:
    """What is left of a run. It is locked from now on, and nothing is changed until `reopen`."""

    def __init__(self, folder: Path, duration_s: float | None) -> None:
        manifest, path = read_manifest(folder), folder / RAW_FILE
        self._folder, self._manifest, source = folder, manifest, manifest.source
        if not source.live or not path.is_file():
            raise UserError(f"{folder} is not a live run, so there is nothing to resume.")
        self.config = manifest.settings()
        self.lock = RunLock(folder)
        try:
            self.raw = raw = survey(path)
            self._recording = XdfRecording(path, size=raw.size) if raw.samples else None
            self._readings = read_rows(folder / "clock.tsv")
            rows = read_rows(folder / "deliveries.tsv")
            gaps = (each.samples for at, each in raw.commands if isinstance(each, Gap) and at)
            self.samples = raw.samples + sum(gaps)
            """Gaps included."""
            self._check_time_is_left(duration_s)
        except BaseException:
            self.lock.close()
            raise
        self.deliveries = [row for row in rows if row.get("id") not in (None, NO_VALUE)]
        self.is_reproducible = manifest.software == software() and not manifest.unrecorded_samples
        self.endpoints = manifest.endpoints
        self.stream = self.config.stream.model_copy(
            update={"name": source.name, "host": source.host}
        )

    def check_stream(self, header: StreamHeader) -> None:
        old = self.raw.header
        if (old.dtype, old.channels) != (header.dtype, header.channels):
            raise UserError(
                f'"{header.name}" has another rate or other channels than {self._folder} had. '
                "Restore it, or start a new run."
            )
        if old.source_id != header.source_id:
            log.warning("The stream has another source id now. Is it the same amplifier?")

    def reopen(self, run_id: str, endpoints: Endpoints) -> RunWriter:
        writer = RunWriter.reopen(self._folder, run_id, self._manifest, endpoints)
        if not self.is_reproducible:
            log.warning(
                "The software has changed, or samples were lost, so the tables may come out "
                "otherwise than they were. The originals are kept in a subfolder."
            )
        return writer

    def pieces(self) -> Iterator[Piece]:
        """The recording so far, however much is added to it meanwhile."""
        header = self.raw.header
        if self._recording:
            yield from self._recording.read(range(len(header.channels)), header.rate_hz)
        else:
            yield from (command for _, command in self.raw.commands)

    def join_clocks(self, now_s: float) -> tuple[Start, float]:
        """Where the recording ended on the present LSL clock, and what makes that the file's."""
        if not self.raw.samples:
            return Start(), 0
        last_s = now_s - self._seconds_since_the_end()
        if abs(last_s - self.raw.last_s) < _SAME_CLOCK_S:
            last_s = self.raw.last_s
        next_s = last_s + 1 / self.raw.header.rate_hz
        age_s = self._manifest.source.stamp_age_s
        return Start(self.samples, next_s, age_s), self.raw.last_s - last_s

    def _check_time_is_left(self, duration_s: float | None) -> None:
        passed_s = self.samples / self.raw.header.rate_hz + self._seconds_since_the_end()
        if self.samples and duration_s and duration_s <= passed_s:
            raise UserError(
                f"--duration counts from the night's first sample, which was {passed_s:.0f} s ago. "
                "Give a longer one, or none."
            )

    def _seconds_since_the_end(self) -> float:
        """By the time of day, since the computer may have been restarted."""
        end_s = (self.samples - 1) / self.raw.header.rate_hz
        for reading in (
            *reversed(self._readings),
            {"onset": "0", "utc": self._manifest.started_utc.isoformat()},
        ):
            try:
                elapsed = datetime.now(UTC) - datetime.fromisoformat(reading["utc"])
                return max(elapsed.total_seconds() - (end_s - float(reading["onset"])), 0)
            except (ValueError, KeyError, TypeError):  # a row that a power cut or an editor spoiled
                continue
        return 0
