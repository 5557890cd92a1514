"""Write the engine's messages as tables. Live and offline share this, and so their bytes."""

import csv
import io
import json
import re
from collections import Counter
from collections.abc import Iterable
from contextlib import suppress
from functools import lru_cache
from pathlib import Path
from typing import Any

from rtspindle.messages import (
    ClockReading,
    Delivery,
    Entry,
    Event,
    FlagChange,
    Group,
    Receipt,
    StageChange,
    StateChange,
    Stimulus,
)
from rtspindle.runs.append import AppendFile, whole_lines
from rtspindle.runs.columns import LIVE_TABLES, TABLES
from rtspindle.runs.held import current, patiently, stand_in
from rtspindle.text import one_line

NO_VALUE = "n/a"
TEXT_MARK = "'"
"""Put before text that a spreadsheet would run as a formula, or a reader take for no value."""

_TIME_DIGITS = 6
_LEVEL, _FAINT = "level", 0.01  # a volume near the hearing threshold needs more decimals
_TABLE_OF = {
    Group: "groups",
    Stimulus: "stimuli",
    Receipt: "commands",
    Delivery: "deliveries",
    ClockReading: "clock",
}


class Tables:
    """A row is written when it is complete: at the verdict, or when a state, stage or flag ends."""

    def __init__(self, folder: Path, *, live: bool) -> None:
        self._tables = tables = LIVE_TABLES if live else TABLES
        self.files = {name: _open(folder / f"{name}.tsv") for name in tables}
        self._writers = {
            name: csv.writer(file, delimiter="\t", lineterminator="\n")
            for name, file in self.files.items()
        }
        self._formats: dict[str, list[tuple[str, str]]] = {}
        for table, columns in tables.items():
            if self.files[table].size:  # an older version may have begun it, with fewer columns
                heads = _heads(self.files[table].path)
                columns = {name: each for name, each in columns.items() if name in heads}
            else:
                self._writers[table].writerow(columns)
                self.files[table].flush()
            self._formats[table] = [(name, _number_format(name, c)) for name, c in columns.items()]
        self.describe_in(folder)
        self._state = StateChange(0, 0.0, "warmup")
        self._stage = StageChange(0, 0.0, "unknown")
        self.flags: dict[str, FlagChange] = {}
        self.confirmed: Counter[tuple[str, str, bool]] = Counter()
        """By channel, kind, and whether the gate was open."""
        self.pulses: Counter[str] = Counter()
        """Active and sham."""
        self.withheld: Counter[str] = Counter()
        """By reason."""
        self.deliveries: Counter[str] = Counter()
        """By status, test pulses aside."""
        self.state_s: dict[str, float] = {}
        self.stage_s: dict[str, float] = {}
        self.flagged_s: dict[str, dict[str, float]] = {}

    def describe_in(self, folder: Path) -> None:
        """Write the sidecars."""
        for table, columns in self._tables.items():
            present = {name: columns[name] for name, _ in self._formats[table]}
            with suppress(PermissionError):  # an earlier one is open in another program
                (folder / f"{table}.json").write_bytes(
                    json.dumps(present, indent=2).encode() + b"\n"
                )

    def openings(self) -> dict[AppendFile, bytes]:
        """Each file, with its line of heads."""
        return {
            self.files[table]: "\t".join(name for name, _ in formats).encode() + b"\n"
            for table, formats in self._formats.items()
        }

    def add(self, messages: Iterable[Entry]) -> None:
        for message in messages:
            if isinstance(message, Event):
                self._add_event(message)
            elif isinstance(message, StateChange):
                self._end_state(message.onset)
                self._state = message
            elif isinstance(message, StageChange):
                self._end_stage(message.onset)
                self._stage = message
            elif isinstance(message, FlagChange):
                self._end_flag(message.channel, message.onset)
                if message.flag != "ok":
                    self.flags[message.channel] = message
            else:
                self._add_row(_TABLE_OF[type(message)], message)
                if isinstance(message, Stimulus):
                    counts = self.withheld if message.reason else self.pulses
                    counts[message.reason or message.status] += 1
                elif isinstance(message, Delivery) and message.id:
                    self.deliveries[message.status] += 1

    def finish(self, end_s: float) -> None:
        self._end_state(end_s)
        self._end_stage(end_s)
        for channel in list(self.flags):
            self._end_flag(channel, end_s)

    def _add_event(self, event: Event) -> None:
        if event.status == "confirmed":
            self.confirmed[event.channel, event.trial_type, event.state == "nrem"] += 1
        if event.status != "trigger":
            self._add_row("events", event)

    def _add_row(self, table: str, message: Entry) -> None:
        row = [cell_text(getattr(message, name), form) for name, form in self._formats[table]]
        self._writers[table].writerow(row)

    def _end_state(self, end_s: float) -> None:
        self._add_span("states", self._state.onset, end_s, self.state_s, self._state.state)

    def _end_stage(self, end_s: float) -> None:
        self._add_span("stages", self._stage.onset, end_s, self.stage_s, self._stage.stage)

    def _end_flag(self, channel: str, end_s: float) -> None:
        if change := self.flags.pop(channel, None):
            totals = self.flagged_s.setdefault(channel, {})
            self._add_span("flags", change.onset, end_s, totals, change.flag, channel)

    def _add_span(
        self,
        table: str,
        onset_s: float,
        end_s: float,
        totals: dict[str, float],
        kind: str,
        *more: str,
    ) -> None:
        duration_s = round(end_s, _TIME_DIGITS) - round(onset_s, _TIME_DIGITS)  # so that rows tile
        if duration_s > 0:
            totals[kind] = totals.get(kind, 0) + duration_s
            cells: tuple[float | str, ...] = (onset_s, duration_s, kind, *more)
            self._writers[table].writerow([cell_text(cell, f".{_TIME_DIGITS}f") for cell in cells])


def _open(path: Path) -> AppendFile:
    """The live tables cannot be made again, so a resumed run adds to them."""
    if path.stem not in TABLES:
        return AppendFile(current(path), whole_lines(current(path)))
    return AppendFile(stand_in(path) if path.exists() else path)  # it could not be put aside


def _heads(path: Path) -> list[str]:
    with path.open(encoding="utf-8-sig", errors="replace") as file:
        return file.readline().split()


def table_bytes(path: Path) -> bytes:
    """Format 1 let a carriage return into a name, where it would be taken for a row's end."""
    return re.sub(rb"\r(?!\n)", b" ", patiently(current(path).read_bytes))


def read_rows(path: Path) -> list[dict[str, str]]:
    """A table's whole rows as text, for a live run: it does not load pandas."""
    content = table_bytes(path) if current(path).exists() else b""
    text = content[: content.rfind(b"\n") + 1].decode("utf-8-sig", errors="replace")
    return list(csv.DictReader(io.StringIO(text, newline=""), delimiter="\t"))


def _number_format(name: str, column: dict[str, Any]) -> str:
    usual = f".{_TIME_DIGITS}f" if column.get("Units") == "s" else ".3f"
    return {"pulse": "d", "level": _LEVEL}.get(name, usual)


def cell_text(value: float | str | tuple[str, ...] | None, number_format: str) -> str:
    if value is None:
        return NO_VALUE
    if isinstance(value, str):
        return _as_text(value)
    if isinstance(value, tuple):
        return one_line(json.dumps(value, ensure_ascii=False))
    if number_format == _LEVEL:
        return f"{value:.7f}" if 0 < value < _FAINT else f"{value:.3f}"
    return format(value, number_format)


@lru_cache(maxsize=4096)
def _as_text(value: str) -> str:
    value = one_line(value)
    misread = value.lstrip().startswith(("=", "+", "-", "@", TEXT_MARK)) or value == NO_VALUE
    return TEXT_MARK + value if misread else value
