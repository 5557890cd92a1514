"""A hypnogram as text: a stage a line, or a table with epochs or times."""

import math
import re
import statistics
from collections.abc import Callable, Set
from itertools import accumulate, pairwise
from pathlib import Path

from rtspindle.errors import UserError
from rtspindle.files import titles as title
from rtspindle.files.clock import HOUR_S, Moment, parse_moment
from rtspindle.files.scoring.alignment import elapsed_s
from rtspindle.files.scoring.stages import (
    DEFAULT_EPOCH_S,
    LONGEST_S,
    Reading,
    Scored,
    by_epoch,
    is_code,
    stage_key,
)
from rtspindle.text import (
    Row,
    check_decimal_marks,
    is_error_cell,
    number,
    numbered_lines,
    read_rows,
)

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
    """`known` are the stages that cannot be titles. What had to be assumed is added to `notes`.

    `table` is the titles and the rows, where a program's own layout has been taken apart already.
    """

    def __init__(
        self,
        path: Path,
        epoch_s: float | None,
        known: Set[str],
        notes: list[str],
        table: tuple[list[str], list[Row]] | None = None,
    ) -> None:
        self._path, self._epoch_s, self._known, self._notes = path, epoch_s, known, notes
        self._titles, self._rows = table or self._split(_stage_rows(path, known))
        self._filled = [row for row in self._rows if row[1]]
        if not self._filled:
            raise UserError(f"{path} has no sleep stages. {_LAYOUTS}")
        self._places = self._titled_places() or self._untitled_places()

    def read(self) -> Reading:
        places = self._places
        if len(places) == 1:
            return Reading(self._by_line())
        clock = self._clock("onset")
        if "epoch" in places and not self._has_times():
            spans = self._by_epoch(clock)
        elif self._epoch_s:
            raise UserError(f"{self._path} gives its own times, so --epoch would have no effect.")
        else:
            spans = self._by_clock(clock) if clock else self._by_time()
        self._check_order(spans)
        stages = (stage_key(self._cell(cells, "stage")) for _, cells in self._filled)
        scored = [Scored(*span, stage) for span, stage in zip(spans, stages, strict=True)]
        # Times that count from 00:00:00, and have no date, are a stopwatch's.
        is_of_day = clock and (clock[0].dates or abs(clock[0].seconds - spans[0][0]) > 1)
        return Reading(scored, clock[0] if clock and is_of_day else None, spans[0][0])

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
        if self._is_stage_row(cells) or is_code(cells[0]) or is_error_cell(cells[0]):
            return False
        if len(cells) > 1 or len(last) > 1:
            return not re.match(r"\d", cells[0])
        return bool(re.search(r"[\s:=\[]", cells[0])) or (len(cells[0]) > 3 and is_code(last[0]))

    def _titled_places(self) -> dict[str, int]:
        found = title.find_columns(self._titles, _ROLES)
        for fits in (self._is_word, self._is_known):  # names, and not the codes beside them
            if named := [place for place in found.get("stage", ()) if self._mostly(fits, place)]:
                found["stage"] = named
        places = title.one_each(found, self._titles, self._path)
        spare = [p for p, name in enumerate(self._titles) if name and p not in places.values()]
        if "stage" not in places and len(spare) == 1:
            places["stage"] = spare.pop()
        if self._titles and "stage" not in places:
            raise UserError(f'No column of {self._path} is clearly the stage. Name it "stage".')
        for line, cells in self._filled:
            if self._titles and len(cells) > len(self._titles):
                raise UserError(f"{self._path}, line {line} has more columns than have titles.")
        first = self._filled[0][1]
        numeric = [p for p in spare if p < len(first) and re.match(r"\d", first[p])]
        if len(places) == 1 and numeric and numeric[0] < places["stage"]:
            raise UserError(
                f'"{self._titles[numeric[0]]}" in {self._path} could be times or epoch numbers. '
                'Name it "onset" or "epoch".'
            )
        return places

    def _is_word(self, cell: str) -> bool:
        return not is_code(cell)

    def _is_known(self, cell: str) -> bool:
        return not is_code(cell) and stage_key(cell) in self._known

    def _mostly(self, fits: Callable[[str], bool], place: int) -> bool:
        cells = [cells[place] for _, cells in self._filled if place < len(cells) and cells[place]]
        return 2 * sum(map(fits, cells)) > len(cells)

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
        """Beside epoch numbers, a time of day tells only of the start and the epoch's length."""
        return "onset" in self._places and is_code(self._cell(self._filled[0][1], "onset"))

    def _by_line(self) -> list[Scored]:
        rows = epoch_rows(self._path, self._rows, len(self._titles), self._notes)
        stages = [self._cell(cells, "stage") for _, cells in rows]
        return by_epoch(stages, self._epoch_s or DEFAULT_EPOCH_S)

    def _clock(self, role: str) -> list[Moment] | None:
        """A column's times of day, if its first is one."""
        if role not in self._places:
            return None
        cells = [(line, self._cell(cells, role)) for line, cells in self._filled]
        if not parse_moment(cells[0][1]):
            return None
        moments = []
        for line, cell in cells:
            if not (moment := parse_moment(cell)):
                raise UserError(f'{self._path}, line {line}: "{cell[:40]}" is no time of day.')
            moments.append(moment)
        return moments

    def _by_clock(self, clock: list[Moment]) -> list[tuple[float, float]]:
        lengths_s = None
        if "duration" in self._places:
            watches = self._clock("duration")
            lengths_s = [w.seconds for w in watches] if watches else self._times_s("duration")
        elif ends := self._clock("end"):
            lengths_s = [elapsed_s(pair, [0])[0][1] for pair in zip(clock, ends, strict=True)]
            usual_s = statistics.median(lengths_s)  # for the epoch in which the clock was changed
            lengths_s = [usual_s if abs(s - usual_s) == HOUR_S else s for s in lengths_s]
        onsets_s, changed_at = elapsed_s(clock, lengths_s)
        if changed_at:
            self._notes.append(
                f"The clock of {self._path} jumps by an hour after {changed_at}. That is taken as "
                "a change to or from summer time."
            )
        if not lengths_s:
            return list(pairwise([*onsets_s, onsets_s[-1] + self._last_length_s(onsets_s)]))
        return [(a, a + length_s) for a, length_s in zip(onsets_s, lengths_s, strict=True)]

    def _by_epoch(self, clock: list[Moment] | None) -> list[tuple[float, float]]:
        epochs = self._numbers("epoch")
        epoch_s = self._epoch_s or _epoch_by_clock(epochs, clock or []) or DEFAULT_EPOCH_S
        if any(epoch % 1 or epoch < 0 for epoch in epochs):
            raise UserError(f'The epochs of {self._path} are not counts. Name times "onset".')
        first = min(epochs[0], 1)
        if epochs[0] > 1 and not clock:
            self._notes.append(
                f"{self._path} starts at epoch {epochs[0]:g}. Counted from 1, that is "
                f"{(epochs[0] - 1) * epoch_s:g} s in (--offset)."
            )
        return [((epoch - first) * epoch_s, (epoch - first + 1) * epoch_s) for epoch in epochs]

    def _by_time(self) -> list[tuple[float, float]]:
        places = self._places
        if "onset" not in places:
            if "end" in places:
                return list(pairwise([0.0, *self._times_s("end")]))
            return list(pairwise([0.0, *accumulate(self._times_s("duration"))]))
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
                    "Give times in seconds from the start of the recording, or all as hh:mm:ss."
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


def epoch_rows(path: Path, rows: list[Row], columns: int, notes: list[str]) -> list[Row]:
    """Where rows carry no times, dropping a blank one would move every stage after it."""
    filled = [row for row in rows if row[1]]
    steps = {b[0] - a[0] for a, b in pairwise(filled)}
    if not filled or (steps == {2} and len(filled) > 3) or columns > 1:
        return filled  # double spaced, or blank right across
    rows = [row for row in rows if row[0] <= filled[-1][0]]
    if blank := [line for line, cells in rows if not cells]:
        notes.append(
            f"{path} has {len(blank)} blank line(s), from line {blank[0]}: "
            "each is taken as an unscored epoch. Delete any that are not."
        )
    return rows


def _stage_rows(path: Path, known: Set[str]) -> list[Row]:
    """With what the spaces have cut up put together again."""
    rows, lines = read_rows(path), dict(numbered_lines(path))
    return [
        (at, [lines[at].strip()])
        if len(cells) > 1 and "\t" not in lines[at] and stage_key(lines[at]) in known
        else (at, _rejoin_stage(_rejoin_moment(cells)))
        for at, cells in rows
    ]


def _epoch_by_clock(epochs: list[float], clock: list[Moment]) -> float | None:
    """The mean of the ordinary steps, since whole seconds show 2.5 s as 2 and 3 in turn."""
    counts = [b - a for a, b in pairwise(epochs)]
    steps_s = [
        (b.seconds - a.seconds) / n
        for (a, b), n in zip(pairwise(clock), counts, strict=False)
        if n > 0
    ]
    usual_s = statistics.median_low(steps_s) if steps_s else 0
    if usual_s <= 0:
        return None
    return round(statistics.mean(each for each in steps_s if abs(each - usual_s) <= 1), 1)


def _rejoin_moment(cells: list[str]) -> list[str]:
    """Where spaces separate the columns, `11:58:00 PM` has been cut in two."""
    joined: list[str] = []
    for cell in cells:
        if joined and cell.upper() in ("AM", "PM") and parse_moment(joined[-1]):
            joined[-1] += f" {cell}"
        else:
            joined.append(cell)
    return joined


def _rejoin_stage(cells: list[str]) -> list[str]:
    """Where spaces separate the columns, `Sleep stage 2` has been cut in three."""
    if len(cells) < 2:
        return cells
    start = len(cells) - 2
    last_two = [cell.lower() for cell in cells[start:]]
    if last_two in (["non", "rem"], ["sleep", "stage"], ["movement", "time"]):
        return [*cells[:start], " ".join(last_two)]
    if last_two[0] != "stage" or len(cells[-1]) > 3 or cells[-1] == "end":
        return cells
    if start > 0 and cells[start - 1].lower() == "sleep":
        start -= 1
    return [*cells[:start], " ".join(cells[start:])]
