"""The public, human-scored recordings that accuracy is measured on, and how they are scored."""

import math
import re
from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.signal import resample_poly

from rtspindle import Engine, Event, Hypnogram, StateChange, UserError, load_config
from rtspindle.analysis.score import Agreement, Spans, match_spans, match_triggers
from rtspindle.files.scoring.marks import read_marks, union
from rtspindle.messages import Message

SCORED_FROM_S = 30
SCORED_UNTIL_S = 990  # DREAMS's first scorer marked no further
_EXCERPT_S = 1800


@dataclass(frozen=True)
class Recording:
    name: str
    uv: NDArray[np.float64]
    rate_hz: int
    spindles: Spans
    """What either scorer marked."""
    nrem: NDArray[np.bool_]
    """N2 or N3, by second."""
    awake_or_rem: NDArray[np.bool_]

    def messages(self, settings: Mapping[str, Any], until_s: float = math.inf) -> list[Message]:
        engine = Engine(load_config(settings=settings), self.rate_hz, ["Cz"])
        samples = self.uv[: int(min(until_s * self.rate_hz, len(self.uv)))]
        return engine.process(samples) + engine.finish()


def dreams(folder: Path) -> list[Recording]:
    """Every excerpt of the DREAMS Sleep Spindles database that a folder has, with its marks."""
    recordings = []
    for path in sorted(folder.iterdir()):
        marks = sorted(folder.glob(f"Visual_scoring?_{path.name}"))
        if re.fullmatch(r"excerpt\d+\.txt", path.name) and marks:
            uv = np.loadtxt(path, skiprows=1)
            rate_hz = round(len(uv) / _EXCERPT_S)
            if rate_hz < 100:
                uv, rate_hz = resample_poly(uv, 100, rate_hz), 100
            spindles = np.array(union(mark for each in marks for mark in read_marks(each)))
            stages = folder / f"Hypnogram_{path.name}"
            nrem, other = (
                _by_second(Hypnogram(stages, epoch_s=5, nrem=codes), _EXCERPT_S)
                for codes in ((0, 1, 2), (4, 5))
            )
            uv = uv[: _EXCERPT_S * rate_hz]
            recordings.append(Recording(path.stem, uv, rate_hz, spindles, nrem, other))
    if not recordings:
        raise SystemExit(f"{folder} has no excerpt<N>.txt with a Visual_scoring1_excerpt<N>.txt.")
    return recordings


def dynamo(folder: Path) -> Recording:
    """The example night of pyDYNAM-O."""
    uv = np.loadtxt(folder / "segment_data.csv")
    nrem, other = (
        _by_second(Hypnogram(folder / "segment_stages.csv", nrem=codes), len(uv) // 100)
        for codes in ((1, 2), (4, 5))
    )
    return Recording("dynamo", uv, 100, np.empty((0, 2)), nrem, other)


def score_spindles(
    recording: Recording, settings: Mapping[str, Any]
) -> tuple[Agreement, Agreement]:
    """By trigger, and by overlap."""
    alone = {"theta_burst.enabled": False, "downstate.enabled": False, **settings}
    events = [m for m in recording.messages(alone, SCORED_UNTIL_S + 15) if isinstance(m, Event)]
    triggers_s = np.array([event.decided for event in events if event.status == "trigger"])
    found = [(e.onset, e.onset + e.duration) for e in events if e.status == "confirmed"]
    marked = recording.spindles[_scored(recording.spindles[:, 0])]
    return match_triggers(triggers_s[_scored(triggers_s)], marked), score_spans(recording, found)


def score_spans(recording: Recording, found: Iterable[tuple[float, float]]) -> Agreement:
    spans, marked = np.array(list(found)).reshape(-1, 2), recording.spindles
    return match_spans(spans[_scored(spans[:, 0])], marked[_scored(marked[:, 0])])


def score_gate(recording: Recording, settings: Mapping[str, Any]) -> NDArray[np.int64]:
    """Seconds, as [[open in NREM, NREM], [closed in wake and REM, wake and REM]]."""
    alone = {f"{name}.enabled": False for name in ("spindle", "theta_burst", "downstate")}
    is_open = np.zeros(len(recording.nrem), bool)
    for message in recording.messages(alone | dict(settings)):
        if isinstance(message, StateChange):
            is_open[round(message.onset) :] = message.state == "nrem"
    sides = ((is_open, recording.nrem), (~is_open, recording.awake_or_rem))
    return np.array(
        [
            [(right & stage)[SCORED_FROM_S:].sum(), stage[SCORED_FROM_S:].sum()]
            for right, stage in sides
        ]
    )


def pooled(agreements: Iterable[Agreement]) -> Agreement:
    return sum(agreements, Agreement())


def _scored(times_s: NDArray[np.float64]) -> NDArray[np.bool_]:
    return (times_s >= SCORED_FROM_S) & (times_s < SCORED_UNTIL_S)


def _by_second(hypnogram: Hypnogram, seconds: int) -> NDArray[np.bool_]:
    chosen = np.zeros(seconds, bool)
    with suppress(UserError):  # no such file, or none of these stages in it
        for time_s, starts in hypnogram.changes():
            chosen[max(round(time_s), 0) :] = starts
    return chosen
