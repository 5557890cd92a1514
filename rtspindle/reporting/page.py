"""What a page is made of. Only this module writes HTML, and it escapes every text."""

import math
from base64 import b64encode
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from html import escape
from importlib.resources import files
from typing import TypeAlias

_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_OPEN_ROWS = 16


@dataclass(frozen=True)
class Picture:
    png: bytes
    caption: str


@dataclass(frozen=True)
class Table:
    """Columns from `numbers_from` on are set to the right. A long one starts folded."""

    title: str
    heads: Sequence[str]
    rows: Sequence[Sequence[object]]
    numbers_from: int = 1


@dataclass(frozen=True)
class Notice:
    """What the reader must not miss."""

    text: str


@dataclass(frozen=True)
class Headlines:
    """Figures in large type, by what they count."""

    figures: Mapping[str, str]


Block: TypeAlias = str | Picture | Table | Notice | Headlines
Blocks: TypeAlias = Iterator[Block]


@dataclass(frozen=True)
class Section:
    title: str
    blocks: Sequence[Block]


def render(title: str, subtitle: str, sections: Sequence[Section]) -> str:
    style = files(__package__).joinpath("page.css").read_text(encoding="utf-8")
    links = (f'<a href="#{_anchor(each)}">{escape(each.title)}</a>' for each in sections)
    lines = [
        '<!doctype html>\n<html lang="en">\n<head>\n<meta charset="utf-8">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">',
        f"{_element('title', title)}\n<style>\n{style}</style>\n</head>\n<body>",
        f"<header>{_element('h1', title)}{_element('p', subtitle)}</header>",
        f"<nav>{' '.join(links)}</nav>",
    ]
    for section in sections:
        lines += [f'<section id="{_anchor(section)}">', _element("h2", section.title)]
        lines += [*map(_html, section.blocks), "</section>"]
    return "\n".join([*lines, "</body>\n</html>\n"])


def number(value: float, digits: int = 0) -> str:
    return f"{value:z,.{digits}f}".replace("-", "−") if math.isfinite(value) else "n/a"


def p_value(p: float) -> str:
    return "< 0.001" if p < 0.001 else number(p, 3)


def length(seconds: float) -> str:
    if seconds < 120:
        return f"{seconds:.3g} s"
    hours, minutes = divmod(round(seconds / 60), 60)
    return f"{hours} h {minutes} min" if hours else f"{seconds / 60:.1f} min"


def band(band_hz: Sequence[float]) -> str:
    return "{:g}-{:g} Hz".format(*band_hz)


def plural(kind: str) -> str:
    return kind.replace("_", " ") + "s"


def counted(count: int, noun: str) -> str:
    return f"{count} {noun}s" if count > 1 else f"{count} {noun}"


def joined(parts: Iterable[str], word: str = "and") -> str:
    *first, last = [*parts] or [""]
    return f"{', '.join(first)} {word} {last}" if first else last


def _html(block: Block) -> str:
    match block:
        case Picture(png, caption):
            picture = f"data:image/png;base64,{b64encode(png).decode()}"
            image = f'<img src="{picture}" alt="{escape(caption.partition(". ")[0])}">'
            return f"<figure>{image}{_element('figcaption', caption)}</figure>"
        case Table():
            return _table(block)
        case Notice(text):
            return _element("p", text, "notice")
        case Headlines(figures):
            cards = (_element("dt", key) + _element("dd", text) for key, text in figures.items())
            return f"<dl>{''.join(f'<div>{card}</div>' for card in cards)}</dl>"
        case _:
            return _element("p", block)


def _table(table: Table) -> str:
    def row(tag: str, cells: Iterable[object]) -> str:
        styles = ("number" if at >= table.numbers_from else "" for at in range(len(table.heads)))
        pairs = zip(cells, styles, strict=True)
        return f"<tr>{''.join(_element(tag, str(cell), style) for cell, style in pairs)}</tr>"

    rows = "\n".join([row("th", table.heads), *(row("td", cells) for cells in table.rows)])
    folded = len(table.rows) > _OPEN_ROWS
    title = _element("summary", table.title + (f" ({len(table.rows)} rows)" if folded else ""))
    return f"<details{'' if folded else ' open'}>{title}<table>{rows}</table></details>"


def _element(tag: str, text: str, style: str = "") -> str:
    attribute = f' class="{style}"' if style else ""
    return f"<{tag}{attribute}>{escape(text)}</{tag}>"


def _anchor(section: Section) -> str:
    return escape(section.title.lower().replace(" ", "-"))
