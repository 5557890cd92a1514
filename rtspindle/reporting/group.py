"""A study's result across subjects: tidy tables, figures, and one page that holds both."""

import os
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from rtspindle.analysis.group.columns import TABLES
from rtspindle.analysis.group.nights import ALL_BLOCKS, find_runs
from rtspindle.analysis.group.statistics import LEAST_TRAINS
from rtspindle.analysis.group.tables import group_tables
from rtspindle.analysis.measures.results import write_tables
from rtspindle.analysis.pulses import GROUPS
from rtspindle.analysis.responses import MEASURES, RESPONSE_WINDOW_S, Windows
from rtspindle.config.load import PathArgument
from rtspindle.reporting import style
from rtspindle.reporting.page import Block, Notice, Picture, Section, Table, number, p_value, render
from rtspindle.runs.folder import check_vacant
from rtspindle.runs.run import Run, RunArgument, manifest_of, read_run

PAGE = "group.html"
TITLES = {
    "evoked_uv": "Evoked wave (µV)",
    "sigma_db": "Sigma power (dB)",
    "spindle": "Spindle probability",
}
EFFECT_HEADS = ("measure", "against", "subjects", "difference", "95% interval", "p", "p, adjusted")

Tables = Mapping[str, pd.DataFrame]


def analyse_group(
    runs: RunArgument | Sequence[RunArgument],
    *,
    out: PathArgument | None = None,
    channel: str | None = None,
    evoked_s: tuple[float, float] = Windows.evoked_s,
    spindle_s: tuple[float, float] = Windows.spindle_s,
    unblind: bool = False,
    on_progress: Callable[[float], None] = lambda share: None,
) -> dict[str, pd.DataFrame]:
    """Compare active with sham across subjects, and return tidy tables by name.

    `runs` are runs, their folders, or folders that hold some. The response is measured on
    `channel`, or else where each cue came from, in the two windows after each train's first pulse.
    With `out`, the tables, the figures and group.html are written there. If any run is blinded,
    nothing is compared without `unblind`.
    """
    given = [runs] if isinstance(runs, str | os.PathLike | Run) else runs
    windows = Windows(evoked_s, spindle_s)
    folders = find_runs([Path(each) for each in given if not isinstance(each, Run)])
    if out:
        check_vacant(Path(out))
    read = {folder: read_run(folder) for folder in folders}
    read |= {
        each.folder or Path(manifest_of(each).run): each for each in given if isinstance(each, Run)
    }
    tables = group_tables(read, windows, channel, unblind=unblind, on_progress=on_progress)
    if out:
        write_tables(tables, Path(out), TABLES)
        with style.styled():
            _write_page(tables, windows, channel, Path(out))
    return tables


def effect_rows(effects: pd.DataFrame) -> list[tuple[object, ...]]:
    """Under `EFFECT_HEADS`."""
    return [
        (
            TITLES[row["measure"]] + ("" if row["block"] == ALL_BLOCKS else f", {row['block']}"),
            row["control"],
            row["subjects"],
            number(row["difference"], 2),
            f"{number(row['low'], 2)} to {number(row['high'], 2)}",
            p_value(row["p"]),
            p_value(row["p_holm"]),
        )
        for row in effects.to_dict("records")
    ]


def _write_page(tables: Tables, windows: Windows, channel: str | None, out: Path) -> None:
    result: list[Block] = [Notice(note) for note in tables["notes"]["note"]]
    if len(effects := tables["effects"]):
        result.append(Table("Active less control", EFFECT_HEADS, effect_rows(effects), 2))
    for count, block in enumerate(tables["curves"]["block"].unique(), 1):
        own = {
            name: tables[name][tables[name]["block"] == block] for name in ("curves", "subjects")
        }
        picture = _figure(own["curves"], own["subjects"], windows, block)
        file = "responses.png" if block == ALL_BLOCKS else f"responses-{count}.png"
        (out / file).write_bytes(picture.png)
        result.append(picture)
    counts = tables["subjects"].pivot_table("trains", "subject", "group", "max", fill_value=0)
    if tables["subjects"]["block"].nunique() > 1:
        by_block = tables["subjects"].pivot_table("trains", ["subject", "block"], "group", "max")
        counts = by_block.groupby("subject").sum()
    rows = list(counts.astype(int).reset_index().itertuples(index=False))
    sections = [
        Section("Result", result),
        Section("Subjects", [Table("Trains that count", ("subject", *counts.columns), rows)]),
        Section("Methods", [_methods(windows, channel)] if len(effects) else []),
    ]
    subtitle = f"{len(counts)} subjects, {tables['trains']['run'].nunique()} nights"
    page = render("Active against sham", subtitle, [each for each in sections if each.blocks])
    (out / PAGE).write_bytes(page.encode(errors="replace"))


def _figure(curves: pd.DataFrame, subjects: pd.DataFrame, windows: Windows, block: str) -> Picture:
    figure = style.new_figure(8)
    grid = figure.subplots(3, 3, width_ratios=(2, 2, 1))
    enough = subjects[subjects["trains"] >= LEAST_TRAINS]
    for (means, differences, each), (measure, curve) in zip(grid, MEASURES.items(), strict=True):
        for group, rows in curves[curves["curve"] == curve].groupby("group"):
            _draw_curve(means if group in GROUPS else differences, str(group), rows)
        window_s = windows.evoked_s if curve == "wave" else windows.spindle_s
        for axes in (means, differences):
            axes.axvspan(*window_s, color=style.PALE, alpha=0.5, lw=0, zorder=0)
            axes.axvline(0, color=style.INK, lw=1)
            axes.set_xlim(RESPONSE_WINDOW_S)
        differences.axhline(0, color=style.GREY, lw=1)
        means.set_ylabel(TITLES[measure])
        _draw_subjects(each, enough[enough["measure"] == measure])
    for axes, title in zip(grid[0], ("Means", "Difference", "Each subject"), strict=True):
        axes.set_title(title)
    for top, bottom in zip(grid[0, :2], grid[-1, :2], strict=True):
        bottom.set_xlabel("Time from the pulse (s)")
        if top.get_legend_handles_labels()[0]:
            top.legend(fontsize=9)
    which = "" if block == ALL_BLOCKS else f" in the block {style.short(block)}"
    if which:
        figure.suptitle(f"Block {style.short(block)}")
    return style.picture(
        figure,
        f"Responses{which}, as means of the subjects' means with 95% intervals. An interval holds "
        "for its own moment, so some will miss zero by chance. The tests use the shaded windows, "
        "as does the right column. Its probability is that of a spindle starting in the window, "
        "and the curves' is that of one being under way.",
    )


def _draw_curve(axes: Axes, group: str, rows: pd.DataFrame) -> None:
    control = group.rpartition(" - ")[2]
    colour = style.INK if group == "active - sham" else style.COLOURS[control]
    label = f"{group.replace(' - ', ' − ')} (n = {rows['subjects'].iloc[0]})"
    axes.plot(rows["time_s"], rows["mean"], style.LINES.get(group, "-"), color=colour, label=label)
    axes.fill_between(rows["time_s"], rows["low"], rows["high"], color=colour, alpha=0.2, lw=0)


def _draw_subjects(axes: Axes, rows: pd.DataFrame) -> None:
    means = rows.pivot(index="subject", columns="group", values="mean")
    groups = [group for group in GROUPS[::-1] if group in means]
    places, values = np.arange(len(groups)), means[groups].to_numpy(float)
    if not values.size:
        style.leave_empty(axes, "Not measured")
        return
    axes.plot(places, values.T, color=style.GREY, lw=0.8)
    for place, group in enumerate(groups):
        axes.plot([place] * len(values), values[:, place], "o", color=style.COLOURS[group], ms=5)
    axes.set_xticks(places, [group.replace(" ", "\n") for group in groups])
    axes.set_xlim(-0.4, len(groups) - 0.6)


def _methods(windows: Windows, channel: str | None) -> str:
    evoked, spindle = (
        "{:g}-{:g} s".format(*each) for each in (windows.evoked_s, windows.spindle_s)
    )
    return (
        f"Responses were measured on {channel or 'the channel or mean that gave each cue'}, from "
        "each train's first pulse. In a live run, an active train counted only if a client had "
        "delivered it. Trains with a gap or a flag from 2 s before to 4 s after were left out. The "
        f"evoked wave was the mean at {evoked} of the signal below 20 Hz, less that of the 2 s "
        f"before. Sigma power was the mean at {spindle} of the spindle band's power in dB, less "
        "its mean in that night's NREM. Spindle probability was the share of trains with a "
        f"confirmed spindle starting at {spindle}. A subject's nights were pooled, and "
        f"{LEAST_TRAINS} trains were needed in each condition. Conditions were compared by paired "
        "t-tests over subjects, with Holm's adjustment for all the tests together."
    )
