"""The group's result, as tidy tables."""

from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path

import numpy as np
import pandas as pd

from rtspindle.analysis.group import statistics
from rtspindle.analysis.group.columns import TABLES
from rtspindle.analysis.group.nights import ALL_BLOCKS, measure_night
from rtspindle.analysis.pulses import GROUPS, is_blinded, pulses_of
from rtspindle.analysis.responses import MEASURES, Responses, Windows
from rtspindle.config.rule import Rule
from rtspindle.errors import UserError, listing
from rtspindle.runs.run import Run, manifest_of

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
    notes: list[str] = []
    if not (used := _chosen(runs, notes)):
        raise UserError("None of these runs has an active or a sham pulse.")
    if nameless := [str(folder) for folder, run in used.items() if not manifest_of(run).subject]:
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
        pulses_of(run, blinded=True).assign(subject=manifest_of(run).subject, run=str(folder))
        for folder, run in runs.items()
    )
    trains = trains[trains["pulse"] == 1].assign(block=ALL_BLOCKS, group="blinded")
    counts = trains.groupby(["subject", "block", "group"]).size().reset_index(name="trains")
    return {"trains": trains, "subjects": counts}


def _compared(nights: list[Responses]) -> dict[str, pd.DataFrame]:
    trains = pd.concat([night.pulses for night in nights], ignore_index=True)
    if trains.empty:
        raise UserError("No stimulus client reported any of the active pulses as delivered.")
    each = {name: np.vstack([night.curves[name] for night in nights]) for name in MEASURES.values()}
    subjects = statistics.subject_means(trains)
    return {
        "trains": trains,
        "subjects": subjects,
        "effects": statistics.effects(subjects),
        "curves": statistics.curves(trains, each),
    }


def _chosen(runs: Mapping[Path, Run], notes: list[str]) -> dict[Path, Run]:
    """Those that count. Why any other does not is added to `notes`."""
    chosen: dict[Path, Run] = {}
    stimulated = [folder for folder, run in runs.items() if len(pulses_of(run))]
    any_live = any(manifest_of(runs[folder]).source.live for folder in stimulated)
    for folder, run in runs.items():
        twin = next(
            (f for f, other in chosen.items() if manifest_of(other).run == manifest_of(run).run),
            None,
        )
        if folder not in stimulated:
            notes.append(f"{folder} has no pulses, so it is left out.")
        elif any_live and not manifest_of(run).source.live:
            notes.append(f"{folder} was made offline and played nothing, so it is left out.")
        elif twin:
            notes.append(f"{folder} is a copy of {twin}, so it is left out.")
        else:
            chosen[folder] = run
    if chosen and not any_live:
        notes.append("These runs were made offline. They played nothing, and caused no response.")
    return chosen


def _on_runs(runs: Mapping[Path, Run]) -> Iterator[str]:
    for folder, run in runs.items():
        if missed := pulses_of(run)["delivery"].isin(["dropped", "unreported"]).sum():
            yield (
                f"{folder}: {missed} active pulses were not delivered. They are left out, and so "
                "are the shams nearest to them."
            )
        if str(manifest_of(run).subject).endswith("-simulated"):
            yield f"{folder} is a rehearsal on simulated sleep."
    sources = Counter(manifest_of(run).source.path for run in runs.values())
    for source, count in sources.items():
        if source and count > 1:
            yield f"{source} counts {count} times, since so many runs were made from it."
    protocols = [manifest_of(run).settings().protocol for run in runs.values()]
    keys = (*Rule.model_fields, "blocks", "channels", "stages")
    if differing := [key for key in keys if len({getattr(each, key) for each in protocols}) > 1]:
        yield f"The runs are pooled, though their protocols differ in: {listing(differing)}."


def _on_subjects(subjects: pd.DataFrame, effects: pd.DataFrame) -> Iterator[str]:
    counts = subjects.pivot_table("trains", ["subject", "block"], "group", "max", fill_value=0)
    for (subject, block), own in zip(counts.index, counts.to_dict("records"), strict=True):
        where = "" if block == ALL_BLOCKS else f" in the block {block}"
        for group in (each for each in GROUPS if own.get(each, np.inf) < statistics.LEAST_TRAINS):
            yield (
                f"{subject} is not compared{where} for want of {group} trains: it has "
                f"{own[group]:.0f} with a clean signal, and needs {statistics.LEAST_TRAINS}."
            )
    if effects.empty:
        yield "No subject has both active trains and a control, so nothing is compared."
    elif effects["subjects"].max() < 2:
        yield "It takes two subjects or more for an interval and a test."
