"""rtspindle detect"""

import sys
from typing import Annotated

from typer import Option

from rtspindle.cli import options as opt
from rtspindle.cli import output, process


def detect(
    *,
    source: opt.Source,
    out: opt.Out,
    settings: opt.Settings,
    protocol: opt.ProtocolName = None,
    armed: Annotated[
        bool, Option("--armed", help="Start a run folder armed, as a file is.")
    ] = False,
    rate: opt.Rate = None,
    hypnogram: opt.HypnogramFile = None,
    layout: opt.HypnogramLayout,
    block: opt.Block = None,
    seed: opt.Seed = None,
    subject: opt.Subject = None,
) -> None:
    """Find the events in a recording, as a live run would have.

    A run folder is processed with its own settings, unless --profile is given.

    rtspindle detect night.edf --profile scalp-eeg --out night
    rtspindle detect night.txt --rate 200 --profile scalp-eeg --out night
    rtspindle detect tonight --channels C3 --set spindle.sensitivity=1 --out c3
    """
    with process.loading():
        from rtspindle.runs.folder import check_vacant

    process.on_interrupt(lambda: sys.exit(130))
    job = settings.job(
        source,
        {"protocol": protocol, "armed": armed, "rate_hz": rate, "hypnogram": layout.of(hypnogram)},
        seed=seed,
        subject=subject,
    )
    check_vacant(out)
    notes = output.introduce(job)
    with output.progress_bar("Detecting") as on_progress:
        manifest = job.run(out, block, on_progress)
    output.say_notes(note for note in job.notes if note not in notes)
    output.print_summary(manifest)
    output.say(f"The events are in {out / 'events.tsv'}.")
