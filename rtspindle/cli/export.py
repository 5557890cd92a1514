"""rtspindle export"""

from pathlib import Path
from typing import Annotated

from typer import Option

from rtspindle.cli import options as opt
from rtspindle.cli import output
from rtspindle.errors import UserError


def export(
    folder: opt.RunFolder,
    annotations: Annotated[
        Path | None, Option(metavar="FILE.txt", help="Write the events here, for MNE.")
    ] = None,
    edf: Annotated[
        Path | None, Option(metavar="FILE.edf", help="Write the signal and the events here.")
    ] = None,
    bids: Annotated[
        Path | None, Option(metavar="ROOT", help="Add the run to this BIDS dataset.")
    ] = None,
    subject: Annotated[
        str | None, Option(metavar="ID", help="For BIDS. Default: the run's own.")
    ] = None,
    session: Annotated[
        str | None, Option(metavar="ID", help="For BIDS. Default: the night's number, if any.")
    ] = None,
    task: Annotated[str, Option(metavar="NAME", help="For BIDS.")] = "sleep",
    source: opt.MovedSource = None,
    unblind: opt.Unblind = False,
) -> None:
    """Write a run as MNE annotations, EDF+ or BIDS.

    With none of those three options, it writes DIR/annotations.txt and DIR/recording.edf.

    rtspindle export tonight
    rtspindle export tonight --annotations s01.txt --edf s01.edf
    rtspindle export runs/S01/night-1 --bids dataset
    """
    from rtspindle.export.annotations import notes_on_pulses
    from rtspindle.export.bids import export_bids
    from rtspindle.export.run import check_new, export_annotations, export_edf
    from rtspindle.runs.run import read_run

    if not bids and (subject or session or task != "sleep"):
        raise UserError("--subject, --session and --task are for --bids ROOT.")
    if not (annotations or edf or bids):
        annotations, edf = folder / "annotations.txt", folder / "recording.edf"
    for path in filter(None, (annotations, edf)):
        check_new(path)
    notes = []
    if annotations:
        export_annotations(run := read_run(folder), annotations, unblind=unblind)
        notes += notes_on_pulses(run, unblind=unblind)
        print(annotations)
    if edf:
        notes += export_edf(folder, edf, source=source, unblind=unblind)
        print(edf)
    if bids:
        path, of_bids = export_bids(
            folder,
            bids,
            subject=subject,
            session=session,
            task=task,
            source=source,
            unblind=unblind,
        )
        notes += of_bids
        print(path)
    output.say_notes(dict.fromkeys(notes))
