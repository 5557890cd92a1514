"""Carry on a run that was killed or stopped.

Its raw samples and commands go through a new engine, which so arrives at the very same baselines,
limits and sham schedule. The time since is one more gap, and `verify` holds for the whole night.
"""

import logging
from collections.abc import Callable
from datetime import UTC, datetime
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from rtspindle.config import Config
from rtspindle.config.load import validate
from rtspindle.engine import Engine
from rtspindle.errors import UserError, listing
from rtspindle.files.xdf import XdfRecording
from rtspindle.live.deliveries import unreported
from rtspindle.live.feed import Feed
from rtspindle.messages import Stimulus
from rtspindle.runs.folder import RAW_FILE, RunLock, RunWriter, read_info, software
from rtspindle.runs.raw import survey
from rtspindle.runs.tables import NO_VALUE, Tables, read_rows
from rtspindle.sources.channels import to_microvolts

log = logging.getLogger("rtspindle")


def check_same_settings(folder: Path, config: Config) -> None:
    recorded, wanted = read_info(folder)["config"], config.model_dump(mode="json")
    wanted["hardware"]["lead_s"] = config.hardware.lead_s or recorded["hardware"]["lead_s"]
    if differing := [group for group in wanted if wanted[group] != recorded.get(group)]:
        raise UserError(
            f"A run resumes with its own settings, and these differ in: {listing(differing)}. "
            f"This is enough: rtspindle run --resume --out {folder}"
        )


class Survivor:
    """What is left of a run. It is locked from now on, and not touched until `catch_up`."""

    def __init__(self, folder: Path) -> None:
        self._folder, self._info = folder, read_info(folder)
        if not self._info["source"]["live"] or not (folder / RAW_FILE).is_file():
            raise UserError(f"{folder} is not a live run, so there is nothing to resume.")
        self.config = validate(self._info["config"])
        self.lock = RunLock(folder)
        try:
            self.raw = survey(folder / RAW_FILE)
        except UserError:
            self.lock.close()
            raise
        self.duration_s = self.raw.samples / self.raw.header.rate_hz
        self.endpoints: dict[str, str | None] = self._info.get("endpoints", {})
        source = self._info["source"]
        self.stream = self.config.stream.model_copy(
            update={"name": source["name"], "host": source["host"]}
        )

    def catch_up(
        self,
        feed: Feed,
        engine: Engine,
        scales: NDArray[np.float64] | None,
        run_id: str,
        keep_alive: Callable[[], None],
    ) -> RunWriter:
        path, old, new = self._folder / RAW_FILE, self.raw.header, feed.header
        if (old.dtype, old.channels) != (new.dtype, new.channels):
            raise UserError(
                f'"{new.name}" has another rate or other channels than {self._folder} had. '
                "Restore it, or start a new run."
            )
        if old.source_id != new.source_id:
            log.warning("The stream has another source id now. Is it the same amplifier?")
        log.info("Resuming: going through %.0f s of recording first.", self.duration_s)
        if self._info["software"] != software() or self._info.get("unrecorded_samples"):
            log.warning(
                "The software has changed, or samples were lost, so the tables may come out "
                "otherwise than they were. The originals are kept in a subfolder."
            )
        writer = RunWriter.reopen(self._folder, run_id, self._info)
        pieces = (
            XdfRecording(path, old.name).read(range(len(old.channels)), old.rate_hz)
            if self.raw.samples
            else ()
        )
        pulses: list[Stimulus] = []
        for piece in pieces:
            if isinstance(piece, np.ndarray):
                messages = engine.process(to_microvolts(piece, scales))
            else:
                messages = engine.command(piece)
            writer.tables.add(messages)
            pulses += (m for m in messages if isinstance(m, Stimulus) and m.status == "active")
            keep_alive()
        self._account_for(pulses, writer.tables)
        ago_s = self._seconds_since(engine.samples / engine.rate_hz)
        feed.continue_from(engine.samples, feed.clock() - ago_s)
        return writer

    def _account_for(self, pulses: list[Stimulus], tables: Tables) -> None:
        """A kill leaves the last pulses without their rows."""
        rows = [row for row in read_rows(self._folder / "deliveries.tsv") if row["id"] != NO_VALUE]
        tables.deliveries.update(row["status"] for row in rows)
        known = {row["id"] for row in rows}
        tables.add(unreported(pulse) for pulse in pulses if pulse.id not in known)

    def _seconds_since(self, onset_s: float) -> float:
        """How long ago a time of the signal was, by the last reading of the clock."""
        readings = read_rows(self._folder / "clock.tsv")
        last = readings[-1] if readings else {"onset": "0", "utc": self._info["started_utc"]}
        elapsed = datetime.now(UTC) - datetime.fromisoformat(last["utc"])
        return elapsed.total_seconds() - (onset_s - float(last["onset"]))
