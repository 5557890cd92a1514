"""rtspindle export"""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from rtspindle.cli import output


def export(
    folder: Annotated[Path, Argument(metavar="DIR", help="A run folder.")],
    annotations: Annotated[
        Path | None, Option(metavar="FILE.txt", help="Write the events here, for MNE.")
    ] = None,
    edf: Annotated[
        Path | None, Option(metavar="FILE.edf", help="Write the signal and the events here.")
    ] = None,
) -> None:
    """Write a run's events as MNE annotations, and its signal with them as EDF+.

    With neither option, it writes DIR/annotations.txt and DIR/recording.edf.
    """
    from rtspindle.export.run import check_new, export_annotations, export_edf

    if not annotations and not edf:
        annotations, edf = folder / "annotations.txt", folder / "recording.edf"
    for path in filter(None, (annotations, edf)):
        check_new(path)
    if annotations:
        export_annotations(folder, annotations)
        print(annotations)
    if edf:
        output.say_notes(export_edf(folder, edf))
        print(edf)
