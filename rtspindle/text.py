"""Text files as people save them: any common encoding, line end, separator and decimal mark."""

import codecs
import csv
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import BinaryIO, TextIO

from rtspindle.errors import UserError

_SNIFFED_BYTES = 1 << 16
_LONGEST_LINE = 1 << 20
_MISSING = ("", "na", "n/a", "#n/a", "null")
_COMMA_NUMBER = re.compile(r"[-+−]?\d+,\d+(e[-+]?\d+)?", re.IGNORECASE)


def open_binary(path: Path) -> BinaryIO:
    """Open a user's file, or say why that cannot be done."""
    try:
        return path.open("rb")
    except FileNotFoundError:
        raise UserError(f"There is no file {path}. Check the path.") from None
    except OSError as error:
        raise UserError(f"Cannot read {path}: {error.strerror}.") from None


def open_text(path: Path) -> TextIO:
    """Open a text file in the encoding that its start shows."""
    with open_binary(path) as file:
        head = file.read(_SNIFFED_BYTES)
    return path.open(encoding=_encoding(head, path), errors="replace")


def read_text(path: Path) -> str:
    with open_text(path) as file:
        return file.read()


def numbered_lines(path: Path) -> Iterator[tuple[int, str]]:
    """The lines of a file without their ends, numbered from 1, less any # comments."""
    with open_text(path) as file:
        for index, line in enumerate(iter(lambda: file.readline(_LONGEST_LINE), ""), 1):
            if len(line) == _LONGEST_LINE:
                raise UserError(f"{path}, line {index} is too long. Save one sample a line.")
            if not line.startswith(("# ", "#\n")):
                yield index, line.rstrip("\n\x1a")


@dataclass(frozen=True)
class Dialect:
    """How the cells of a table are written. No separator means runs of white space."""

    separator: str | None

    @classmethod
    def of(cls, lines: Iterable[str]) -> "Dialect":
        """Tell the separator from lines of a table, going by those that hold no title."""
        lines = [line.strip(" ") for line in lines if re.search(r"\d", line)]
        lines = lines[len(lines) // 4 :]
        for separator in (";", "\t", "|"):
            if lines and all(separator in line for line in lines):
                return cls(separator)
        words = [word.strip('"') for line in lines for word in line.split()]
        with_comma = [word for word in words if "," in word]
        spaced = len(words) > len(lines)
        if spaced and all(_COMMA_NUMBER.fullmatch(word) for word in with_comma):
            return cls(None)
        return cls("," if with_comma else None)

    def cells(self, line: str) -> list[str]:
        if '"' in line:
            reader = csv.reader(
                [line.strip()], delimiter=self.separator or " ", skipinitialspace=True
            )
            return [cell.strip() for cell in next(reader)]
        return line.split(self.separator)

    def filled(self, line: str) -> list[str]:
        """The cells up to the last that holds anything."""
        cells = self.cells(line)
        while cells and not cells[-1].strip():
            cells.pop()
        return cells


def read_rows(path: Path) -> list[tuple[int, list[str]]]:
    """A small table's rows with their line numbers, less blank rows and empty last cells."""
    lines = [(index, line) for index, line in numbered_lines(path) if line.strip()]
    dialect = Dialect.of(line for _, line in lines)
    rows = ((index, [cell.strip() for cell in dialect.filled(line)]) for index, line in lines)
    return [(index, cells) for index, cells in rows if cells]


def number(cell: str) -> float | None:
    """A cell's value: NaN if it says that there is none, and None if it is no number."""
    try:
        return float(cell)
    except ValueError:
        cell = cell.strip()
    if cell.lower() in _MISSING:
        return float("nan")
    try:
        return float(cell.replace(",", ".").replace("−", "-"))
    except ValueError:
        return None


def _encoding(head: bytes, path: Path) -> str:
    if head.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    if head.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    for encoding, high_bytes in (("utf-16-le", head[1::2]), ("utf-16-be", head[::2])):
        if high_bytes.count(0) > 0.9 * len(high_bytes) > 0 and head.count(0) <= len(high_bytes):
            return encoding
    if b"\0" in head:
        raise UserError(f"{path} is not a text file.")
    try:
        codecs.getincrementaldecoder("utf-8")().decode(head)
    except UnicodeDecodeError:
        return "cp1252"
    return "utf-8-sig"
