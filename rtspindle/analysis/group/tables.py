"""The group's result, as tidy tables."""

from collections.abc import Callable, Iterator, Mapping
from pathlib import Path

import numpy as np
import pandas as pd

from rtspindle.analysis.group import statistics
from rtspindle.analysis.group.columns import TABLES
from rtspindle.analysis.group.nights import ALL_BLOCKS, measure_night
from rtspindle.analysis.pulses import GROUPS, is_blinded, pulses_of
from rtspindle.analysis.responses import MEASURES, Responses, Windows
from rtspindle.errors import UserError, listing
from rtspindle.runs.run import Run

BLINDED = (
    "Some of these runs are blinded, so no condition is shown, and nothing is compared. When the "
    "study is over, give --unblind."
)


def group_tables(
    runs: Mapping[Path, Run],
    windows: Windows,
    channel: str | None,
    *,
    unblind: bool,
    on_progress: Callable[[float], None],
) -> dict[str, pd.DataFrame]:
    used = {folder: run for folder, run in runs.items() if len(pulses_of(run))}
    notes = [f"{folder} has no pulses, and is left out." for folder in runs if folder not in used]
    if not used:
        raise UserError("None of these runs has an active or a sham pulse.")
    if nameless := [str(folder) for folder, run in used.items() if not run.info.get("subject")]:
        raise UserError(
            f"Nothing says who slept in {listing(nameless)}. Give a run its --subject, or write "
            'the name after "subject" at the top of its run.json.'
        )
    if any(is_blinded(run, unblind=unblind) for run in used.values()):
        tables, notes = _blinded(used), [BLINDED, *notes]
    else:
        nights = []
        for folder, run in used.items():
            nights.append(measure_night(run, folder, windows, channel))
            on_progress(len(nights) / len(used))
        tables = _compared(nights)
        notes += [*_on_runs(used), *_on_subjects(tables["subjects"], tables["effects"])]
    tables["notes"] = pd.DataFrame({"note": notes})
    return {
        name: tables.get(name, pd.DataFrame()).reindex(columns=list(columns)).reset_index(drop=True)
        for name, columns in TABLES.items()
    }


def _blinded(runs: Mapping[Path, Run]) -> dict[str, pd.DataFrame]:
    trains = pd.concat(
        pulses_of(run, blinded=True).assign(subject=run.info["subject"], run=str(folder))
        for folder, run in runs.items()
    )
    trains = trains[trains["pulse"] == 1].assign(block=ALL_BLOCKS, group="blinded")
    counts = trains.groupby(["subject", "block", "group"]).size().reset_index(name="trains")
    return {"trains": trains, "subjects": counts}


def _compared(nights: list[Responses]) -> dict[str, pd.DataFrame]:
    trains = pd.concat([night.pulses for night in nights], ignore_index=True)
    if trains.empty:
        raise UserError("No stimulus client reported any of these pulses as delivered.")
    each = {name: np.vstack([night.curves[name] for night in nights]) for name in MEASURES.values()}
    subjects = statistics.subject_means(trains)
    return {
        "trains": trains,
        "subjects": subjects,
        "effects": statistics.effects(subjects),
        "curves": statistics.curves(trains, each),
    }


def _on_runs(runs: Mapping[Path, Run]) -> Iterator[str]:
    for folder, run in runs.items():
        if missed := pulses_of(run)["delivery"].isin(["dropped", "unreported"]).sum():
            yield f"{folder}: {missed} active pulses are left out, as no client delivered them."
    protocols = {run.info["config"]["protocol"]["name"] for run in runs.values()}
    if len(protocols) > 1:
        yield f"The runs had different protocols, which are pooled: {listing(sorted(protocols))}."


def _on_subjects(subjects: pd.DataFrame, effects: pd.DataFrame) -> Iterator[str]:
    counts = subjects.pivot_table("trains", ["subject", "block"], "group", "max", fill_value=0)
    for (subject, block), own in zip(counts.index, counts.to_dict("records"), strict=True):
        where = "" if block == ALL_BLOCKS else f" in the block {block}"
        for group in (each for each in GROUPS if own.get(each, np.inf) < statistics.LEAST_TRAINS):
            yield (
                f"{subject} has {own[group]:.0f} {group} trains on sound signal{where}, and is "
                f"left out where they count. It takes {statistics.LEAST_TRAINS}."
            )
    if effects.empty:
        yield "No subject has both active trains and a control, so nothing is compared."
    elif effects["subjects"].max() < 2:
        yield "It takes two subjects or more for an interval and a test."
