"""rtspindle score"""

import json
import math
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from rtspindle.cli import output

_FIGURES = {
    "marked": "d",
    "found": "d",
    "hits": "d",
    "precision": ".3f",
    "recall": ".3f",
    "f1": ".3f",
    "median_delay_s": ".3f",
}


def score(
    folder: Annotated[Path, Argument(metavar="DIR", help="A run folder.")],
    marks: Annotated[
        list[Path],
        Argument(metavar="MARKS...", help="Onset and duration in seconds, a mark a line."),
    ],
    trial_type: Annotated[
        str, Option("--type", metavar="KIND", help="What was marked.")
    ] = "spindle",
    channel: Annotated[str | None, Option(metavar="NAME", help="Where it was marked.")] = None,
    start: Annotated[float, Option(metavar="SECONDS", help="Where the scoring starts.")] = 0,
    end: Annotated[float, Option(metavar="SECONDS", help="And where it ends.")] = math.inf,
    overlap: Annotated[float, Option(metavar="IOU", help="The least, for a match.")] = 0.2,
    as_json: Annotated[bool, Option("--json", help="Print JSON.")] = False,
) -> None:
    """Compare a run with your own marks. Marks in several files are joined."""
    from rtspindle.analysis.score import score as compare

    result = compare(
        folder,
        marks,
        trial_type=trial_type,
        channel=channel,
        start_s=start,
        end_s=end,
        min_overlap=overlap,
    )
    output.say_notes(result.notes)
    figures = {
        way: {name: getattr(agreement, name) for name in _FIGURES}
        for way, agreement in (("by_trigger", result.by_trigger), ("by_overlap", result.by_overlap))
    }
    if as_json:
        print(json.dumps(figures, indent=2))
        return
    rows = [
        (way.replace("_", " "), *(output.shown(row[name], form) for name, form in _FIGURES.items()))
        for way, row in figures.items()
    ]
    output.print_table((trial_type, *_FIGURES), rows, numbers_from=1)
    print("Delay is from the start of the mark to the trigger, or to the confirmed event's onset.")
