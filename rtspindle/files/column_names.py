"""The labels and units of a text file's columns, from the lines above its numbers."""

import re
from collections.abc import Sequence

from rtspindle.files.titles import declared_seconds
from rtspindle.sources.channels import ChannelInfo, uv_per
from rtspindle.text import Dialect, is_comment, join_units, number

_LABEL_AND_UNIT = re.compile(r"(.*[^ _])(?:[ _]*[(\[]|_| in |\s*/\s*)(\w{1,12})[)\]]?")
_NO_UNIT = re.compile(r"[-\u2013?]*|n/?a|none|a\.?u\.?", re.IGNORECASE)
_LONGEST_TITLE = 200


def name_columns(
    titles: Sequence[str], dialect: Dialect, width: int, has_row_names: bool
) -> list[ChannelInfo] | None:
    """None if no title fits. With `has_row_names`, the first column may lack its own, as in R."""
    plain = [title for title in titles if not is_comment(title)]
    for lines in (plain, titles[-2:]):
        rows = [row for line in lines if (row := _fit(line, dialect, width, has_row_names))]
        units = [""] * width
        if rows and _are_units(rows[-1], has_labels=len(rows) > 1):
            units = [cell.strip("()[]") for cell in rows.pop()]
            units = ["" if _NO_UNIT.fullmatch(unit) else unit for unit in units]
        if rows or any(units):
            labels = rows[-1] if rows else [""] * width
            return [_describe(label, unit) for label, unit in zip(labels, units, strict=True)]
    return None


def _fit(title: str, dialect: Dialect, width: int, has_row_names: bool) -> list[str] | None:
    """A title's cells, one a column. NumPy's header may have another separator than its rows."""
    line = title.lstrip("#%") if title[:1] in "#%" else title
    if line.lower().startswith("sep="):
        return None
    if width == 1:
        is_prose = is_comment(title) and len(join_units(line.split())) != 1
        return None if is_prose else [line.strip(' \t",;')]
    others = [Dialect(",")] if dialect.separator is None and "," in line else []
    for each in (*others, dialect):
        cells = each.cells(line)
        if each.separator is None and len(cells) != width:
            cells = join_units(cells)
        cells = [cell.strip(' \t"') for cell in cells]
        while len(cells) > width and not cells[-1]:
            cells.pop()
        if has_row_names and len(cells) == width - 1:
            cells.insert(0, "")
        if len(cells) == width and any(cells):
            return cells
    return None


def _are_units(cells: list[str], has_labels: bool) -> bool:
    cells = [cell.strip("()[]") for cell in cells]
    voltages = [bool(uv_per(cell)) and number(cell) is None for cell in cells]
    if has_labels and any(voltages):
        return True
    return all(
        is_voltage or _NO_UNIT.fullmatch(cell) or (cell.isalpha() and declared_seconds(cell))
        for cell, is_voltage in zip(cells, voltages, strict=True)
    )


def _describe(label: str, unit: str) -> ChannelInfo:
    label = label[:_LONGEST_TITLE]
    match = _LABEL_AND_UNIT.fullmatch(label)
    if match and match[2].isalpha() and uv_per(match[2]):
        return ChannelInfo(match[1], match[2])
    return ChannelInfo(label[1:-1] if label[:1] + label[-1:] == "[]" else label, unit)
