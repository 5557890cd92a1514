"""rtspindle verify"""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from rtspindle.cli import output

if TYPE_CHECKING:
    from rtspindle.offline.verify import Verification


def verify(folder: Annotated[Path, typer.Argument(metavar="DIR", help="A live run.")]) -> None:
    """Check that a live run's tables follow from its samples.

    It exits with 1 if they differ.

    rtspindle verify tonight
    """
    from rtspindle.offline.verify import verify as reprocess

    output.announce_compilation()
    with output.progress_bar("Reprocessing") as on_progress:
        result = reprocess(folder, on_progress)
    print_verification(result)


def print_verification(result: "Verification") -> None:
    output.say_notes(result.notes)
    if not (difference := result.difference):
        rows = ", ".join(f"{table} ({count} rows)" for table, count in result.rows.items())
        print(f"Live and offline are equal, byte for byte: {rows}.")
        return
    print(f"Live and offline differ, first at line {difference.line} of {difference.table}:")
    for side, line in (("live:   ", difference.live), ("offline:", difference.offline)):
        print(f"  {side} {'(the table has ended)' if line is None else output.printable(line)}")
    raise typer.Exit(1)
