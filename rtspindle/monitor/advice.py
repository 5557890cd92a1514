"""The manual's page on alarms as HTML, so that the monitor can show it with no internet."""

from itertools import pairwise
from pathlib import Path

from markdown_it import MarkdownIt

_FRAME = (
    '<!doctype html><html lang="en"><meta charset="utf-8"><title>rtspindle: alarms</title>'
    '<link rel="stylesheet" href="style.css"><body class="advice">{}</body></html>'
)


def advice_page() -> bytes:
    package = Path(__file__).parents[1]
    # It is inside an installed package, but beside it in a checkout.
    path = next(filter(Path.is_file, (package / "alarms.md", package.parent / "docs/alarms.md")))
    markdown = MarkdownIt("commonmark", {"html": False}).enable("table")
    tokens = markdown.parse(path.read_text(encoding="utf-8"))
    for opening, content in pairwise(tokens):
        if opening.type == "heading_open":
            opening.attrSet("id", content.content.lower().replace(" ", "-"))
        for link in content.children or ():
            if link.type == "link_open" and not str(link.attrs["href"]).startswith("#"):
                del link.attrs["href"]  # the manual's other pages are not served
    return _FRAME.format(markdown.renderer.render(tokens, markdown.options, {})).encode()
