"""rtspindle calibrate"""

import math
from pathlib import Path
from typing import Annotated

from typer import Option

from rtspindle.cli import options as opt
from rtspindle.cli import output
from rtspindle.errors import UserError


def calibrate(
    source: opt.Source,
    out: Annotated[Path, Option(metavar="FILE", help="The TOML file to write.")],
    profile: opt.Profile = None,
    preset: opt.Preset = None,
    files: opt.Files = None,
    assignments: opt.Assignments = None,
    channels: opt.Channels = None,
    unit: opt.Unit = None,
    rate: opt.Rate = None,
    stream: opt.FileStream = None,
    hypnogram: opt.HypnogramFile = None,
    epoch: opt.Epoch = None,
    offset: opt.Offset = None,
    nrem: opt.Nrem = None,
    marks: Annotated[
        list[Path] | None,
        Option(
            metavar="FILE", help="Your own marks, to fit the sensitivity to. It may be repeated."
        ),
    ] = None,
    trial_type: opt.MarkedType = "spindle",
    channel: opt.MarkedChannel = None,
    start: opt.MarkedStart = 0,
    end: opt.MarkedEnd = math.inf,
) -> None:
    """Learn a subject's gate, spindle band, thresholds and polarity from a baseline night."""
    from rtspindle.analysis.calibrate import write_calibration
    from rtspindle.analysis.marks_fit import Marks
    from rtspindle.offline.detect import prepare

    if not marks and (trial_type, channel, start, end) != ("spindle", None, 0, math.inf):
        raise UserError(
            "--type, --channel, --start and --end describe --marks. Did you mean --channels?"
        )
    marked = Marks(marks, trial_type, channel, start, end) if marks else None
    settings = opt.gather_settings(assignments, channels, unit, stream)
    job = prepare(
        source,
        opt.required_profile(profile, source, files),
        preset=preset,
        files=files or (),
        settings=settings if source.is_dir() else settings | {"protocol": None},
        rate_hz=rate,
        hypnogram=opt.gather_hypnogram(hypnogram, epoch, offset, nrem),
    )
    output.say(job.engine.describe())
    output.say_notes(notes := job.notes)
    output.announce_compilation()
    with output.progress_bar("Calibrating") as on_progress:
        _, lines = write_calibration(job, out, on_progress, marked)
    output.say_notes(note for note in job.notes if note not in notes)
    print(output.printable("\n".join(lines)))
    output.say(f"Use it with: --config {out}")
