"""A scorer's marks, from a table of text."""

import math
import re
from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

from rtspindle.errors import UserError
from rtspindle.text import number, read_rows

_COLUMNS = {
    "onset": r"onset|start|begin",
    "duration": r"dur|length",
    "end": r"end|stop|offset",
    "channel": r"chan|electrode",
    "kind": r"trial_type|type|description|event$",
}


class Mark(NamedTuple):
    onset_s: float
    end_s: float
    channel: str | None
    kind: str | None


def read_marks(path: Path) -> list[Mark]:
    """Onset and duration in seconds, or columns named for them, or for start and end.

    Columns named `channel` and `trial_type` are read too. Titles and other columns are passed over.
    """
    rows, places = read_rows(path), {"onset": 0, "duration": 1}
    while rows and all(number(cell) is None or not cell for cell in rows[0][1]):
        titles = rows.pop(0)[1]
        named = {
            name: next(
                index for index, title in enumerate(titles) if re.match(pattern, title, re.I)
            )
            for name, pattern in _COLUMNS.items()
            if any(re.match(pattern, title, re.I) for title in titles)
        }
        if "onset" in named and {"duration", "end"} & set(named):
            places = named
            if re.search(r"[(\[_ ](ms|msec|samples?)\b", titles[named["onset"]], re.I):
                raise UserError(
                    f'{path} has "{titles[named["onset"]]}". Give its times in seconds.'
                )
    if not rows:
        raise UserError(f"{path} has no marks. Each line needs an onset and a duration in seconds.")
    if len(places) == 2 and len(rows[0][1]) == 4 and all(map(str.isdigit, rows[0][1])):
        raise UserError(f"{path} seems to use commas both between columns and as decimal marks.")
    marks = [_mark(path, line, cells, places) for line, cells in rows]
    lengths_s = sorted(mark.end_s - mark.onset_s for mark in marks)
    if lengths_s[len(marks) // 2] > 15:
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


def _mark(path: Path, line: int, cells: list[str], places: dict[str, int]) -> Mark:
    row = {name: cells[index] for name, index in places.items() if index < len(cells)}
    length = "duration" if "duration" in places else "end"
    onset_s, second = (number(row.get(name, "")) for name in ("onset", length))
    if onset_s is None or second is None or not math.isfinite(onset_s + second):
        raise UserError(f"{path}, line {line}: expected an onset and its {length}, in seconds.")
    end_s = onset_s + second if length == "duration" else second
    if end_s <= onset_s:
        raise UserError(f"{path}, line {line}: the mark does not end after it starts.")
    return Mark(onset_s, end_s, row.get("channel"), row.get("kind"))
