"""For how much of each of a scorer's stages a run's gate was open."""

import math
from collections import defaultdict
from dataclasses import dataclass

import numpy as np
import pandas as pd

from rtspindle.errors import UserError
from rtspindle.files.scoring.hypnogram import Hypnogram
from rtspindle.runs.run import Run

_UNJUDGED = ("warmup", "gap")


@dataclass(frozen=True)
class StageShare:
    stage: str
    is_nrem: bool
    scored_s: float
    """Without the warm-up and the gaps, in which the gate does not judge."""
    open_share: float


@dataclass(frozen=True)
class GateScore:
    stages: tuple[StageShare, ...]
    notes: tuple[str, ...]


def score_gate(
    run: Run, hypnogram: Hypnogram, start_s: float = 0, end_s: float = math.inf
) -> GateScore:
    scoring, states = hypnogram.read(), run.states
    judged = states[~states["trial_type"].isin(_UNJUDGED)]
    opened = states[states["trial_type"] == "nrem"]
    spans: dict[str, list[tuple[float, float]]] = defaultdict(list)
    following_s = [*(each.onset_s for each in scoring.stages[1:]), math.inf]
    for each, next_s in zip(scoring.stages, following_s, strict=True):
        first_s, last_s = max(each.onset_s, start_s), min(each.end_s, next_s, end_s)
        if first_s < last_s:
            spans[each.stage].append((first_s, last_s))
    shares = [
        StageShare(stage, stage in scoring.nrem, scored_s, _shared_s(opened, own) / scored_s)
        for stage, own in sorted(spans.items())
        if (scored_s := _shared_s(judged, own)) > 0
    ]
    if not shares:
        raise UserError(
            f"{scoring.name} scores no time in which the gate was at work. "
            "Check --offset, --start and --end."
        )
    notes = scoring.notes(float((states["onset"] + states["duration"]).max()))
    if (mode := run.info["config"]["gate"]["mode"]) in ("open", "hypnogram"):
        notes = [*notes, f'This run had gate.mode = "{mode}", so it says nothing of the gate.']
    return GateScore(tuple(shares), tuple(notes))


def _shared_s(states: pd.DataFrame, spans: list[tuple[float, float]]) -> float:
    """The time that the spans have in common with these rows of states.tsv."""
    onsets_s, durations_s = states["onset"].to_numpy(float), states["duration"].to_numpy(float)
    return float(
        sum(
            np.sum(np.clip(end_s - onsets_s, 0, durations_s))
            - np.sum(np.clip(start_s - onsets_s, 0, durations_s))
            for start_s, end_s in spans
        )
    )
