"""A hypnogram as text: a stage a line, or a table with epochs or times."""

import math
import re
from collections.abc import Set
from itertools import accumulate, pairwise
from pathlib import Path

from rtspindle.errors import UserError
from rtspindle.files import titles as title
from rtspindle.files.scoring.stages import Scored, is_code, stage_key
from rtspindle.text import Row, check_decimal_marks, number, read_rows

DEFAULT_EPOCH_S = 30.0
LONGEST_S = 1e8

_TITLE_LINES = 50
_ROLES = {
    "duration": [title.DURATION],
    "end": [title.END],
    "onset": [title.ONSET, title.TIME],
    "stage": [
        r"\b(sleep)?(stages?|staging|states?|hypno\w*)\b",
        r"\b(scor\w+|label|trial type)\b",
        r"\b(description|annotation|event|value|code)\b",
    ],
    "epoch": [r"\bepochs?\b"],
}
_LAYOUTS = (
    "Name the columns in a first line, or make every line the same one of `stage`, "
    "`onset, stage` and `onset, duration, stage`, with times in seconds."
)


class StageTable:
    """`known` are the stages that cannot be titles. What had to be assumed is added to `notes`."""

    def __init__(
        self, path: Path, epoch_s: float | None, known: Set[str], notes: list[str]
    ) -> None:
        self._path, self._epoch_s, self._known, self._notes = path, epoch_s, known, notes
        rows = [(line, _rejoin_stage(cells)) for line, cells in read_rows(path)]
        self._titles, self._rows = self._split(rows)
        self._filled = [row for row in self._rows if row[1]]
        if not self._filled:
            raise UserError(f"{path} has no sleep stages. {_LAYOUTS}")
        self._places = self._titled_places() or self._untitled_places()

    def scored(self) -> list[Scored]:
        places = self._places
        if len(places) == 1:
            return self._by_line()
        if "epoch" in places and not self._has_times():
            spans = self._by_epoch()
        elif self._epoch_s:
            raise UserError(f"{self._path} gives its own times, so --epoch would have no effect.")
        else:
            spans = self._by_time()
        self._check_order(spans)
        stages = (stage_key(self._cell(cells, "stage")) for _, cells in self._filled)
        return [Scored(*span, stage) for span, stage in zip(spans, stages, strict=True)]

    def _split(self, rows: list[Row]) -> tuple[list[str], list[Row]]:
        """The columns' titles, if there are any, and the rows under them."""
        headers = [i for i, row in enumerate(rows[:_TITLE_LINES]) if self._is_header(row[1])]
        if headers and not any(self._is_stage_row(cells) for _, cells in rows[: headers[-1]]):
            return rows[headers[-1]][1], rows[headers[-1] + 1 :]
        start, last = 0, next((cells for _, cells in reversed(rows) if cells), [""])
        while start < min(len(rows), _TITLE_LINES) and self._is_title(rows[start][1], last):
            line, cells = rows[start]
            if cells and not cells[0].startswith("["):
                self._notes.append(f"Line {line} of {self._path} is taken as a title, not a stage.")
            start += 1
        if start and not rows[start - 1][1] and len(last) == 1:
            self._notes.append(f"The first epoch of {self._path} is taken to be line {start + 1}.")
        return [], rows[start:]

    def _is_header(self, cells: list[str]) -> bool:
        if any(cell and (is_code(cell) or stage_key(cell) in self._known) for cell in cells):
            return False
        found = title.find_columns(cells, _ROLES)
        if len(cells) == 1:
            return "stage" in found and not re.search(r"\d", cells[0])
        return bool(found)

    def _is_stage_row(self, cells: list[str]) -> bool:
        return bool(cells) and stage_key(cells[-1]) in self._known

    def _is_title(self, cells: list[str], last: list[str]) -> bool:
        """A short word may be a stage that we do not know, and dropping it would shift the rest."""
        if not cells:
            return True
        if self._is_stage_row(cells) or is_code(cells[0]):
            return False
        if len(cells) > 1 or len(last) > 1:
            return not re.match(r"\d", cells[0])
        return bool(re.search(r"[\s:=\[]", cells[0])) or (len(cells[0]) > 3 and is_code(last[0]))

    def _titled_places(self) -> dict[str, int]:
        found = title.find_columns(self._titles, _ROLES)
        places = title.one_each(found, self._titles, self._path)
        spare = [p for p, name in enumerate(self._titles) if name and p not in places.values()]
        if "stage" not in places and len(spare) == 1:
            places["stage"] = spare.pop()
        if self._titles and "stage" not in places:
            raise UserError(f'No column of {self._path} is clearly the stage. Name it "stage".')
        for line, cells in self._filled if self._titles else ():
            if len(cells) > len(self._titles):
                raise UserError(f"{self._path}, line {line} has more columns than have titles.")
        first = self._filled[0][1]
        numeric = [p for p in spare if p < len(first) and re.match(r"\d", first[p])]
        if len(places) == 1 and numeric and numeric[0] < places["stage"]:
            raise UserError(
                f'"{self._titles[numeric[0]]}" in {self._path} could be times or epoch numbers. '
                'Name it "onset" or "epoch".'
            )
        return places

    def _untitled_places(self) -> dict[str, int]:
        width = max(len(cells) for _, cells in self._filled)
        for line, cells in self._filled:
            if width > 3 or len(cells) < width - 1:
                raise UserError(f"{self._path}, line {line}: {_LAYOUTS}")
        if width == 1:
            return {"stage": 0}
        firsts = [number(cells[0]) for _, cells in self._filled]
        counts = len(firsts) > 1 and all(
            a is not None and b == a + 1 and a % 1 == 0 for a, b in pairwise(firsts)
        )
        if counts and width == 2 and self._epoch_s:
            return {"epoch": 0, "stage": 1}
        if counts:
            fix = "Give --epoch SECONDS, or name" if width == 2 else "Name"
            raise UserError(
                f"The first column of {self._path} could be epoch numbers or seconds. "
                f"{fix} the columns in a first line, from: epoch, onset, duration, stage."
            )
        return {"onset": 0, "stage": 1} if width == 2 else {"onset": 0, "duration": 1, "stage": 2}

    def _has_times(self) -> bool:
        """Beside epoch numbers, a time of day is of no use."""
        return "onset" in self._places and is_code(self._cell(self._filled[0][1], "onset"))

    def _by_line(self) -> list[Scored]:
        rows = [row for row in self._rows if row[0] <= self._filled[-1][0]]
        steps = {b[0] - a[0] for a, b in pairwise(self._filled)}
        if (steps == {2} and len(self._filled) > 3) or len(self._titles) > 1:
            rows = self._filled  # double spaced, or blank right across
        if blank := [line for line, cells in rows if not cells]:
            self._notes.append(
                f"{self._path} has {len(blank)} blank line(s), from line {blank[0]}: "
                "each is taken as an unscored epoch. Delete any that are not."
            )
        epoch_s = self._epoch_s or DEFAULT_EPOCH_S
        return [
            Scored(index * epoch_s, (index + 1) * epoch_s, stage_key(self._cell(cells, "stage")))
            for index, (_, cells) in enumerate(rows)
        ]

    def _by_epoch(self) -> list[tuple[float, float]]:
        epochs, epoch_s = self._numbers("epoch"), self._epoch_s or DEFAULT_EPOCH_S
        if any(epoch % 1 or epoch < 0 for epoch in epochs):
            raise UserError(f'The epochs of {self._path} are not counts. Name times "onset".')
        first = min(epochs[0], 1)
        if epochs[0] > 1:
            self._notes.append(
                f"{self._path} starts at epoch {epochs[0]:g}. Counted from 1, that is "
                f"{(epochs[0] - 1) * epoch_s:g} s in (--offset)."
            )
        return [((epoch - first) * epoch_s, (epoch - first + 1) * epoch_s) for epoch in epochs]

    def _by_time(self) -> list[tuple[float, float]]:
        places = self._places
        if "onset" not in places:
            ends_s = self._times_s("end") if "end" in places else None
            return list(pairwise([0.0, *(ends_s or accumulate(self._times_s("duration")))]))
        onsets_s = self._times_s("onset")
        if "duration" in places:
            ends_s = [a + b for a, b in zip(onsets_s, self._times_s("duration"), strict=True)]
        elif "end" in places:
            ends_s = self._times_s("end")
        else:
            ends_s = [*onsets_s[1:], onsets_s[-1] + self._last_length_s(onsets_s)]
        return list(zip(onsets_s, ends_s, strict=True))

    def _last_length_s(self, onsets_s: list[float]) -> float:
        """One epoch if each epoch has a row. If only the changes have, the last stage stays."""
        steps_s = {round(b - a, 3) for a, b in pairwise(onsets_s)}
        stages = [self._cell(cells, "stage") for _, cells in self._filled]
        repeats = any(a == b for a, b in pairwise(stages))
        return steps_s.pop() if len(steps_s) == 1 and repeats else math.inf

    def _times_s(self, role: str) -> list[float]:
        name = self._titles[self._places[role]] if self._titles else ""
        scale_s = title.seconds_per(name, self._path)
        return [value * scale_s for value in self._numbers(role)]

    def _numbers(self, role: str) -> list[float]:
        cells = [(line, self._cell(cells, role)) for line, cells in self._filled]
        check_decimal_marks(self._path, cells)
        values = []
        for line, cell in cells:
            if (value := number(cell)) is None or not abs(value) < LONGEST_S:
                raise UserError(
                    f'{self._path}, line {line}: "{cell[:40]}" is no {role}. '
                    "Give times in seconds from the start of the recording."
                )
            values.append(value)
        return values

    def _cell(self, cells: list[str], role: str) -> str:
        return cells[self._places[role]] if self._places[role] < len(cells) else ""

    def _check_order(self, spans: list[tuple[float, float]]) -> None:
        for (line, _), (onset_s, end_s) in zip(self._filled, spans, strict=True):
            if end_s < onset_s:
                raise UserError(f"In {self._path}, the times run backwards after line {line}.")
        shared = [b[0] < a[1] - 0.5 for a, b in pairwise(sorted(spans))]
        if sum(shared) > len(shared) / 3:
            raise UserError(
                f"The stages of {self._path} overlap. Name its columns and their units in a first "
                "line, as in start,end,stage or onset (min),duration (s),stage."
            )


def _rejoin_stage(cells: list[str]) -> list[str]:
    """Where spaces separate the columns, `Sleep stage 2` has been cut in three."""
    start = len(cells) - 2
    if start >= 0 and cells[-1].lower() == "stage" and cells[start].lower() == "sleep":
        return [*cells[:start], "sleep stage"]
    if start >= 0 and [cell.lower() for cell in cells[start:]] == ["movement", "time"]:
        return [*cells[:start], "movement time"]
    if start < 0 or cells[start].lower() != "stage" or len(cells[-1]) > 3 or cells[-1] == "end":
        return cells
    start -= start > 0 and cells[start - 1].lower() == "sleep"
    return [*cells[:start], " ".join(cells[start:])]
