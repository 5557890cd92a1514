"""Text with one sample a line and one channel a column, under any titles, with or without times."""

import math
import re
from collections.abc import Iterator, Sequence
from itertools import islice
from pathlib import Path

import numpy as np

from rtspindle.errors import UserError
from rtspindle.messages import Gap
from rtspindle.sources.channels import ChannelInfo, uv_per
from rtspindle.sources.recording import PIECE_VALUES, Piece, Recording
from rtspindle.text import Dialect, number, numbered_lines

_HEAD_LINES = 2000
_TITLE_LINES = 50
_TIME = re.compile(
    r"(t|times?|time_?stamps?|sec(ond)?s?)([ _]*[(\[]?(?P<unit>s|sec|ms)[)\]]?)?", re.I
)
_INDEX = re.compile(r"|index|samples?|unnamed: 0", re.IGNORECASE)
_LABEL_AND_UNIT = re.compile(r"(.+?)[ _]*[(\[_](\w+)[)\]]?")


class ColumnRecording(Recording):
    def __init__(self, path: Path) -> None:
        self._path = path
        head = [(n, line) for n, line in islice(numbered_lines(path), _HEAD_LINES) if line.strip()]
        self._dialect = Dialect.of(line for _, line in head)
        start = self._first_data_line(head)
        titles, rows = [line for _, line in head[:start]], head[start:]
        self._first_line = rows[0][0]
        self._settle_commas(titles, [line for _, line in rows])
        self._width = max(len(self._dialect.filled(line)) for _, line in rows[:_TITLE_LINES])
        table = np.array([row for n, line in rows if (row := self._values(n, line))])
        channels = self._describe(titles)

        self._time_s_per_unit, self._longest_step_s = 0.0, math.inf
        rate_hz = self._find_times(channels[0].label, table[:, 0]) if self._width > 1 else None
        self._columns = [
            column
            for column, channel in enumerate(channels)
            if not (column == 0 and rate_hz)
            and not (self._width > 1 and _is_filler(channel.label, table[:, column]))
        ]
        kept = (channels[column] for column in self._columns)
        super().__init__(path, [ChannelInfo(each.label, each.unit, rate_hz) for each in kept])

    def read(self, columns: Sequence[int], rate_hz: float) -> Iterator[Piece]:
        picked, size = [self._columns[column] for column in columns], self._path.stat().st_size
        rows: list[list[float]] = []
        characters, last_s = 0, math.nan
        for line_number, line in numbered_lines(self._path):
            characters += len(line) + 1
            if line_number < self._first_line or not (row := self._values(line_number, line)):
                continue
            time_s = row[0] * self._time_s_per_unit
            step_s, last_s = time_s - last_s, time_s
            if step_s < 0:
                raise UserError(f"{self.name}, line {line_number}: the time runs backwards.")
            if step_s > self._longest_step_s or len(rows) * self._width >= PIECE_VALUES // 8:
                self.share_read = min(characters / size, 1)
                yield np.array(rows)[:, picked]
                rows = []
                if step_s > self._longest_step_s:
                    yield Gap(round(min(step_s, 1e9) * rate_hz) - 1)
            rows.append(row)
        yield np.array(rows)[:, picked]

    def _values(self, line_number: int, line: str) -> list[float]:
        """A line's numbers, or none if it is blank."""
        cells = self._dialect.cells(line)
        try:
            if len(cells) == self._width:
                return list(map(float, cells))
        except ValueError:
            pass
        filled = len(self._dialect.filled(line))
        if not filled:
            return []
        where = f"{self._path}, line {line_number}"
        if not filled <= self._width <= len(cells):
            raise UserError(f"{where} has {filled} columns, where others have {self._width}.")
        values = [number(cell) for cell in cells[: self._width]]
        if None in values:
            raise UserError(f'{where}: "{cells[values.index(None)].strip()[:40]}" is not a number.')
        return [value for value in values if value is not None]

    def _first_data_line(self, head: list[tuple[int, str]]) -> int:
        for index, (_, line) in enumerate(head[:_TITLE_LINES]):
            cells = self._dialect.filled(line)
            if cells and all(number(cell) is not None for cell in cells):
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

    def _describe(self, titles: list[str]) -> list[ChannelInfo]:
        rows = [[title] if self._width == 1 else self._dialect.filled(title) for title in titles]
        rows = [[cell.strip(' \t",;') for cell in row] for row in rows if len(row) == self._width]
        units = [""] * self._width
        if rows and uv_per(rows[-1][-1].strip("()[]")):
            units = [cell.strip("()[]") for cell in rows.pop()]
        channels = []
        for label, unit in zip(rows[-1] if rows else [""] * self._width, units, strict=True):
            match = _LABEL_AND_UNIT.fullmatch(label)
            if match and match[2].isalpha() and uv_per(match[2]):
                label, unit = match[1], match[2]
            elif label.startswith("[") and label.endswith("]"):
                label = label[1:-1]
            channels.append(ChannelInfo(label, unit))
        return channels

    def _find_times(self, label: str, values: np.ndarray) -> float | None:
        """If the first column holds times, return the rate that they show."""
        steps, named = np.diff(values), _TIME.fullmatch(label)
        if len(steps) < 2 or not (named or not label) or not np.all(steps >= 0) or not steps.any():
            if named:
                raise UserError(f'The times in column "{label}" of {self._path} do not rise.')
            return None
        if not named and np.median(steps) >= 0.1:
            return None
        self._time_s_per_unit = 1e-3 if named and (named["unit"] or "").lower() == "ms" else 1.0
        steps = steps * self._time_s_per_unit
        self._longest_step_s = 1.5 * float(np.quantile(steps[steps > 0], 0.9))
        rate_hz = 1 / float(steps[steps <= self._longest_step_s].mean())
        return float(round(rate_hz)) if abs(round(rate_hz) / rate_hz - 1) < 1e-3 else rate_hz


def _is_filler(label: str, values: np.ndarray) -> bool:
    """Whether a column is only empty, or only numbers the rows."""
    counts = len(values) > 2 and bool(np.all(np.diff(values) == 1))
    return bool(_INDEX.fullmatch(label)) and (counts or bool(np.isnan(values).all()))
