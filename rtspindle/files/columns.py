"""Text with one sample a line and one channel a column, under any titles, with or without times."""

import math
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from datetime import datetime
from pathlib import Path
from statistics import multimode

import numpy as np
from numpy.typing import NDArray

from rtspindle.errors import UserError, listing
from rtspindle.files.clock import known_start
from rtspindle.files.column_names import name_columns
from rtspindle.files.headsets import (
    dated_seconds,
    is_event,
    is_event_row,
    sparse_columns,
    with_headset_types,
)
from rtspindle.files.mending import Mender, unit_by_size_s, unit_s
from rtspindle.files.recording import PIECE_VALUES, Piece, Recording
from rtspindle.files.stamps import rate_of, with_gaps
from rtspindle.files.titles import declared_seconds, names_time, words
from rtspindle.sources.channels import ChannelInfo
from rtspindle.sources.header import MAX_STREAM_CHANNELS
from rtspindle.text import (
    Dialect,
    Row,
    check_decimal_marks,
    is_comment,
    is_error_cell,
    number,
    numbered_lines,
)

_HEAD_LINES, _HEAD_CHARACTERS = 10_000, 1 << 21  # what the layout and the rate are told from
_TITLE_LINES = 200
_SLOWEST_HZ = 25
_JITTER_S = 0.5
_FEW_ROWS = 100  # too few to tell jitter from disorder
_LEAST_EXTRA = 3  # cells, as of an accelerometer; fewer may come of a stray comma
_INDEX = re.compile(r"|index|idx|n|row|samples?( (index|number|no))?|unnamed 0")


class ColumnRecording(Recording):
    """`expected_hz` is the rate that the user gives, by which times may be understood."""

    def __init__(self, path: Path, expected_hz: float | None = None) -> None:
        super().__init__(path, ())
        self._path, self._expected_hz = path, expected_hz
        head = _head(path)
        self._dialect = Dialect.of(line for _, line in head)
        start = self._first_data_line(head)
        titles = [line for _, line in head[:start] if self._dialect.filled(line.lstrip("# "))]
        titles = [line for line in titles if not is_event(self._dialect.cells(line)[-1])]
        lines = [(n, line) for n, line in head[start:] if not is_comment(line)]
        self._first_line = lines[0][0]
        self._settle_commas(titles, [line for _, line in lines])
        rows = [(n, self._dialect.cells(line)) for n, line in lines if self._dialect.filled(line)]
        self._width = self._count_columns(rows)
        self._numeric = _numeric_columns([cells for _, cells in rows], self._width)
        self._widest = self._allow_extras(titles, [cells for _, cells in rows])
        self._sparse = sparse_columns([cells for _, cells in rows], self._numeric)
        self._numeric = [column for column in self._numeric if column not in self._sparse]
        if not self._numeric:
            raise UserError(f"{path} has no column of numbers.")
        self._dated: int | None = None
        self._keep_dates(titles, lines)
        values = {n: row for n, line in lines if (row := self._values(n, line))}
        table = np.array(list(values.values()))
        if not len(table):
            raise UserError(f"{path} has no line of numbers near its start.")
        check_decimal_marks(
            path, ((n, cells[c]) for n, cells in rows if n in values for c in self._numeric)
        )

        described = self._describe(titles, table)
        channels = with_headset_types([described[column] for column in self._numeric])
        self._clock: int | None = None
        self._clock_s_per_unit, self._is_exact = 1.0, False
        clocks = self._time_columns(channels, table)
        rate_hz = None
        if clocks:
            self._clock = clocks[0]
            rate_hz = self._rate_hz(channels[clocks[0]], table[:, clocks[0]], list(values))
        self._columns = [
            place
            for place, channel in enumerate(channels)
            if place not in clocks
            and not (len(channels) > 1 and _is_filler(channel.label, table[:, place]))
        ]
        if not self._columns:
            raise UserError(f"{path} has times or row numbers, but no column of samples.")
        kept = (channels[place] for place in self._columns)
        self.channels = tuple(replace(each, rate_hz=rate_hz) for each in kept)

    def read(self, columns: Sequence[int], rate_hz: float) -> Iterator[Piece]:
        picked, clock = [self._columns[column] for column in columns], self._clock
        if clock is None:
            return (table[:, picked] for table in self._tables())
        stamped = ((t[:, picked], t[:, clock] * self._clock_s_per_unit) for t in self._tables())
        return with_gaps(stamped, rate_hz, 0 if self._is_exact else self.gap_s, self.note_on)

    def _tables(self) -> Iterator[NDArray[np.float64]]:
        size, clock = self._path.stat().st_size, self._clock
        rows: list[list[float]] = []
        characters, last_time, blank_line, has_blanks = 0, -math.inf, 0, False
        for line_number, line in numbered_lines(self._path):
            characters += len(line) + 1
            if line_number < self._first_line or (line[:1] == "#" and is_comment(line)):
                continue
            if not (row := self._values(line_number, line)):
                blank_line = blank_line or line_number
                continue
            if clock is not None:
                if not last_time <= row[clock] < math.inf:
                    self._check_time(line_number, row[clock], last_time)
                last_time = row[clock]
            elif blank_line and not has_blanks:
                has_blanks = True
                self.note_on(
                    f"Blank lines, from line {blank_line}, are passed over. "
                    "If they are missing samples, write NaN there."
                )
            rows.append(row)
            if len(rows) * self._width >= PIECE_VALUES // 8:
                self.share_read = min(characters / size, 1)
                yield np.array(rows)
                rows = []
        if rows:
            yield np.array(rows)

    def _values(self, line_number: int, line: str) -> list[float]:
        """A line's numbers, or none if it is blank."""
        cells = self._dialect.cells(line)
        if self._dated is not None and self._dated < len(cells):
            cells[self._dated] = dated_seconds(cells[self._dated])
        try:
            if len(cells) == self._width == len(self._numeric):
                return list(map(float, cells))
        except ValueError:
            pass
        filled = len(self._dialect.filled(line))
        if not filled:
            return []
        sampled = [column for column in self._numeric if column != self._dated]
        if is_event_row(cells, sampled, is_dated=self._dated is not None):
            self.note_on("Rows that have an event and no samples are passed over.")
            return []
        where = f"{self._path}, line {line_number}"
        if filled > self._widest or len(cells) <= self._numeric[-1]:
            raise UserError(f"{where} has {filled} columns, where others have {self._width}.")
        values = [number(cells[column]) for column in self._numeric]
        if None in values:
            cell = cells[self._numeric[values.index(None)]]
            raise UserError(f'{where}: "{cell.strip()[:40]}" is not a number.')
        if "#" in line and any(map(is_error_cell, cells)):
            self.note_on("A spreadsheet's error, such as #VALUE!, is taken as a missing sample.")
        return [value for value in values if value is not None]

    def _allow_extras(self, titles: list[str], rows: list[list[str]]) -> int:
        """The most cells that a row may have. Headsets add events or movements to some rows."""
        title = self._dialect.filled(titles[-1]) if titles else []
        lengths = Counter(len(cells) for cells in rows)
        if len(title) > self._width and (lengths[len(title)] or title[-1].strip() == "Elements"):
            self._width = len(title)
        extended = [
            n for n, count in lengths.items() if n >= self._width + _LEAST_EXTRA and count > 4
        ]
        if extended:
            self.note_on(
                f"Left out, being on some rows only: the cells after column {self._width}."
            )
        return max(extended, default=self._width)

    def _keep_dates(self, titles: list[str], lines: list[tuple[int, str]]) -> None:
        """A column of dates and times is the clock, if no other is, and its rate is a fair one."""
        named = name_columns(titles, self._dialect, self._width, has_row_names=False) or []
        timed = [column for column, each in enumerate(named) if names_time(each.label)]
        if not timed or set(timed) & set(self._numeric):
            return
        cells = [self._dialect.cells(line) for _, line in lines]
        rows = [
            row
            for row in cells
            if len(row) > timed[0] and not is_event_row(row, self._numeric, is_dated=True)
        ]
        times_s = np.array([number(dated_seconds(row[timed[0]])) for row in rows], float)
        found = rate_of(Mender().mend(times_s)) if np.isfinite(times_s).all() else None
        if (
            found
            and found[0] >= _SLOWEST_HZ
            and math.isclose(found[0], self._expected_hz or found[0], rel_tol=0.02)
        ):
            self._dated, self._numeric = timed[0], sorted([timed[0], *self._numeric])
            with suppress(ValueError):
                self.start = known_start(datetime.fromisoformat(rows[0][timed[0]].strip()))

    def _first_data_line(self, head: list[tuple[int, str]]) -> int:
        """The first with numbers wherever most lines have them."""
        rows = {
            index: cells
            for index, (_, line) in enumerate(head[: 3 * _TITLE_LINES])
            if not is_comment(line) and (cells := self._dialect.filled(line))
        }
        later = list(rows.values())[len(rows) // 3 :]
        lengths = [len(self._dialect.cells(head[index][1])) for index in rows][len(rows) // 3 :]
        usual = min(multimode(lengths), default=0)  # some rows may have extras
        width = min(max(map(len, later), default=0), MAX_STREAM_CHANNELS + 1)
        if width >= usual + _LEAST_EXTRA:
            width = usual
        numeric = _numeric_columns(later, width)
        for index, cells in rows.items():
            own = [cells[column] for column in numeric if column < len(cells)]
            is_whole = bool(own) and len(self._dialect.cells(head[index][1])) > numeric[-1]
            has_numbers = any(map(str.strip, own)) and None not in map(number, own)
            # `12` among `12,5` is whole, if the comma turns out to be a decimal mark.
            if has_numbers and (is_whole or width == 2) and not _counts_columns(cells, later):
                return index
        raise UserError(f"{self._path} has no line of numbers near its start.")

    def _settle_commas(self, titles: list[str], lines: list[str]) -> None:
        """`12,5` is two columns, or one with a decimal comma."""
        if self._dialect.separator != ",":
            return
        if not all(re.fullmatch(r"\s*[-+−]?\d+(,\d+([eE][-+]?\d+)?)?\s*", line) for line in lines):
            return
        if titles and len(self._dialect.filled(titles[-1])) == 2:
            return
        if not titles and not any(re.search(r",0\d|^[^,]*$|-0,", line) for line in lines):
            raise UserError(
                f'In {self._path}, "{lines[0].strip()}" could be two columns or a decimal comma. '
                "Add a first line that names the columns."
            )
        self._dialect = Dialect(None)

    def _count_columns(self, rows: list[Row]) -> int:
        widths = Counter(len(cells) for _, cells in rows)
        width = max(widths, key=lambda width: (widths[width], width))
        is_sideways = width > 100 * len(rows) and self._path.stat().st_size < _HEAD_CHARACTERS
        if width > MAX_STREAM_CHANNELS or is_sideways:
            raise UserError(
                f"{self._path} has {width} columns. Save one sample a line, "
                f"with at most {MAX_STREAM_CHANNELS} channels."
            )
        return width

    def _describe(self, titles: list[str], table: NDArray[np.float64]) -> list[ChannelInfo]:
        has_row_names = self._numeric[0] > 0 or _is_filler("", table[:, 0])
        last = self._numeric[-1] + 1  # a separator may end every row, but not the title
        described = name_columns(titles, self._dialect, self._width, has_row_names)
        if last < self._width and not (described and described[-1].label):
            short = name_columns(titles, self._dialect, last, has_row_names=False)
            described = [*short, *[ChannelInfo()] * (self._width - last)] if short else described
        if titles and not described:
            self.note_on(f"No line above its numbers names exactly its {last} column(s).")
        described = described or [ChannelInfo()] * self._width
        if names := [described[c].label or f"column {c + 1}" for c in self._sparse]:
            self.note_on(f"Left out, being on some rows only: {listing(names)}.")
        unused = sorted(set(range(self._width)) - {*self._numeric, *self._sparse})
        labelled_or_inner = [c for c in unused if described[c].label or c < last]
        if names := [described[c].label or f"column {c + 1}" for c in labelled_or_inner]:
            self.note_on(f"Left out, not being numbers: {listing(names)}.")
        return described

    def _time_columns(self, channels: list[ChannelInfo], table: NDArray[np.float64]) -> list[int]:
        """Those named so, the first of which is the clock, or a first column that rises finely."""
        if len(channels) == 1:
            return []
        named = [place for place, channel in enumerate(channels) if names_time(channel.label)]
        if named or channels[0].label or len(table) < 3 or not np.isfinite(table[:, 0]).all():
            return named
        with np.errstate(all="ignore"):
            steps = np.diff(table[:, 0])
            if not (np.all(steps >= 0) and steps.any() and np.median(steps) < 1 / _SLOWEST_HZ):
                return []
        self.note_on("Its first column is taken as times in seconds.")
        return [0]

    def _rate_hz(self, clock: ChannelInfo, times: NDArray[np.float64], lines: list[int]) -> float:
        declared_s = declared_seconds(f"{clock.label} {clock.unit}") or unit_by_size_s(times[0])
        with np.errstate(all="ignore"):
            if not declared_s and self._expected_hz and (found := rate_of(times)):
                declared_s = unit_s(found[0], self._expected_hz)
            self._clock_s_per_unit = declared_s or 1.0
            for line_number, time, previous in zip(lines, times, [-math.inf, *times], strict=False):
                if not previous <= time < math.inf:
                    self._check_time(line_number, time, previous, len(times))
            found = rate_of(Mender().mend(times * self._clock_s_per_unit))
        where = f'The times in column "{clock.label}" of {self._path}'
        if not found or not 0 < found[0] < math.inf:
            raise UserError(f"{where} do not rise. Delete the column, and give --rate.")
        rate_hz, self._is_exact = found
        self.stamped_hz = None if self._is_exact else rate_hz
        if rate_hz < _SLOWEST_HZ and not declared_s:
            raise UserError(
                f"{where} step by {1 / rate_hz:g}, too much to be seconds. Name their unit, as in "
                '"time (ms)", or give --rate.'
            )
        return rate_hz

    def _check_time(
        self, line_number: int, time: float, before: float, rows: float = math.inf
    ) -> None:
        """Packets jitter, and a local clock goes back in autumn and at midnight."""
        pair_s = np.array([before, time]) * self._clock_s_per_unit
        if math.isfinite(time):
            back_s = -np.diff(Mender().mend(pair_s))[0]
            if self._dated is not None or (back_s <= _JITTER_S and rows > _FEW_ROWS):
                return
        fault = "runs backwards" if math.isfinite(time) else "is missing"
        raise UserError(f"{self._path}, line {line_number}: the time {fault}.")


def _head(path: Path) -> list[tuple[int, str]]:
    head, characters = [], 0
    for line_number, line in numbered_lines(path):
        if line.strip():
            head.append((line_number, line))
        characters += len(line) + 1
        if len(head) == _HEAD_LINES or characters > _HEAD_CHARACTERS:
            break
    return head


def _numeric_columns(rows: list[list[str]], width: int) -> list[int]:
    """The columns in which at least half of what is written is numbers."""
    balance, filled = [0] * width, set()
    for cells in rows:
        for column, cell in enumerate(cells[:width]):
            if cell.strip():
                balance[column] += 1 if number(cell) is not None else -1
                filled.add(column)
    return [column for column in sorted(filled) if balance[column] >= 0]


def _counts_columns(cells: list[str], later: list[list[str]]) -> bool:
    """Whether a line is `0,1,2` or `1,2,3` above fractions: columns named by number."""
    names = [cell.strip() for cell in cells if cell.strip()]
    counts = ([str(first + place) for place in range(len(names))] for first in (0, 1))
    has_fractions = all("." in row[-1] for row in later if row is not cells)
    return len(names) > 1 and names in counts and has_fractions and len(later) > 2


def _is_filler(label: str, values: NDArray[np.float64]) -> bool:
    """Whether a column is only empty, or only numbers the rows."""
    with np.errstate(all="ignore"):
        counts = len(values) > 2 and bool(np.all(np.diff(values) == 1))
    return bool(_INDEX.fullmatch(words(label))) and (counts or bool(np.isnan(values).all()))
