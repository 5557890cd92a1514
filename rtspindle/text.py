"""Text files as people save them: any common encoding, line end, separator and decimal mark."""

import codecs
import csv
import locale
import logging
import re
import sys
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import BinaryIO, TextIO, TypeAlias

from rtspindle.errors import UserError

_SNIFFED_BYTES = 1 << 20
_LONGEST_LINE = 1 << 20
_LARGEST_TABLE_BYTES = 1 << 24
_BREAKS = re.compile("[\x00-\x1f\x7f-\x9f\u2028\u2029\ud800-\udfff]")
_MISSING = ("", "na", "n/a", "#n/a", "null")
_ERROR_CELL = re.compile(r"#([¡¿]?[^\W\d_a-z]{3,}(/0)?[!?]|N/[ABDV]|NV|Н/Д)(?=$|[\s,;|])")  # noqa: RUF001
_PLAIN_IN_ANY_CODE_PAGE = re.compile(rb"[^\x80-\xaf\xb1-\xb4\xb6-\xff]*")  # ASCII, ° and µ
_COMMA_NUMBER = re.compile(r"[-+−]?\d+,\d+(e[-+]?\d+)?", re.IGNORECASE)
_POINT_NUMBER = re.compile(r"[-+−]?\d*\.\d+(e[-+]?\d+)?", re.IGNORECASE)

Row: TypeAlias = tuple[int, list[str]]
"""A line's number, and its cells."""


def one_line(text: str) -> str:
    """With a space for each character that could end a cell or a line, or is not Unicode."""
    return text if text.isprintable() else _BREAKS.sub(" ", text)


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


def read_small(path: Path) -> str:
    """All of a file of stages or marks."""
    _check_small(path)
    return read_text(path)


def numbered_lines(path: Path) -> Iterator[tuple[int, str]]:
    """The lines of a file without their ends, numbered from 1."""
    with open_text(path) as file:
        for index, line in enumerate(iter(lambda: file.readline(_LONGEST_LINE), ""), 1):
            if len(line) == _LONGEST_LINE:
                raise UserError(
                    f"{path}, line {index} has over a million characters. Save one sample a line."
                )
            yield index, line.rstrip("\n\x1a")


def is_comment(line: str) -> bool:
    return line.startswith("#") and line[:4].upper() != "#N/A" and not is_error_cell(line)


def is_error_cell(text: str) -> bool:
    """Whether it starts with a spreadsheet's error, such as #VALUE!, in any language."""
    return bool(_ERROR_CELL.match(text.strip()))


@dataclass(frozen=True)
class Dialect:
    """How the cells of a table are written. No separator means runs of white space."""

    separator: str | None

    @classmethod
    def of(cls, lines: Iterable[str]) -> "Dialect":
        """Tell the separator from lines of a table, going by those that hold no title."""
        lines = [line.strip(" ") for line in lines if line.strip() and not is_comment(line)]
        lines = [line for line in lines if re.search(r"\d", line)] or lines
        has_title = len(lines) > 1 and lines[0][:1].isalpha()
        lines = lines[max(len(lines) // 4, 1 if has_title else 0) :]
        for separator in (";", "\t", "|"):
            if sum(separator in line for line in lines) > 0.6 * len(lines):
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
            with suppress(csv.Error):  # a cell too long to be anything
                return [cell.strip() for cell in next(reader)]
        return line.split(self.separator)

    def filled(self, line: str) -> list[str]:
        """The cells up to the last that holds anything."""
        cells = self.cells(line)
        while cells and not cells[-1].strip():
            cells.pop()
        return cells


def read_rows(path: Path) -> list[Row]:
    """A small table's rows, less empty last cells. A blank row has no cells.

    Comments are left out, but for one right above the table, which may name its columns.
    """
    _check_small(path)
    lines = list(numbered_lines(path))
    dialect = Dialect.of(line for _, line in lines)
    first = next((n for n, line in lines if line.strip() and not is_comment(line)), 0)
    rows = []
    for index, line in lines:
        if index == first - 1 or not is_comment(line):
            cells = [cell.strip() for cell in dialect.filled(line.removeprefix("# "))]
            if len(cells) > 1 or not is_comment(line):
                rows.append((index, join_units(cells) if dialect.separator is None else cells))
    return rows


def join_units(words: Iterable[str]) -> list[str]:
    """Where spaces separate the columns, `C3 (mV)` has been cut in two."""
    cells: list[str] = []
    for word in words:
        if cells and word.startswith(("(", "[")) and not cells[-1].endswith((")", "]")):
            cells[-1] += f" {word}"
        else:
            cells.append(word)
    return cells


def check_decimal_marks(path: Path, cells: Iterable[tuple[int, str]]) -> None:
    """Among numbers with a decimal point, `1,234` is no fraction. The cells have line numbers."""
    seen: dict[re.Pattern[str], tuple[int, str]] = {}
    for line, cell in cells:
        for form in (_COMMA_NUMBER, _POINT_NUMBER):
            if form not in seen and form.fullmatch(cell.strip()):
                seen[form] = line, cell.strip()
    if len(seen) == 2:
        found = " and ".join(f'"{cell}" on line {line}' for line, cell in seen.values())
        raise UserError(
            f"{path} has {found}. Save it with one decimal mark, and no thousands separator."
        )


def number(cell: str) -> float | None:
    """A cell's value: NaN if it says that there is none, and None if it is no number."""
    try:
        return float(cell)
    except ValueError:
        cell = cell.strip()
    if cell.lower() in _MISSING or _ERROR_CELL.fullmatch(cell):
        return float("nan")
    try:
        return float(cell.replace(",", ".").replace("−", "-"))
    except ValueError:
        return None


def _check_small(path: Path) -> None:
    with open_binary(path) as file:
        if file.seek(0, 2) > _LARGEST_TABLE_BYTES:
            raise UserError(f"{path} is over 16 MB, too large for stages or marks. Is it a signal?")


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
        code_page = locale.getencoding() if sys.platform == "win32" else "cp1252"
        if not _PLAIN_IN_ANY_CODE_PAGE.fullmatch(head):
            _warn_of_code_page(path, code_page)
        return code_page
    return "utf-8-sig"


@lru_cache(maxsize=64)
def _warn_of_code_page(path: Path, code_page: str) -> None:
    """Once for each file. Nothing in it says which of the old code pages it is in."""
    logging.getLogger("rtspindle").warning(
        "%s is not in UTF-8, so its encoding is taken to be %s. If its names come out garbled, "
        "save it as UTF-8.",
        path,
        code_page,
    )
