"""rtspindle report"""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from rtspindle.cli import options as opt
from rtspindle.cli import output


def report(
    folder: Annotated[Path, Argument(metavar="DIR", help="A run folder.")],
    out: Annotated[
        Path | None, Option(metavar="FILE", help="A new file. Default: DIR/report.html.")
    ] = None,
    source: opt.MovedSource = None,
    unblind: opt.Unblind = False,
) -> None:
    """Write one HTML page about a run: its events, stimuli, latency, quality and methods."""
    from rtspindle.reporting import report as write_report

    with output.progress_bar("Drawing") as on_progress:
        path = write_report(
            folder, out=out, source=source, unblind=unblind, on_progress=on_progress
        )
    print(path)
