"""The hypnograms of particular programs, which a plain table's rules would not make sense of.

Most are only put into the shape of a plain table. Sirenia's and YASA's tables are plain already.
"""

import json
import re
from collections.abc import Mapping
from dataclasses import dataclass
from datetime import datetime
from itertools import dropwhile, pairwise
from pathlib import Path
from typing import Any

from rtspindle.errors import UserError
from rtspindle.files.clock import Moment, known_start
from rtspindle.files.scoring.stage_table import StageTable, epoch_rows
from rtspindle.files.scoring.stages import KNOWN, LONGEST_S, Reading, by_epoch, stage_key
from rtspindle.files.titles import ONSET, TIME, find_columns, words
from rtspindle.text import Row, number, read_rows, read_small

_ACCUSLEEP = {"1": "REM", "2": "Wake", "3": "NREM", "4": "?", "-1": "?"}
_ACCUSLEEP_EPOCH_S = 2.5
_MOST_EPOCHS = 1 << 22


@dataclass(frozen=True)
class Request:
    """A file, and what its user has said of it. What has to be assumed is added to `notes`."""

    path: Path
    epoch_s: float | None
    known: set[str]
    has_own_nrem: bool
    notes: list[str]

    def table(self, titles: list[str], rows: list[Row]) -> Reading:
        return StageTable(self.path, self.epoch_s, self.known, self.notes, (titles, rows)).read()


def read_export(asked: Request, text: str) -> Reading | None:
    """None if the text is of none of these programs."""
    lines = [(at, line.strip(" ")) for at, line in enumerate(text.split("\n"), 1) if line.strip()]
    if not lines:
        return None
    for read in (_yasa_json, _remlogic, _domino, _accusleep_csv, _visbrain_codes, _visbrain_ends):
        if reading := read(asked, lines):
            return reading
    return None


def read_accusleep_mat(asked: Request) -> Reading:
    from scipy.io import loadmat, whosmat

    try:
        shapes = {name: shape for name, shape, _ in whosmat(asked.path)}
        fits = "labels" in shapes and sorted(shapes["labels"])[-2] == 1
        if not fits or max(shapes["labels"]) > _MOST_EPOCHS:
            raise ValueError('it has no vector "labels" of at most 4 million epochs')
        labels = loadmat(asked.path, variable_names=["labels"])["labels"].astype(float).ravel()
    except Exception as error:  # scipy raises every kind
        raise UserError(f"{asked.path} cannot be read as AccuSleep's labels: {error}.") from None
    return _accusleep(asked, [f"{label:g}" for label in labels])


def read_yasa(values: Any, epoch_s: float, start: datetime | None) -> Reading:
    """From the parts of a `yasa.Hypnogram`."""
    start = known_start(start)
    return Reading(
        by_epoch([str(each) for each in values], epoch_s), Moment.of(start) if start else None
    )


def _yasa_json(asked: Request, lines: list[tuple[int, str]]) -> Reading | None:
    if not lines[0][1].startswith("{"):
        return None
    import pandas as pd

    try:
        saved = json.loads("\n".join(line for _, line in lines))
        epoch_s = pd.Timedelta(re.sub(r"^(?=\D)", "1", saved["freq"])).total_seconds()
        start = datetime.fromisoformat(saved["start"]) if saved.get("start") else None
        if not (0 < epoch_s < LONGEST_S and isinstance(saved["values"], list) and saved["values"]):
            raise ValueError("it has no epochs")
    except (ValueError, KeyError, TypeError, OverflowError, RecursionError) as error:
        raise UserError(f"{asked.path} is not the JSON of a YASA Hypnogram: {error!r}.") from None
    return read_yasa(saved["values"], epoch_s, start)


def _remlogic(asked: Request, lines: list[tuple[int, str]]) -> Reading | None:
    """Its stages are events among others, and its titles are in the user's language."""
    rows = [
        (at, [cell.strip(' "') for cell in re.split("[\t;,]" if "\t" not in line else "\t", line)])
        for at, line in lines
    ]
    heads = [index for index, (_, line) in enumerate(lines) if "[hh:mm:ss" in line]
    if "remlogic" not in lines[0][1].lower() or not heads:
        return None
    titles = rows[heads[0]][1]
    time = next(place for place, title in enumerate(titles) if "[hh:mm:ss" in title)
    event, length = (
        next((place for place, title in enumerate(titles) if re.match(pattern, title, re.I)), None)
        for pattern in (r"[eé]v[eéè]n|ereignis", r"dur|dauer")
    )
    if event is None or length is None:
        raise UserError(f"{asked.path} lacks Event or Duration. Export it with those columns.")
    stages = []
    for at, cells in rows[heads[0] + 1 :]:
        if len(cells) <= max(time, event, length):
            raise UserError(f"{asked.path}, line {at} has fewer columns than have titles.")
        if cells[event].upper().startswith("SLEEP-") or stage_key(cells[event]) in asked.known:
            stages.append((at, [cells[time], cells[length], cells[event]]))
    return asked.table(["onset", "duration", "stage"], stages)


def _domino(asked: Request, lines: list[tuple[int, str]]) -> Reading | None:
    """A header of `Key: value` lines, and then `time; stage`. A lone A is an artifact."""
    if not lines[0][1].lower().startswith("signal id"):
        return None
    rates = (re.match(r"rate:\s*([\d.,]+) ?s", line, re.IGNORECASE) for _, line in lines)
    rate = next(filter(None, rates), None)
    first = next((index for index, (_, line) in enumerate(lines) if line[0].isdigit()), len(lines))
    rows = []
    for at, line in lines[first:]:
        time, stage, *_ = (cell.strip() for cell in (*re.split("[;\t]", line), ""))
        cells = [time, "artefact" if stage == "A" else stage]
        rows.append((at, [*cells, rate[1]] if rate else cells))
    return asked.table(["onset", "stage", "duration"] if rate else ["onset", "stage"], rows)


def _accusleep_csv(asked: Request, lines: list[tuple[int, str]]) -> Reading | None:
    if "brain state" not in words(lines[0][1]):
        return None
    (_, titles), *rows = dropwhile(lambda row: not row[1], read_rows(asked.path))
    names = [words(each) for each in titles]
    if "brain state" not in names or find_columns(titles, {"time": [ONSET, TIME, "epoch"]}):
        return None
    place = names.index("brain state")
    rows = epoch_rows(asked.path, rows, len(titles), asked.notes)
    return _accusleep(asked, [cells[place] if place < len(cells) else "" for _, cells in rows])


def _accusleep(asked: Request, codes: list[str]) -> Reading:
    """Neither its epoch nor its codes are in the file, and a lab can change both."""
    if not codes:
        raise UserError(f"{asked.path} has no sleep stages.")
    if not asked.epoch_s:
        asked.notes.append(
            f"{asked.path} is taken to have AccuSleep's usual epoch of 2.5 s (--epoch)."
        )
    if not asked.has_own_nrem:
        asked.notes.append(f"In {asked.path}, 1 is taken as REM, 2 as wake and 3 as NREM (--nrem).")
        codes = [_ACCUSLEEP.get(stage_key(code), code) for code in codes]
    return Reading(by_epoch(codes, asked.epoch_s or _ACCUSLEEP_EPOCH_S))


def _visbrain_codes(asked: Request, lines: list[tuple[int, str]]) -> Reading | None:
    """A code a line, with their meanings and the epoch in a second file."""
    beside = asked.path.with_name(f"{asked.path.stem}_description.txt")
    if asked.has_own_nrem or not beside.is_file():
        return None
    pairs = (line.rsplit(maxsplit=1) for line in read_small(beside).splitlines())
    values: Mapping[str, str] = {pair[0]: pair[1] for pair in pairs if len(pair) == 2}
    epoch_s = number(values.get("time", ""))
    if not (epoch_s and 0 < epoch_s < LONGEST_S):
        raise UserError(f'{beside} should give the epoch in a line like "time 30".')
    names = {stage_key(code): name for name, code in values.items() if name != "time"}
    rows = epoch_rows(asked.path, read_rows(asked.path), 1, asked.notes)
    codes = (" ".join(cells) for _, cells in rows)
    stages = [names.get(stage_key(code), code) for code in codes]
    return Reading(by_epoch(stages, asked.epoch_s or epoch_s))


def _visbrain_ends(asked: Request, lines: list[tuple[int, str]]) -> Reading | None:
    """`stage end`, under any lines that start with *."""
    lines = [(at, line.replace('"', "")) for at, line in lines]
    marked = [at for at, line in lines if re.match(r"\*(Duration_sec|Datafile)", line)]
    is_marked = bool(marked) or lines[0][1].startswith("*")
    head = max(marked, default=0)
    body = [(at, line) for at, line in lines if at > head and not line.startswith("*")]
    found = [(at, re.fullmatch(r"([^\d\s].*?)[\t;, ]+(\d[\d.,]*)\s*", line)) for at, line in body]
    rows = [(at, list(match.groups())) for at, match in found if match]
    if not rows or (len(rows) < len(body) and not is_marked):
        return None
    if len(rows) < len(body):
        at = next(at for at, match in found if not match)
        raise UserError(
            f"{asked.path}, line {at} should be a stage and the second at which it ends."
        )
    if not is_marked:
        ends_s = [0, *(number(cells[1]) or 0 for _, cells in rows)]
        is_named = all(stage_key(cells[0]) in KNOWN for _, cells in rows)
        if not (is_named and len(rows) > 2 and all(a < b for a, b in pairwise(ends_s))):
            return None
        asked.notes.append(
            f"Each time in {asked.path} is taken as its stage's end, as in Visbrain."
        )
    return asked.table(["stage", "end"], rows)
