"""A scorer's marks, from a table of text."""

import math
from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

from rtspindle.errors import UserError
from rtspindle.files import titles as title
from rtspindle.text import Row, check_decimal_marks, number, read_rows

_ROLES = {
    "duration": [title.DURATION],
    "end": [title.END],
    "onset": [title.ONSET, title.TIME],
    "channel": [r"^(ch|chan|channels?|electrode)( name| label)?$"],
    "kind": [r"^trial type$", r"\btype$", r"^(description|event|annotation)$"],
}
_LONGEST_USUAL_S = 15


class Mark(NamedTuple):
    onset_s: float
    end_s: float
    channel: str | None
    kind: str | None


def read_marks(path: Path) -> list[Mark]:
    """Onset and duration in seconds, or columns named for them, or for start and end.

    Columns named `channel` and `trial_type` are read too, and a unit of time in a title is
    converted. Other titles and columns are passed over.
    """
    rows = [row for row in read_rows(path) if row[1]]
    titles, rows = _split(rows)
    if not rows:
        raise UserError(f"{path} has no marks. Each line needs an onset and a duration in seconds.")
    places = _places(titles, rows, path)
    times = [role for role in ("onset", "duration", "end") if role in places][:2]
    scales_s: dict[str, float] = {
        role: title.seconds_per(titles[places[role]], path) if titles else 1.0 for role in times
    }
    timed = [places[role] for role in times]
    check_decimal_marks(path, ((n, cells[p]) for n, cells in rows for p in timed if p < len(cells)))
    marks = [_mark(path, row, places, scales_s) for row in rows]
    lengths_s = sorted(mark.end_s - mark.onset_s for mark in marks)
    if lengths_s[len(marks) // 2] > _LONGEST_USUAL_S:
        raise UserError(
            f"The marks in {path} last {lengths_s[len(marks) // 2]:g} s. Are they in seconds? "
            "If the second column is the end, add a first line: start,end"
        )
    return marks


def union(marks: Iterable[Mark]) -> list[tuple[float, float]]:
    """The stretches that anyone marked."""
    merged: list[tuple[float, float]] = []
    for onset_s, end_s in sorted((mark.onset_s, mark.end_s) for mark in marks):
        if merged and onset_s <= merged[-1][1]:
            merged[-1] = merged[-1][0], max(merged[-1][1], end_s)
        else:
            merged.append((onset_s, end_s))
    return merged


def _split(rows: list[Row]) -> tuple[list[str], list[Row]]:
    """The columns' titles, if there are any, and the rows of marks."""
    start, titles = 0, list[str]()
    for index, (_, cells) in enumerate(rows):
        numbers = [cell for cell in cells if cell and number(cell) is not None]
        if len(numbers) > 1 or (numbers and (titles or numbers[0] == cells[0])):
            break
        start = index + 1
        if len(cells) > 1 and not numbers and set(title.find_columns(cells, _ROLES)) - {"kind"}:
            titles = cells
    return titles, rows[start:]


def _places(titles: list[str], rows: list[Row], path: Path) -> dict[str, int]:
    places = title.one_each(title.find_columns(titles, _ROLES), titles, path)
    first = rows[0][1]
    if titles and ("onset" not in places or not {"duration", "end"} & set(places)):
        raise UserError(f'{path} needs a column named "onset", and one "duration" or "end".')
    if titles and len(first) > len(titles):
        raise UserError(f"{path}, line {rows[0][0]} has more columns than have titles.")
    if not titles and len(first) == 4 and all(map(str.isdigit, first)):
        raise UserError(f"{path} seems to use commas both between columns and as decimal marks.")
    numbering = [[str(n + base) for n in range(len(rows))] for base in (0, 1)]
    if not titles and len(first) > 2 and [cells[0] for _, cells in rows] in numbering:
        raise UserError(f"{path} seems to number its rows. Name its columns: n,onset,duration")
    return places or {"onset": 0, "duration": 1}


def _mark(path: Path, row: Row, places: dict[str, int], scales_s: dict[str, float]) -> Mark:
    line, cells = row
    named = {role: cells[index] for role, index in places.items() if index < len(cells)}
    length = "duration" if "duration" in places else "end"
    onset, second = (number(named.get(role, "")) for role in ("onset", length))
    if onset is None or second is None or not math.isfinite(onset + second):
        raise UserError(f"{path}, line {line}: expected an onset and its {length}, in seconds.")
    onset_s, second_s = onset * scales_s["onset"], second * scales_s[length]
    end_s = onset_s + second_s if length == "duration" else second_s
    if end_s <= onset_s:
        raise UserError(f"{path}, line {line}: the mark does not end after it starts.")
    return Mark(onset_s, end_s, named.get("channel"), named.get("kind"))
