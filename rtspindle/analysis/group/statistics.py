"""From trains to subjects, and from subjects to the group."""

from collections.abc import Iterator, Mapping

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy import stats

from rtspindle.analysis.measures import Row
from rtspindle.analysis.pulses import ACTIVE, RANDOM_DELAY, SHAM
from rtspindle.analysis.reference.channel import Floats
from rtspindle.analysis.responses import MEASURES, TIMES_S

LEAST_TRAINS = 5
"""With fewer in a condition, a subject's mean would be mostly noise."""

_CONTROLS = (SHAM, RANDOM_DELAY)
_CELL = ["block", "group", "subject"]


def subject_means(trains: pd.DataFrame) -> pd.DataFrame:
    values = trains.melt(_CELL, list(MEASURES), "measure")
    cells = values.groupby([*_CELL, "measure"], sort=False)["value"]
    return cells.agg(trains="count", mean="mean").reset_index().sort_values(_CELL, kind="stable")


def effects(subjects: pd.DataFrame) -> pd.DataFrame:
    enough = subjects[subjects["trains"] >= LEAST_TRAINS]
    table = pd.DataFrame(list(_effects(enough)))
    return table.assign(p_holm=holm(table["p"].to_numpy(float))) if len(table) else table


def holm(p: Floats) -> Floats:
    """A NaN is no test, and stays one."""
    order = np.argsort(p)[: np.isfinite(p).sum()]
    adjusted = np.full(len(p), np.nan)
    adjusted[order] = np.minimum(np.maximum.accumulate(p[order] * np.arange(len(order), 0, -1)), 1)
    return adjusted


def curves(trains: pd.DataFrame, each: Mapping[str, NDArray[np.float32]]) -> pd.DataFrame:
    """`each` has a row for every train."""
    parts = []
    for name, values in each.items():
        cells = (
            pd.DataFrame(values, pd.MultiIndex.from_frame(trains[_CELL])).dropna().groupby(_CELL)
        )
        means = cells.mean()[cells.size() >= LEAST_TRAINS]
        for block, own in means.groupby("block"):
            groups = {str(group): rows.droplevel([0, 1]) for group, rows in own.groupby("group")}
            for control in _CONTROLS:
                if ACTIVE in groups and control in groups:
                    groups[f"{ACTIVE} - {control}"] = (groups[ACTIVE] - groups[control]).dropna()
            names = {"block": block, "curve": name, "time_s": TIMES_S}
            parts += [
                pd.DataFrame(names | {"group": group} | _interval(rows.to_numpy(float)))
                for group, rows in groups.items()
                if len(rows)
            ]
    return pd.concat(parts, ignore_index=True) if parts else pd.DataFrame()


def _effects(subjects: pd.DataFrame) -> Iterator[Row]:
    for (block, measure), own in subjects.groupby(["block", "measure"]):
        means = own.pivot(index="subject", columns="group", values="mean")
        for control in _CONTROLS:
            pairs = means.reindex(columns=[ACTIVE, control]).dropna().to_numpy(float)
            if len(pairs):
                yield {"block": block, "measure": measure, "control": control} | _paired(pairs)


def _paired(pairs: Floats) -> Row:
    differences, count = pairs[:, 0] - pairs[:, 1], len(pairs)
    interval = _interval(differences)
    active, baseline = pairs.mean(axis=0)
    spread = differences.std(ddof=1) if count > 1 else 0
    dz = differences.mean() / spread if spread else np.nan
    p = 2 * stats.t.sf(abs(dz) * np.sqrt(count), count - 1) if spread else np.nan
    figures = {"active": active, "baseline": baseline, "difference": interval.pop("mean")}
    return figures | interval | {"dz": dz, "p": p}


def _interval(values: Floats) -> Row:
    """The mean over the first axis, and its 95% interval."""
    count, mean = len(values), values.mean(axis=0)
    reach = np.nan * mean
    if count > 1:
        reach = stats.t.ppf(0.975, count - 1) * values.std(axis=0, ddof=1) / np.sqrt(count)
    return {"subjects": count, "mean": mean, "low": mean - reach, "high": mean + reach}
