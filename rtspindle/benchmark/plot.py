"""A benchmark's picture."""

from pathlib import Path
from typing import Any

import numpy as np

from rtspindle.benchmark.figures import Timings
from rtspindle.benchmark.measure import Benchmark
from rtspindle.errors import UserError, listing

_SUFFIXES = (".png", ".svg", ".pdf")
_STAGES = ("block", "transport", "processing", "delivery")
_SERVICE, _FLOOR, _BUDGET = "#1f6fb2", "#777777", "#c0392b"


def check_plot(path: Path) -> None:
    """Fail before the measuring, and not after it."""
    if path.suffix.lower() not in _SUFFIXES:
        raise UserError(f"--plot cannot write {path}. End its name in one of {listing(_SUFFIXES)}.")
    if not path.parent.is_dir():
        raise UserError(f"There is no folder {path.parent}. Choose another --plot.")


def save_plot(benchmark: Benchmark, path: Path) -> None:
    from matplotlib.figure import Figure

    trial, figure = benchmark.trial, Figure(figsize=(13, 4.2), layout="constrained")
    figure.suptitle(
        f"{len(trial.channels)} × {trial.rate_hz:g} Hz, in blocks of {trial.block} samples"
    )
    stages, tail, course = figure.subplots(1, 3)
    _draw_stages(stages, benchmark.service)
    for name, timings, colour in (
        ("service", benchmark.service, _SERVICE),
        ("floor", benchmark.floor, _FLOOR),
    ):
        _draw_tail(tail, name, timings, colour)
        totals_ms = 1000 * np.array(timings.probes.get("total", []))
        times_s = np.arange(len(totals_ms)) * trial.probed.step / trial.rate_hz
        course.plot(times_s, totals_ms, color=colour, linewidth=0.8, label=name)
    budget_ms = 1000 * trial.config.budget.pipeline_s
    course.axhline(budget_ms, color=_BUDGET, linestyle=":", label="budget")
    course.set(title="Probes: sample due to received", xlabel="time, s", ylabel="ms")
    course.set_ylim(0, 1.3 * course.get_ylim()[1])  # room for the legend
    for axes in (tail, course):
        axes.legend(frameon=False)
    _label_plainly(stages.yaxis)
    _label_plainly(tail.xaxis)
    figure.savefig(path, dpi=120)


def _label_plainly(axis: Any) -> None:
    """1, 2, 5, 10 and so on, where a logarithmic axis would have only the powers of ten."""
    from matplotlib.ticker import LogLocator, NullFormatter

    axis.set_major_locator(LogLocator(subs=(1, 2, 5)))
    axis.set_major_formatter("{x:g}")
    axis.set_minor_formatter(NullFormatter())


def _draw_stages(axes: Any, timings: Timings) -> None:
    values_ms = [1000 * np.array(timings.probes.get(stage, [])) for stage in _STAGES]
    axes.boxplot(values_ms, whis=(0, 100), medianprops={"color": _SERVICE})
    axes.set_xticks(range(1, len(_STAGES) + 1), _STAGES)
    axes.set(title="The service's probes by stage, least to most", ylabel="ms", yscale="log")


def _draw_tail(axes: Any, name: str, timings: Timings, colour: str) -> None:
    for kind, stages, style in (
        ("probes", timings.probes, "-"),
        ("messages", timings.messages, "--"),
    ):
        if paths_s := sorted(stages.get("path", [])):
            slower = np.arange(len(paths_s), 0, -1) / len(paths_s)
            label = f"{name}, {len(paths_s)} {kind}"
            axes.step(1000 * np.array(paths_s), slower, style, color=colour, label=label)
    axes.set(title="Block due to received", xlabel="ms", ylabel="share this slow or slower")
    axes.set(xscale="log", yscale="log")
