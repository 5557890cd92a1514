"""rtspindle bench"""

import json
import sys
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any

from typer import Exit, Option

from rtspindle.cli import options as opt
from rtspindle.cli import output, process

_COLUMNS = ("p50", "p95", "p99", "max")
_BUDGETS = {
    "probes": "probes were within budget.pipeline_s",
    "messages": "messages were within budget.pipeline_s",
    "detection": "triggers were within their detector's budget",
}


def bench(
    *,
    source: opt.Source,
    settings: opt.Settings,
    duration: Annotated[float, Option(metavar="SECONDS", help="How much signal to time.")] = 15,
    start: Annotated[float, Option(metavar="SECONDS", help="Where in the file to begin.")] = 0,
    as_json: opt.AsJson = False,
    plot: Annotated[Path | None, Option(metavar="FILE", help="A .png, .svg or .pdf.")] = None,
    check: Annotated[bool, Option("--check", help="Exit with 1 if a budget is missed.")] = False,
    capacity: Annotated[
        bool, Option("--capacity", help="Also find how many channels this computer holds.")
    ] = False,
    protocol: opt.ProtocolName = None,
    rate: opt.Rate = None,
    block: opt.Block = None,
    seed: opt.Seed = None,
) -> None:
    """Measure this computer's latency, beside a bare relay.

    rtspindle bench night.edf --profile scalp-eeg --start 3600 --plot bench.png
    rtspindle bench night.edf --profile scalp-eeg --capacity
    """
    from rtspindle.benchmark.measure import find_capacity, measure
    from rtspindle.benchmark.plot import check_plot, save_plot
    from rtspindle.benchmark.trial import cut_excerpt

    process.on_interrupt(lambda: sys.exit(130))
    if plot:
        check_plot(plot)
    job = settings.job(source, {"protocol": protocol, "rate_hz": rate}, seed=seed)
    excerpt = cut_excerpt(job.signal, job.engine.config, duration, start, block)
    output.introduce(job)
    played_s = excerpt.trial.length / excerpt.trial.rate_hz
    output.say(f"Playing {played_s:.0f} s through the service, and again through the floor.")
    with output.progress_bar("Measuring") as on_progress:
        benchmark = measure(excerpt, on_progress)
    figures = benchmark.figures
    if capacity:
        figures["capacity"] = find_capacity(excerpt, _say_try)
    if as_json:
        print(json.dumps(figures, indent=2))
    else:
        _print_figures(figures)
    if plot:
        save_plot(benchmark, plot)
    if check and (missed := figures["missed_budgets"]):
        output.say(f"A budget was missed: not all {_BUDGETS[missed[0]]}.")
        raise Exit(1)


def _say_try(tried: Mapping[str, Any]) -> None:
    output.say("{channels} channel(s): {within_budget:.1%} within budget.".format_map(tried))


def _print_figures(figures: Mapping[str, Any]) -> None:
    shape = "{channels} channel(s) at {rate_hz:g} Hz in blocks of {block}, for {duration_s:g} s."
    print(shape.format_map(figures), end="\n\n")
    for kind in ("messages", "probes"):
        _print_stages(figures, kind)
        print()
    print("path is from when the block was due, and total from when the sample was.")
    for name, each in figures["service"]["within_budget"].items():
        if each["count"]:
            print(f"{each['within']} of {each['count']} {_BUDGETS[name]} ({each['share']:.1%}).")
    for name in ("service", "floor"):
        usage = "{cpu_share:.1%} of a core and {memory_mb:.0f} MB".format_map(figures[name])
        lost = figures[name]["probes_lost"]
        behind = f" It fell behind: {lost} probes never came." if lost else ""
        print(f"The {name} used {usage}.{behind}")
    if found := figures.get("capacity"):
        print(_capacity_text(found))


def _print_stages(figures: Mapping[str, Any], kind: str) -> None:
    service, floor = (figures[name][f"{kind}_s"] for name in ("service", "floor"))
    if not service:
        print(f"No {kind} came. Try a longer --duration, or a --start in sleep.")
        return
    stages = service | {f"floor's {name}": floor[name] for name in ("path", "total") if floor}
    rows = [
        (name, each["count"], *(output.shown(each[c] and 1000 * each[c], ".2f") for c in _COLUMNS))
        for name, each in stages.items()
    ]
    over = figures["path_over_floor"][kind]
    rows.append(("path / floor's", "", *(output.shown(over.get(c), ".2f") for c in _COLUMNS)))
    output.print_table((f"{kind}, ms", "count", *_COLUMNS), rows, numbers_from=1)


def _capacity_text(found: Mapping[str, Any]) -> str:
    if not found["channels"]:
        return "This computer does not hold even the file's own channels within budget."
    limit = ", which is all that the engine takes" if found["channels"] == found["limit"] else ""
    return f"This computer holds {found['channels']} channels at this rate and block{limit}."
