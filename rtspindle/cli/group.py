"""rtspindle group"""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from rtspindle.cli import options as opt
from rtspindle.cli import output


def group(
    *,
    runs: Annotated[
        list[Path], Argument(metavar="DIR...", help="Run folders, or folders that hold some.")
    ],
    out: Annotated[Path, Option(metavar="DIR2", help="A new or empty folder.")] = Path("group"),
    channel: Annotated[
        str | None, Option(metavar="NAME", help="Measure here. Default: where each cue came from.")
    ] = None,
    windows: opt.ResponseWindows,
    unblind: opt.Unblind = False,
) -> None:
    """Compare active with sham across subjects.

    rtspindle group runs
    rtspindle group runs --out result --unblind
    """
    from rtspindle.reporting.group import EFFECT_HEADS, PAGE, analyse_group, effect_rows

    wanted = windows.parsed()
    with output.progress_bar("Measuring") as on_progress:
        tables = analyse_group(
            runs,
            out=out,
            channel=channel,
            evoked_s=wanted.evoked_s,
            spindle_s=wanted.spindle_s,
            unblind=unblind,
            on_progress=on_progress,
        )
    output.say_notes(tables["notes"]["note"])
    if len(tables["effects"]):
        output.print_table(EFFECT_HEADS, effect_rows(tables["effects"]), numbers_from=2)
    output.say(f"The tables are in {out}, and the page is {out / PAGE}.")
