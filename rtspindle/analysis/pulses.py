"""The pulses that a run ordered, and what became of each."""

import numpy as np
import pandas as pd

from rtspindle.analysis.reference.channel import Floats
from rtspindle.messages import REQUESTED
from rtspindle.runs.run import Run, manifest_of

ACTIVE, RANDOM_DELAY, SHAM = "active", "random delay", "sham"
GROUPS = (ACTIVE, RANDOM_DELAY, SHAM)
BLINDED = "This run is blinded, so its pulses' conditions are left out. --unblind shows them."

_SHOWN_IF_BLINDED = ["id", "onset", "pulse", "stage", "channel"]


def is_blinded(run: Run, *, unblind: bool) -> bool:
    protocol = manifest_of(run).settings().protocol
    return bool(protocol and protocol.blinded and not unblind)


def has_delays(run: Run) -> bool:
    """Whether a pulse's time, set beside its cue's, would tell its condition."""
    protocol = manifest_of(run).settings().protocol
    return bool(protocol and protocol.conditions.random_share)


def pulses_of(run: Run, *, blinded: bool = False) -> pd.DataFrame:
    """A row for each active or sham pulse, at the time when a client fired it, if one did.

    Blinded, it has nothing from which a condition could be told, not even the stimulus.
    """
    rows = run.stimuli[run.stimuli["status"] != "withheld"].reset_index(drop=True)
    rows = rows.assign(
        stage=_stages_at(run, rows["decided"].to_numpy(float)),
        requested=rows["cue_id"].eq(REQUESTED).fillna(False).astype(int),
        delivery=pd.Series(index=rows.index, dtype=str),
    ).drop(columns=["reason", "decided", "cue_id"])
    if blinded:
        shown = [name for name in _SHOWN_IF_BLINDED if name != "onset" or not has_delays(run)]
        return rows[shown].reindex(columns=rows.columns)
    if (reports := run.deliveries) is None:
        return rows
    is_active, fates = rows["status"] == "active", pd.Series("unreported", rows.index)
    for fate in ("delivered", "faded", "dropped"):  # a marker that fired makes up for no lost sound
        fates[rows["id"].isin(reports["id"][reports["status"] == fate])] = fate
    fired_s = reports[reports["status"] == "delivered"].groupby("id")["onset"].min()
    onsets_s = rows["id"].map(fired_s.to_dict()).astype(float).fillna(rows["onset"])
    return rows.assign(onset=onsets_s, delivery=fates.where(is_active))


def given_trains(pulses: pd.DataFrame) -> pd.DataFrame:
    """The first pulse of each train that was given or was sham, with its `group`."""
    first = pulses[(pulses["pulse"] == 1) & ~pulses["delivery"].isin(["dropped", "unreported"])]
    kinds = [first["status"] == "sham", first["condition"] == "random_delay"]
    return first.assign(group=np.select(kinds, (SHAM, RANDOM_DELAY), ACTIVE))


def comparable_trains(pulses: pd.DataFrame) -> pd.DataFrame:
    """Those of `given_trains`, less each sham whose nearest active train was not delivered.

    Or else an output that was lost for hours would set one part of the night against all of it.
    """
    given = given_trains(pulses)
    active = pulses[(pulses["pulse"] == 1) & (pulses["status"] == "active")]
    if active.empty:
        return given
    onsets_s = active["onset"].to_numpy(float)
    nearest = np.searchsorted((onsets_s[1:] + onsets_s[:-1]) / 2, given["onset"].to_numpy(float))
    return given[active.index.isin(given.index)[nearest]]


def _stages_at(run: Run, times_s: Floats) -> list[str]:
    """A run of format 1 has no stages, and only its gate can tell of NREM."""
    spans = run.stages
    if spans.empty and manifest_of(run).settings().gate.mode != "open":
        spans = run.states[run.states["trial_type"] == "nrem"]
    places = spans["onset"].searchsorted(times_s + 1e-6, "right") - 1
    ends_s, names = (spans["onset"] + spans["duration"]).to_numpy(), spans["trial_type"].to_numpy()
    return [
        names[place] if place >= 0 and time_s <= ends_s[place] else "unknown"
        for place, time_s in zip(places, times_s, strict=True)
    ]
