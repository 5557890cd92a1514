"""rtspindle compare"""

import json
from typing import Annotated

from typer import Option

from rtspindle.cli import options as opt
from rtspindle.cli import output

_ROWS = {
    "reference": ("reference's events", "d"),
    "engine": ("engine's events", "d"),
    "hits": ("in both", "d"),
    "precision": ("precision", ".3f"),
    "recall": ("recall", ".3f"),
    "f1": ("F1", ".3f"),
    "onset_difference_s": ("onset difference, s", "+.3f"),
    "triggered": ("in both, with a trigger", "d"),
    "trigger_after_onset_s": ("trigger after onset, s", "+.3f"),
    "trigger_after_peak_s": ("trigger after peak, s", "+.3f"),
    "trigger_after_end_s": ("trigger after end, s", "+.3f"),
}


def compare(
    source: opt.Source,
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
    calibrated: Annotated[
        bool, Option("--calibrated", help="Calibrate on this file first, and freeze the baselines.")
    ] = False,
    warmup: Annotated[float, Option(metavar="SECONDS", help="How much to leave unscored.")] = 300,
    as_json: Annotated[bool, Option("--json", help="Print JSON.")] = False,
) -> None:
    """Hold the engine against its preset's published offline method, on a recording."""
    from rtspindle.analysis.compare import check_comparable, compare_job
    from rtspindle.offline.detect import prepare

    job = prepare(
        source,
        opt.required_profile(profile, source, files),
        preset=preset,
        files=files or (),
        settings=opt.gather_settings(assignments, channels, unit, stream),
        rate_hz=rate,
        hypnogram=opt.gather_hypnogram(hypnogram, epoch, offset, nrem),
    )
    check_comparable(job, warmup)
    output.say(job.engine.describe())
    output.say_notes(notes := job.notes)
    output.announce_compilation()
    with output.progress_bar("Comparing") as on_progress:
        comparison = compare_job(job, calibrated, warmup, on_progress)
    output.say_notes(note for note in comparison.notes if note not in notes)
    figures = {kind: match.figures() for kind, match in comparison.matches.items()}
    if as_json:
        print(json.dumps(figures, indent=2))
        return
    rows = [
        (title, *(output.shown(each[key], form) for each in figures.values()))
        for key, (title, form) in _ROWS.items()
    ]
    output.print_table(("", *figures), rows, numbers_from=1)
    print(f"Confirmed events in NREM, from {warmup:g} s on, matched by an overlap of 0.2.")
    print("Times are medians of the engine's less the reference's: a negative one is a lead.")
