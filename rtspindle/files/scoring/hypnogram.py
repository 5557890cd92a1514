"""A scorer's hypnogram, read as the stretches of NREM sleep."""

import math
import warnings
from collections.abc import Iterable, Sequence, Set
from dataclasses import dataclass
from os import PathLike
from pathlib import Path

from rtspindle.errors import UserError, listing
from rtspindle.files.scoring.stage_table import DEFAULT_EPOCH_S, LONGEST_S, StageTable
from rtspindle.files.scoring.stages import (
    KNOWN,
    NREM,
    Scored,
    is_code,
    stage_key,
    stage_name,
    synonyms,
)
from rtspindle.messages import Stage, StageName
from rtspindle.text import open_binary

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
                commands.append((at_s, now := new))
        return commands

    def notes(self, duration_s: float | None) -> list[str]:
        """What was assumed, and how it fits a recording of this length, if that is known."""
        if duration_s is None:
            return self.assumptions
        excess_s = self.end_s - duration_s
        if abs(excess_s) <= max(_MISFIT_SHARE * duration_s, _MISFIT_S) or (
            self.is_open_ended and self.end_s > duration_s / 10 and excess_s < 0
        ):
            return self.assumptions
        return [
            *self.assumptions,
            f"{self.name} runs to {self.end_s:g} s, but the recording to {duration_s:g} s. "
            "Check --epoch, --offset, and that its times are in seconds.",
        ]


@dataclass(frozen=True)
class Hypnogram:
    """A file of sleep stages that stands in for the gate.

    It is EDF+ with annotations, or text: a stage a line, or a table of stages with their epochs or
    times. Time that it does not cover is not NREM.
    """

    path: str | PathLike[str]
    epoch_s: float | None = None
    """How long an epoch lasts, where no times are given. The default is 30 s."""
    offset_s: float = 0
    """Where in the recording the hypnogram starts."""
    nrem: Sequence[str | int] | str | int = ()
    """The stages that open the gate. The default is N2 and N3. Numeric codes must be given."""

    def __post_init__(self) -> None:
        if self.epoch_s is not None and not 0 < self.epoch_s < LONGEST_S:
            raise UserError(f"--epoch must be above 0 s, and under a year, not {self.epoch_s:g}.")
        if not abs(self.offset_s) < LONGEST_S:
            raise UserError(f"--offset must be seconds into the recording, not {self.offset_s:g}.")
        # Plain types, whatever was passed: these go into run.json.
        object.__setattr__(self, "epoch_s", self.epoch_s and float(self.epoch_s))
        object.__setattr__(self, "offset_s", float(self.offset_s))
        object.__setattr__(self, "nrem", self._named())

    def changes(self) -> list[tuple[float, bool]]:
        """The times at which NREM starts and stops."""
        return self.read().changes

    def read(self) -> Scoring:
        """The changes, with notes on what had to be assumed."""
        path, notes = Path(self.path), list[str]()
        with open_binary(path) as file:
            is_edf = file.read(8) == b"0       "
        known = KNOWN | {key for key in map(stage_key, self._named()) if not is_code(key)}
        scored = sorted(
            self._annotations(path, known)
            if is_edf
            else StageTable(path, self.epoch_s, known, notes).scored()
        )
        nrem = self._nrem_stages({each.stage for each in scored}, path, notes)
        changes: list[tuple[float, bool]] = []
        for onset_s, end_s, _ in (each for each in scored if each.stage in nrem):
            onset_s, end_s = onset_s + self.offset_s, end_s + self.offset_s
            if changes and onset_s <= changes[-1][0] + 1e-6:
                end_s = max(end_s, changes.pop()[0])
            else:
                changes.append((onset_s, True))
            changes.append((end_s, False))
        last, is_open_ended = scored[-1], math.isinf(scored[-1].end_s)
        end_s = (last.onset_s if is_open_ended else last.end_s) + self.offset_s
        changes = [change for change in changes if math.isfinite(change[0])]
        stages = [Scored(at_s + self.offset_s, to_s + self.offset_s, s) for at_s, to_s, s in scored]
        return Scoring(str(path), changes, end_s, is_open_ended, notes, stages, nrem)

    def _named(self) -> tuple[str, ...]:
        many = isinstance(self.nrem, Iterable) and not isinstance(self.nrem, str)
        names = self.nrem if many and isinstance(self.nrem, Iterable) else str(self.nrem).split(",")
        return tuple(name for each in names if (name := str(each).strip()))

    def _annotations(self, path: Path, known: Set[str]) -> list[Scored]:
        import edfio

        try:
            with warnings.catch_warnings(action="ignore"):
                annotations = edfio.read_edf(path, header_encoding="latin-1").annotations
        except (ValueError, IndexError, ZeroDivisionError) as error:
            raise UserError(f"{path} is not a sound EDF+ file: {error}") from None
        known = known | set(map(stage_key, self._named()))
        stages = [each for each in annotations if stage_key(each.text) in known]
        if not stages:
            raise UserError(
                f'{path} has no annotation that is a sleep stage, like "Sleep stage 2".'
            )
        last_s = stages[-1].onset + (self.epoch_s or DEFAULT_EPOCH_S)
        following_s = [*(each.onset for each in stages[1:]), last_s]
        return [
            Scored(s.onset, s.onset + s.duration if s.duration else next_s, stage_key(s.text))
            for s, next_s in zip(stages, following_s, strict=True)
        ]

    def _nrem_stages(self, stages: set[str], path: Path, notes: list[str]) -> set[str]:
        if not self._named():
            if unknown := stages - KNOWN:
                raise UserError(
                    f"{path} has stages that differ between labs: {listing(sorted(unknown))}. "
                    "Say which are NREM, as in --nrem 2,3 or --nrem N2,N3."
                )
            return NREM
        has_codes = any(is_code(stage) for stage in stages - KNOWN)
        found = {name: _meanings(name, has_codes) & stages for name in self._named()}
        if not (nrem := set[str]().union(*found.values())):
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
