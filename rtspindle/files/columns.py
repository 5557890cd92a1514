"""Text with one sample a line and one channel a column, under any titles, with or without times."""

import math
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from rtspindle.errors import UserError, listing
from rtspindle.files.column_names import name_columns
from rtspindle.files.recording import PIECE_VALUES, Piece, Recording
from rtspindle.files.stamps import rate_of, with_gaps
from rtspindle.files.titles import declared_seconds, names_time, words
from rtspindle.sources.channels import ChannelInfo
from rtspindle.sources.header import MAX_STREAM_CHANNELS
from rtspindle.text import Dialect, Row, check_decimal_marks, is_comment, number, numbered_lines

_HEAD_LINES, _HEAD_CHARACTERS = 10_000, 1 << 21  # what the layout and the rate are told from
_TITLE_LINES = 200
_SLOWEST_HZ = 25
_INDEX = re.compile(r"|index|idx|n|row|samples?( (index|number|no))?|unnamed 0")


class ColumnRecording(Recording):
    def __init__(self, path: Path) -> None:
        super().__init__(path, ())
        self._path = path
        head = _head(path)
        self._dialect = Dialect.of(line for _, line in head)
        start = self._first_data_line(head)
        titles = [line for _, line in head[:start] if self._dialect.filled(line.lstrip("# "))]
        lines = [(n, line) for n, line in head[start:] if not is_comment(line)]
        self._first_line = lines[0][0]
        self._settle_commas(titles, [line for _, line in lines])
        rows = [(n, self._dialect.cells(line)) for n, line in lines if self._dialect.filled(line)]
        self._width = self._count_columns(rows)
        self._numeric = _numeric_columns([cells for _, cells in rows], self._width)
        if not self._numeric:
            raise UserError(f"{path} has no column of numbers.")
        table = np.array([row for n, line in lines if (row := self._values(n, line))])
        check_decimal_marks(path, ((n, cells[c]) for n, cells in rows for c in self._numeric))

        described = self._describe(titles, table)
        channels = [described[column] for column in self._numeric]
        self._clock: int | None = None
        self._clock_s_per_unit, self._is_exact = 1.0, False
        clocks = self._time_columns(channels, table)
        rate_hz = None
        if clocks:
            self._clock = clocks[0]
            rate_hz = self._rate_hz(channels[clocks[0]], table[:, clocks[0]], [n for n, _ in rows])
        self._columns = [
            place
            for place, channel in enumerate(channels)
            if place not in clocks
            and not (len(channels) > 1 and _is_filler(channel.label, table[:, place]))
        ]
        if not self._columns:
            raise UserError(f"{path} has times or row numbers, but no column of samples.")
        kept = (channels[place] for place in self._columns)
        self.channels = tuple(ChannelInfo(each.label, each.unit, rate_hz) for each in kept)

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
                    raise self._bad_time(line_number, row[clock])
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
        try:
            if len(cells) == self._width == len(self._numeric):
                return list(map(float, cells))
        except ValueError:
            pass
        filled = len(self._dialect.filled(line))
        if not filled:
            return []
        where = f"{self._path}, line {line_number}"
        if filled > self._width or len(cells) <= self._numeric[-1]:
            raise UserError(f"{where} has {filled} columns, where others have {self._width}.")
        values = [number(cells[column]) for column in self._numeric]
        if None in values:
            cell = cells[self._numeric[values.index(None)]]
            raise UserError(f'{where}: "{cell.strip()[:40]}" is not a number.')
        return [value for value in values if value is not None]

    def _first_data_line(self, head: list[tuple[int, str]]) -> int:
        """The first with numbers wherever most lines have them."""
        rows = {
            index: cells
            for index, (_, line) in enumerate(head[: 3 * _TITLE_LINES])
            if not is_comment(line) and (cells := self._dialect.filled(line))
        }
        later = list(rows.values())[len(rows) // 3 :]
        width = min(max(map(len, later), default=0), MAX_STREAM_CHANNELS + 1)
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
        unused = sorted(set(range(self._width)) - set(self._numeric))
        if names := [described[c].label or f"column {c + 1}" for c in unused if c < last] + [
            described[c].label for c in unused if c >= last and described[c].label
        ]:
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
        for line_number, time, previous in zip(lines, times, [-math.inf, *times], strict=False):
            if not previous <= time < math.inf:
                raise self._bad_time(line_number, time)
        declared_s = declared_seconds(f"{clock.label} {clock.unit}")
        self._clock_s_per_unit = declared_s or 1.0
        with np.errstate(all="ignore"):
            found = rate_of(times * self._clock_s_per_unit)
        where = f'The times in column "{clock.label}" of {self._path}'
        if not found or not 0 < found[0] < math.inf:
            raise UserError(f"{where} do not rise. Delete the column, and give --rate.")
        rate_hz, self._is_exact = found
        if rate_hz < _SLOWEST_HZ and not declared_s:
            raise UserError(
                f"{where} step by {1 / rate_hz:g}, too much to be seconds. Name their unit, as in "
                '"time (ms)", or delete the column and give --rate.'
            )
        return rate_hz

    def _bad_time(self, line_number: int, time: float) -> UserError:
        fault = "runs backwards" if math.isfinite(time) else "is missing"
        return UserError(f"{self._path}, line {line_number}: the time {fault}.")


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
