"""rtspindle analyse"""

from pathlib import Path
from typing import Annotated

from typer import Option

from rtspindle.cli import options as opt
from rtspindle.cli import output

_SHOWN_NOTES = 12


def analyse(
    *,
    folder: opt.RunFolder,
    out: Annotated[
        Path | None, Option(metavar="DIR2", help="A new or empty folder. Default: DIR/analysis.")
    ] = None,
    source: opt.MovedSource = None,
    thalamus: Annotated[
        str | None, Option(metavar="A,B", help="The thalamic channels, for their lags to cortex.")
    ] = None,
    windows: opt.ResponseWindows,
    unblind: opt.Unblind = False,
) -> None:
    """Write tables of a run's densities, timing and stimuli.

    rtspindle analyse tonight
    rtspindle analyse tonight --thalamus "VB,RT" --out lags
    """
    from rtspindle.analysis.analyse import analyse as make_tables

    out, wanted = out or folder / "analysis", windows.parsed()
    with output.progress_bar("Analysing") as on_progress:
        tables = make_tables(
            folder,
            out=out,
            source=source,
            thalamus=opt.split(thalamus),
            evoked_s=wanted.evoked_s,
            spindle_s=wanted.spindle_s,
            unblind=unblind,
            on_progress=on_progress,
        )
    by_note = tables["notes"].groupby("note", sort=False)["table"]
    notes = [f"{', '.join(names.unique())}: {note!s}" for note, names in by_note]
    notes.sort(key=lambda note: "Skipped" not in note and "blinded" not in note)  # these go first
    output.say_notes(notes[:_SHOWN_NOTES])
    if len(notes) > _SHOWN_NOTES:
        output.say(f"{len(notes) - _SHOWN_NOTES} more notes are in notes.tsv.")
    rows = ((f"{name}.tsv", len(table)) for name, table in tables.items())
    output.print_table(("table", "rows"), rows, numbers_from=1)
    output.say(f"The tables are in {out}. In their phases, 0° is the positive peak.")
