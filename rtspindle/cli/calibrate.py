"""rtspindle calibrate"""

from dataclasses import astuple
from pathlib import Path
from typing import Annotated

from typer import Option

from rtspindle.cli import options as opt
from rtspindle.cli import output
from rtspindle.errors import UserError


def calibrate(
    *,
    source: opt.Source,
    out: Annotated[Path, Option(metavar="FILE", help="The TOML file to write.")],
    settings: opt.Settings,
    rate: opt.Rate = None,
    hypnogram: opt.HypnogramFile = None,
    layout: opt.HypnogramLayout,
    marks: Annotated[
        list[Path] | None,
        Option(
            metavar="FILE", help="Your own marks, to fit the sensitivity to. It may be repeated."
        ),
    ] = None,
    marked: opt.Marked,
) -> None:
    """Learn a subject's thresholds and gate from a baseline night.

    rtspindle calibrate baseline.edf --profile scalp-eeg --out s01.toml
    rtspindle calibrate a.edf --config lab.toml --hypnogram a.txt --out a.toml
    rtspindle calibrate a.edf --profile scalp-eeg --marks a.csv --out a.toml
    """
    from rtspindle.analysis.calibrate import write_calibration
    from rtspindle.analysis.marks_fit import Marks

    if not marks and marked != opt.Marked():
        raise UserError(
            "--type, --channel, --start and --end describe --marks. Did you mean --channels?"
        )
    own = Marks(marks, *astuple(marked)) if marks else None
    options = settings.options() | {"rate_hz": rate, "hypnogram": layout.of(hypnogram)}
    if not source.is_dir():  # a study's protocol would only ask for its channels and its sounds
        options["settings"] = settings.overrides() | {"protocol": None}
    job = settings.job(source, options)
    notes = output.introduce(job)
    with output.progress_bar("Calibrating") as on_progress:
        _, lines = write_calibration(job, out, on_progress, own)
    output.say_notes(note for note in job.notes if note not in notes)
    print(output.printable("\n".join(lines)))
    output.say(f"Use it with: --config {out}")
