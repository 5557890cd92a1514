"""rtspindle report"""

from pathlib import Path
from typing import Annotated

from typer import Option

from rtspindle.cli import options as opt
from rtspindle.cli import output


def report(
    folder: opt.RunFolder,
    out: Annotated[
        Path | None, Option(metavar="FILE", help="A new file. Default: DIR/report.html.")
    ] = None,
    source: opt.MovedSource = None,
    unblind: opt.Unblind = False,
) -> None:
    """Draw a run on one HTML page.

    rtspindle report tonight
    """
    from rtspindle.reporting import report as write_report

    with output.progress_bar("Drawing") as on_progress:
        path = write_report(
            folder, out=out, source=source, unblind=unblind, on_progress=on_progress
        )
    print(path)
