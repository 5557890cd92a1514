"""rtspindle detect"""

import sys
from typing import Annotated

from typer import Option

from rtspindle.cli import options as opt
from rtspindle.cli import output, process


def detect(
    source: opt.Source,
    out: opt.Out,
    profile: opt.Profile = None,
    preset: opt.Preset = None,
    protocol: opt.ProtocolName = None,
    armed: Annotated[
        bool, Option("--armed", help="Start a run folder armed, as a file is.")
    ] = False,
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
    block: opt.Block = None,
    seed: opt.Seed = None,
    subject: opt.Subject = None,
) -> None:
    """Find the events in a recording, exactly as a live run would have.

    A run folder is processed with its own settings, unless --profile is given.
    """
    with process.loading():
        from rtspindle.offline.detect import prepare
        from rtspindle.runs.folder import check_vacant

    process.on_interrupt(lambda: sys.exit(130))
    job = prepare(
        source,
        opt.required_profile(profile, source, files),
        preset=preset,
        protocol=protocol,
        armed=armed,
        files=files or (),
        settings=opt.gather_settings(assignments, channels, unit, stream, seed, subject),
        rate_hz=rate,
        hypnogram=opt.gather_hypnogram(hypnogram, epoch, offset, nrem),
    )
    check_vacant(out)
    output.say(job.engine.describe())
    output.say_notes(notes := job.notes)
    output.announce_compilation()
    with output.progress_bar("Detecting") as on_progress:
        manifest = job.run(out, block, on_progress)
    output.say_notes(note for note in job.notes if note not in notes)
    output.print_summary(manifest)
    output.say(f"The events are in {out / 'events.tsv'}.")
