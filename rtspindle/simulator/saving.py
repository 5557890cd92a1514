"""Write a simulated night as a lab would have it: a recording, a hypnogram and marks."""

import csv
from collections.abc import Iterable, Sequence
from pathlib import Path

import edfio

from rtspindle.errors import UserError
from rtspindle.simulator.night import simulate
from rtspindle.simulator.rigs import RIGS, SleepStage

USUAL_S = 1800
_LONGEST_S = 8 * 3600  # it is made in memory

_WITH_DEPTH: tuple[tuple[SleepStage, float], ...] = (
    ("wake", 180),
    ("n2", 600),
    ("n3", 480),
    ("n2", 300),
    ("rem", 240),
)
_WITHOUT_DEPTH: tuple[tuple[SleepStage, float], ...] = (("wake", 240), ("nrem", 540), ("rem", 120))


def save_night(path: Path, profile: str, duration_s: float, seed: int) -> list[Path]:
    """Return the three files."""
    stages_path, marks_path = (path.with_name(f"{path.stem}-{n}.csv") for n in ("stages", "marks"))
    if path.suffix.lower() != ".edf":
        raise UserError(f"--out must end in .edf, and {path} does not.")
    if duration_s > _LONGEST_S:
        raise UserError(f"With --out, --duration can be at most {_LONGEST_S} s.")
    for each in (path, stages_path, marks_path):
        if each.exists():
            raise UserError(f"{each} exists, and is never overwritten. Choose another --out.")
    has_depth = profile in RIGS and "n3" in RIGS[profile].spectra
    cycle = _WITH_DEPTH if has_depth else _WITHOUT_DEPTH
    night = simulate(profile, duration_s // 1, seed=seed, stages=cycle)
    signals = [
        edfio.EdfSignal(column.astype(float), night.rate_hz, label=label, physical_dimension="uV")
        for label, column in zip(night.labels, night.samples.T, strict=True)
    ]
    edfio.Edf(signals).write(path)
    _write_table(stages_path, ("stage", "onset", "duration"), night.stages)
    marks = ((e.trial_type, e.channel, f"{e.onset:.3f}", f"{e.duration:.3f}") for e in night.events)
    _write_table(marks_path, ("trial_type", "channel", "onset", "duration"), marks)
    return [path, stages_path, marks_path]


def _write_table(path: Path, heads: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    with path.open("w", encoding="utf-8", newline="") as file:
        csv.writer(file).writerows([heads, *rows])
