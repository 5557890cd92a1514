"""A scorer's hypnogram, read as the stretches of NREM sleep."""

import math
import os
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from datetime import datetime
from os import PathLike
from pathlib import Path
from typing import Any

from rtspindle.errors import UserError, listing
from rtspindle.files.scoring.alignment import offset_s
from rtspindle.files.scoring.exports import Request, read_accusleep_mat, read_export, read_yasa
from rtspindle.files.scoring.stage_edf import read_annotations
from rtspindle.files.scoring.stage_table import StageTable
from rtspindle.files.scoring.stage_xml import read_xml
from rtspindle.files.scoring.stages import (
    DEFAULT_EPOCH_S,
    KNOWN,
    LONGEST_S,
    NREM,
    Reading,
    Scored,
    is_code,
    stage_key,
    stage_name,
    synonyms,
)
from rtspindle.messages import Stage, StageName
from rtspindle.text import open_binary, read_small

_MISFIT_SHARE, _MISFIT_S = 0.1, 60  # a hypnogram's length may be off by either without a note


@dataclass(frozen=True)
class Scoring:
    """A hypnogram that has been read. Times are the recording's."""

    name: str
    changes: list[tuple[float, bool]]
    end_s: float
    """Where the last stage ends, or starts if it has no end."""
    is_open_ended: bool
    assumptions: list[str]
    stages: list[Scored]
    nrem: set[str]
    """Which of the stages' names mean NREM."""

    def named(self) -> list[tuple[float, float, StageName]]:
        """Each stage's start, its end and its name in stages.tsv. None overlaps the next."""
        following_s = [*(each.onset_s for each in self.stages[1:]), math.inf]
        return [
            (onset_s, min(end_s, next_s), stage_name(stage, stage in self.nrem))
            for (onset_s, end_s, stage), next_s in zip(self.stages, following_s, strict=True)
        ]

    def commands(self) -> list[tuple[float, Stage]]:
        """What the engine is told, and when."""
        gates = dict(self.changes)
        names: dict[float, StageName] = {}
        for onset_s, end_s, name in self.named():
            names |= {onset_s: name, end_s: "unknown"}
        commands, now = [], Stage(False, "unknown")
        for at_s in sorted(filter(math.isfinite, {*gates, *names})):
            new = Stage(gates.get(at_s, now.nrem), names.get(at_s, now.stage))
            if new != now:
                commands.append((at_s, new))
                now = new
        return commands

    def notes(self, duration_s: float | None) -> list[str]:
        """What was assumed, and how it fits a recording of this length, if that is known."""
        if duration_s is None:
            return self.assumptions
        excess_s, first_s = self.end_s - duration_s, self.stages[0].onset_s
        if first_s >= duration_s:
            return [
                *self.assumptions,
                f"{self.name} does not fit: it starts at {first_s:g} s, after the recording's end "
                f"at {duration_s:g} s. Is it of another night? If not, place it with --offset.",
            ]
        is_as_long = abs(excess_s) <= max(_MISFIT_SHARE * duration_s, _MISFIT_S)
        last_stage_runs_on = self.is_open_ended and self.end_s > duration_s / 10 and excess_s < 0
        if is_as_long or last_stage_runs_on:
            return self.assumptions
        return [
            *self.assumptions,
            f"{self.name} runs to {self.end_s:g} s, but the recording to {duration_s:g} s. "
            "Check --epoch, --offset, and that its times are in seconds.",
        ]


@dataclass(frozen=True)
class Hypnogram:
    """A file of sleep stages that stands in for the gate.

    It is EDF+ with annotations, XML, a scoring program's export, or text: a stage a line, or a
    table of stages with their epochs or times. `path` may also be a `yasa.Hypnogram`. Time that it
    does not cover is not NREM.
    """

    path: str | PathLike[str] | Any
    epoch_s: float | None = None
    """How long an epoch lasts, where no times are given. The default is 30 s."""
    offset_s: float | None = None
    """Where in the recording the hypnogram starts. Unset, clock times tell, or it is 0."""
    nrem: Sequence[str | int] | str | int = ()
    """The stages that open the gate. The default is N2 and N3. Numeric codes must be given."""

    def __post_init__(self) -> None:
        if self.epoch_s is not None and not 0 < self.epoch_s < LONGEST_S:
            raise UserError(f"--epoch must be above 0 s, and under a year, not {self.epoch_s:g}.")
        if not self.is_file and not hasattr(self.path, "hypno"):
            raise UserError("A hypnogram is a file's path, or a yasa.Hypnogram.")
        if self.offset_s is not None and not abs(self.offset_s) < LONGEST_S:
            raise UserError(f"--offset must be seconds into the recording, not {self.offset_s:g}.")
        # Plain types, whatever was passed: these go into run.json.
        if self.epoch_s is not None:
            object.__setattr__(self, "epoch_s", float(self.epoch_s))
        if self.offset_s is not None:
            object.__setattr__(self, "offset_s", float(self.offset_s))
        object.__setattr__(self, "nrem", self._named())

    def changes(self) -> list[tuple[float, bool]]:
        """The times at which NREM starts and stops."""
        return self.read().changes

    @property
    def is_file(self) -> bool:
        return isinstance(self.path, str | PathLike)

    @property
    def name(self) -> str:
        return os.fspath(self.path) if self.is_file else "The YASA hypnogram"

    def read(self, start: datetime | None = None) -> Scoring:
        """The changes, with notes on what had to be assumed. `start` is the recording's."""
        notes: list[str] = []
        reading = self._reading(notes)
        scored, shift_s = sorted(reading.stages), self._offset_s(reading, start, notes)
        nrem = self._nrem_stages({each.stage for each in scored}, self.name, notes)
        changes: list[tuple[float, bool]] = []
        for onset_s, end_s, _ in (each for each in scored if each.stage in nrem):
            onset_s, end_s = onset_s + shift_s, end_s + shift_s
            if changes and onset_s <= changes[-1][0] + 1e-6:
                end_s = max(end_s, changes.pop()[0])
            else:
                changes.append((onset_s, True))
            changes.append((end_s, False))
        if not changes:
            notes.append(f"{self.name} has no NREM sleep, so the gate stays shut throughout.")
        last, is_open_ended = scored[-1], math.isinf(scored[-1].end_s)
        end_s = (last.onset_s if is_open_ended else last.end_s) + shift_s
        changes = [change for change in changes if math.isfinite(change[0])]
        stages = [Scored(at_s + shift_s, to_s + shift_s, s) for at_s, to_s, s in scored]
        return Scoring(self.name, changes, end_s, is_open_ended, notes, stages, nrem)

    def _named(self) -> tuple[str, ...]:
        names = self.nrem
        if isinstance(names, str) or not isinstance(names, Iterable):
            names = str(names).split(",")
        return tuple(name for each in names if (name := str(each).strip()))

    def _reading(self, notes: list[str]) -> Reading:
        source: Any = self.path
        if not self.is_file:
            return read_yasa(source.hypno, 1 / source.sampling_frequency, source.start)
        path, named = Path(source), set(map(stage_key, self._named()))
        with open_binary(path) as file:
            head = file.read(8)
        if head == b"0       ":
            return read_annotations(path, KNOWN | named, self.epoch_s or DEFAULT_EPOCH_S, notes)
        known = KNOWN | {key for key in named if not is_code(key)}
        asked = Request(path, self.epoch_s, known, bool(named), notes)
        if head.startswith(b"MATLAB "):
            return read_accusleep_mat(asked)
        text = read_small(path)
        if text.lstrip().startswith("<"):
            return read_xml(path, text)
        return read_export(asked, text) or StageTable(path, self.epoch_s, known, notes).read()

    def _offset_s(self, reading: Reading, start: datetime | None, notes: list[str]) -> float:
        if self.offset_s is not None or not reading.start:
            return self.offset_s or 0
        if not start:
            notes.append(
                f"{self.name} starts at {reading.start}, but the recording does not say when it "
                f"does. That is taken to be {reading.start_s:g} s into it (--offset)."
            )
            return 0
        found_s = offset_s(reading.start, start, notes, self.name)
        if max(each.end_s for each in reading.stages) + found_s - reading.start_s <= 0:
            raise UserError(
                f"{self.name} starts at {reading.start}, and ends before the recording starts at "
                f"{start:%H:%M:%S}. If it is of this recording, place it with --offset."
            )
        if abs(found_s - reading.start_s) >= 1:
            notes.append(
                f"{self.name} starts at {reading.start}, and the recording at {start:%H:%M:%S}. So "
                f"it is placed {found_s:.0f} s into the recording (--offset)."
            )
        return found_s - reading.start_s

    def _nrem_stages(self, stages: set[str], path: str, notes: list[str]) -> set[str]:
        if not self._named():
            if unknown := stages - KNOWN:
                raise UserError(
                    f"{path} has stages that differ between labs: {listing(sorted(unknown))}. "
                    "Say which are NREM, as in --nrem 2,3 or --nrem N2,N3."
                )
            return NREM
        has_codes = any(is_code(stage) for stage in stages - KNOWN)
        found = {name: _meanings(name, has_codes) & stages for name in self._named()}
        nrem = {stage for own in found.values() for stage in own}
        if not nrem:
            raise UserError(
                f"{path} has none of the --nrem stages. It has: {listing(sorted(stages))}."
            )
        if absent := [name for name, own in found.items() if not own]:
            notes.append(f"{path} has no stage {listing(absent)}, which --nrem names.")
        if nrem != stages & NREM or stages - KNOWN or any(map(is_code, found)):
            others = listing(sorted(stages - nrem)) or "none"
            notes.append(f"In {path}, NREM is {listing(sorted(nrem))}. Not NREM: {others}.")
        return nrem


def _meanings(name: str, has_codes: bool) -> set[str]:
    """In a file that spells its stages out, 2 can only mean N2."""
    key = stage_key(name)
    return synonyms(f"n{key}" if is_code(key) and not has_codes else key)
