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
    *,
    source: opt.Source,
    settings: opt.Settings,
    rate: opt.Rate = None,
    hypnogram: opt.HypnogramFile = None,
    layout: opt.HypnogramLayout,
    calibrated: Annotated[
        bool, Option("--calibrated", help="Calibrate on this file first, and freeze the baselines.")
    ] = False,
    warmup: Annotated[float, Option(metavar="SECONDS", help="How much to leave unscored.")] = 300,
    as_json: opt.AsJson = False,
) -> None:
    """Compare the engine with a paper's offline method.

    rtspindle compare night.edf --profile scalp-eeg --preset andrillon2011
    """
    from rtspindle.analysis.compare import check_comparable, compare_job

    job = settings.job(source, {"rate_hz": rate, "hypnogram": layout.of(hypnogram)})
    check_comparable(job, warmup)
    notes = output.introduce(job)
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
