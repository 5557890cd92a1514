"""A scorer's hypnogram, read as the stretches of NREM sleep."""

import math
import re
import warnings
from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import TypeAlias

from rtspindle.errors import UserError, listing
from rtspindle.text import number, open_binary, read_rows

_Scored: TypeAlias = tuple[float, float, str]  # onset, end, stage

_NREM = {"n2", "n3", "n4", "s2", "s3", "s4", "nrem2", "nrem3", "nrem4", "nrem", "nr", "n", "sws"}
_OTHER = {"w", "wake", "awake", "wk", "r", "rem", "n1", "s1", "nrem1", "s0", "?", "u", "uns"}
_OTHER |= {
    "unscored",
    "unknown",
    "m",
    "mt",
    "movement",
    "movementtime",
    "art",
    "artifact",
    "artefact",
}


@dataclass(frozen=True)
class Hypnogram:
    """A file of sleep stages that stands in for the gate.

    It is EDF+ with annotations, or text whose lines are `stage`, `onset, stage` or
    `onset, duration, stage`, with times in seconds. Time that it does not cover is not NREM.
    """

    path: str | PathLike[str]
    epoch_s: float | None = None
    """How long a line lasts, for one stage a line. The default is 30 s."""
    offset_s: float = 0
    """Where in the recording the hypnogram starts."""
    nrem: tuple[str | int, ...] = ()
    """The stages that open the gate. The default is N2 and N3. Numeric codes must be given."""

    def changes(self) -> list[tuple[float, bool]]:
        """The times at which NREM starts and stops."""
        if not math.isfinite(self.offset_s) or not 0 < (self.epoch_s or 30) < math.inf:
            raise UserError("A hypnogram needs a finite --offset, and an --epoch above 0.")
        path = Path(self.path)
        with open_binary(path) as file:
            is_edf = file.read(8) == b"0       "
        scored = sorted(self._annotations(path) if is_edf else self._lines(path))
        nrem = self._nrem_stages({stage for *_, stage in scored}, path)
        changes: list[tuple[float, bool]] = []
        for onset_s, end_s, stage in scored:
            if stage in nrem:
                if changes and onset_s + self.offset_s <= changes[-1][0] + 1e-6:
                    changes.pop()
                else:
                    changes.append((onset_s + self.offset_s, True))
                changes.append((end_s + self.offset_s, False))
        return [change for change in changes if math.isfinite(change[0])]

    def _annotations(self, path: Path) -> list[_Scored]:
        import edfio

        try:
            with warnings.catch_warnings(action="ignore"):
                annotations = edfio.read_edf(path, header_encoding="latin-1").annotations
        except (ValueError, IndexError, ZeroDivisionError) as error:
            raise UserError(f"{path} is not a sound EDF+ file: {error}") from None
        known = _NREM | _OTHER | {_key(str(stage)) for stage in self.nrem}
        stages = [each for each in annotations if _key(each.text) in known]
        if not stages:
            raise UserError(
                f'{path} has no annotation that is a sleep stage, like "Sleep stage 2".'
            )
        onsets = [each.onset for each in stages] + [stages[-1].onset + (self.epoch_s or 30)]
        return [
            (
                each.onset,
                each.onset + each.duration if each.duration else following,
                _key(each.text),
            )
            for each, following in zip(stages, onsets[1:], strict=True)
        ]

    def _lines(self, path: Path) -> list[_Scored]:
        rows = read_rows(path)
        known = _NREM | _OTHER | {_key(str(stage)) for stage in self.nrem}
        titles = []
        while rows and number(rows[0][1][-1]) is None and _key(rows[0][1][-1]) not in known:
            if len(rows[0][1]) > 1 and number(rows[0][1][0]) is not None:
                break
            titles = rows.pop(0)[1]
        if not rows:
            raise UserError(f"{path} has no sleep stages. Name the ones that are NREM with --nrem.")
        rows = [(line, _rejoin_stage(cells)) for line, cells in rows]
        width, epoch_s = len(rows[0][1]), self.epoch_s or 30
        times = []
        for line, cells in rows:
            values = [number(cell) for cell in cells[:-1]]
            if not len(cells) == width <= 3 or any(
                v is None or not math.isfinite(v) for v in values
            ):
                raise UserError(
                    f"{path}, line {line}: every line must be the same one of `stage`, "
                    "`onset, stage` and `onset, duration, stage`, with times in seconds."
                )
            times.append([value or 0.0 for value in values])
        if width == 1:
            spans = [(index * epoch_s, (index + 1) * epoch_s) for index in range(len(rows))]
        elif width == 2 and titles and titles[0].lower().startswith("epoch"):
            spans = [
                ((t[0] - times[0][0]) * epoch_s, (t[0] - times[0][0] + 1) * epoch_s) for t in times
            ]
        elif self.epoch_s:
            raise UserError(f"{path} gives its own times, so --epoch would have no effect.")
        elif width == 2:
            onsets = [onset for (onset,) in times]
            spans = list(zip(onsets, [*onsets[1:], math.inf], strict=True))
        else:
            ends = len(titles) == 3 and titles[1].lower().startswith(("end", "stop", "offset"))
            spans = [(onset, second if ends else onset + second) for onset, second in times]
        if any(end < onset for onset, end in spans):
            raise UserError(f"In {path}, the times run backwards.")
        return [(*span, _key(cells[-1])) for span, (_, cells) in zip(spans, rows, strict=True)]

    def _nrem_stages(self, stages: set[str], path: Path) -> set[str]:
        if self.nrem:
            wanted = {_key(str(stage)) for stage in self.nrem}
            if not wanted & stages:
                raise UserError(
                    f"{path} has none of the --nrem stages. It has: {listing(sorted(stages))}."
                )
            return wanted
        if unknown := stages - _NREM - _OTHER:
            raise UserError(
                f"{path} has stages that differ between labs: {listing(sorted(unknown))}. "
                "Say which are NREM, as in --nrem 2,3."
            )
        return _NREM


def _rejoin_stage(cells: list[str]) -> list[str]:
    """Where spaces separate the columns, `Sleep stage 2` has been cut in three."""
    first = next((i for i, cell in enumerate(cells) if cell.lower() in ("sleep", "stage")), None)
    return cells if first is None else [*cells[:first], " ".join(cells[first:])]


def _key(stage: str) -> str:
    """`N2` and `Sleep stage N2` become `n2`, `Sleep stage 2` becomes `s2`, and `2.0` `2`."""
    if (code := number(stage)) is not None and math.isfinite(code):
        return f"{code:g}"
    bare = re.sub(r"^(sleep)?(stage)?", "", re.sub(r"[\s_-]", "", stage.lower()))
    return f"s{bare}" if bare.isdigit() else bare
