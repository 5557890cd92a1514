"""How many events there are: by channel and state, and against sigma power."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy import stats

from rtspindle.analysis.measures import Row, Rows
from rtspindle.analysis.reference.channel import Band, Floats
from rtspindle.analysis.reference.filters import butterworth
from rtspindle.analysis.trace import Track
from rtspindle.analysis.traces import spans_of
from rtspindle.runs.run import Run

_BIN_S = 20
_UYGUNS_BINS_S = (60, 900, 1800)


def density(run: Run, channels: Sequence[str], kinds: Sequence[str]) -> Rows:
    """Sleep and waking have their rows even with no event, and other states only with one."""
    confirmed = run.events[run.events["status"] == "confirmed"]
    groups = dict(iter(confirmed.groupby(["channel", "trial_type", "state"])))
    totals = confirmed.groupby(["channel", "trial_type"]).size().to_dict()
    for channel in channels:
        flagged = spans_of(run.flags[run.flags["channel"] == channel])
        for state, rows in run.states.groupby("trial_type"):
            time_s = _time_outside(spans_of(rows), flagged)
            for kind in kinds:
                own = groups.get((channel, kind, state), confirmed[:0])
                if len(own) or state in ("nrem", "not_nrem"):
                    names = {"channel": channel, "trial_type": kind, "state": state}
                    total = totals.get((channel, kind), 0)
                    share = len(own) / total if total else np.nan
                    yield names | _describe(own, time_s) | {"share": share}


def sigma_bins(track: Track, onsets_s: Floats, band_hz: Band) -> Rows:
    for trace in track:
        power_uv2 = butterworth(trace.uv, trace.rate_hz, band_hz, order=8) ** 2
        width = round(_BIN_S * trace.rate_hz)
        onsets = np.sort(np.rint(onsets_s * trace.rate_hz)) - trace.start
        for start in trace.bins(width).tolist():
            if trace.nrem[start : start + width].all():
                before, by_end = np.searchsorted(onsets, [start, start + width])
                yield {
                    "onset": (trace.start + start) / trace.rate_hz,
                    "power_uv2": power_uv2[start : start + width].mean(),
                    "per_minute": 60 * (by_end - before) / _BIN_S,
                }


def sigma_correlation(bins: Sequence[Row]) -> Rows:
    power, rate = (np.array([row[key] for row in bins]) for key in ("power_uv2", "per_minute"))
    if len(bins) > 2 and np.ptp(power) and np.ptp(rate):
        result = stats.pearsonr(power, rate)
        yield {"bins": len(bins), "r": result.statistic, "p": result.pvalue}


def sigma_by_width(bins: Sequence[Row]) -> Rows:
    """The same, with the bins of NREM averaged within longer stretches of the night."""
    table = pd.DataFrame(bins, columns=["onset", "power_uv2", "per_minute"], dtype=float)
    for width_s in _UYGUNS_BINS_S:
        means = table.groupby(table["onset"] // width_s).mean()
        for row in sigma_correlation([dict(each) for _, each in means.iterrows()]):
            yield {"width_s": width_s, **row}


def _describe(events: pd.DataFrame, time_s: float) -> Row:
    return {
        "time_s": time_s,
        "events": len(events),
        "per_minute": 60 * len(events) / time_s if time_s > 0 else np.nan,
        "duration_s": events["duration"].mean(),
        "duration_sd_s": events["duration"].std(),
        "frequency_hz": events["frequency_hz"].mean(),
        "amplitude_uv": events["amplitude_uv"].mean(),
    }


def _time_outside(spans: Floats, flagged: Floats) -> float:
    """The spans are in order, and do not overlap."""
    lengths_s = np.ptp(spans, axis=1)
    so_far_s = np.cumsum(lengths_s)[:, None] - lengths_s[:, None] * [1, 0]
    shared_s = np.ptp(np.interp(flagged, spans.ravel(), so_far_s.ravel()), axis=1).sum()
    return round(float(lengths_s.sum() - shared_s), 6)
