"""Source to subscriber at 64 channels and 1 kHz, beside the floor and mne-lsl. Needs `bench`.

    python -m bench.latency [SECONDS] [ROUNDS]

Four passes play the same samples in blocks of 10: the service with its recorder, the floor, an
mne-lsl pipeline, and the service beside a subscriber that never reads. The pipeline is a StreamLSL
at its default acquisition delay, whose callback does streaming scipy's filters and envelopes. It
and the floor send the service's own messages, ready made, at the same samples. Times count from
when a block was due, which leaves out the wait for it to fill that all of them share. A machine's
own delays come and go, so the passes are short, take turns for several rounds, and are pooled.
"""

import statistics
import sys
import time
from typing import Any

from bench.shared import at_most, confined_lsl, live_excerpt, streaming_scipy
from rtspindle.benchmark import relays
from rtspindle.benchmark.figures import (
    Figures,
    Timings,
    ratios,
    script_of,
    spread,
    time_pass,
)
from rtspindle.benchmark.processes import run_pass
from rtspindle.benchmark.trial import Excerpt
from rtspindle.cli.output import print_table, shown
from rtspindle.engine import compile_engine

CHANNELS, RATE_HZ, BLOCK = 64, 1000, 10
BUFFER_S = 2
TARGETS: dict[str, dict[str, float]] = {
    "floor": {"p50": 1.2, "p99": 1.5},
    "mne-lsl": {"p50": 1, "p99": 1},
}
COLUMNS = ("p50", "p95", "p99", "max")


def mne_lsl_pipeline(assignment: relays.Assignment, announce: relays.Announce) -> relays.Usage:
    with confined_lsl():
        from mne_lsl import set_log_level
        from mne_lsl.lsl import local_clock
        from mne_lsl.stream import StreamLSL

        set_log_level("ERROR")
        trial = assignment.trial
        process = streaming_scipy(trial.rate_hz, len(trial.labels))
        with relays.echoing(assignment, announce, local_clock) as echo:
            stream = StreamLSL(BUFFER_S, name=assignment.stream)

            def on_block(samples: Any, stamps: Any, info: Any) -> tuple[Any, Any]:
                arrival_s = local_clock()
                process(samples)
                echo.take(len(samples), arrival_s)
                return samples, stamps

            stream.connect(timeout=relays.PATIENCE_S)
            # It pulls from the moment that it connects, so the callback has missed these.
            with stream._interrupt_acquisition():
                echo.take(stream.n_new_samples, local_clock())
                stream._callbacks.append(on_block)
            while not echo.finished:
                time.sleep(0.2)
            stream.disconnect()
            return echo.prober.usage()


def one_round(excerpt: Excerpt) -> dict[str, Timings]:
    served = run_pass(excerpt, relays.service)
    script = script_of(served, excerpt.trial)
    passes = {
        "service": served,
        "floor": run_pass(excerpt, relays.floor, script),
        "mne-lsl": run_pass(excerpt, mne_lsl_pipeline, script),
        "service, one stalled": run_pass(excerpt, relays.service, stalled=True),
    }
    return {
        name: time_pass(each, excerpt.trial, echoed=name in TARGETS)
        for name, each in passes.items()
    }


def pooled(passes: list[Timings]) -> Figures:
    return {
        "messages_s": {"path": spread([s for each in passes for s in each.messages["path"]])},
        "probes_s": {"path": spread([s for each in passes for s in each.probes["path"]])},
        "probes_lost": sum(each.figures["probes_lost"] for each in passes),
        "cpu_share": statistics.mean(each.figures["cpu_share"] for each in passes),
    }


def report(figures: dict[str, Figures], kind: str) -> None:
    rows = []
    for name, each in figures.items():
        path = each[f"{kind}_s"].get("path", {})
        times = (shown(path.get(column) and 1000 * path[column], ".3f") for column in COLUMNS)
        rows.append((name, path.get("count", 0), *times, f"{each['cpu_share']:.1%}"))
    print_table((f"{kind}, ms", "count", *COLUMNS, "CPU"), rows, numbers_from=1)
    for name in (name for name in figures if name not in TARGETS):
        for rival, targets in TARGETS.items():
            over = ratios(figures[name], figures[rival], f"{kind}_s", "path")
            verdicts = (f"{rank} {at_most(over[rank], most)}" for rank, most in targets.items())
            print(f"{name} / {rival}: {', '.join(verdicts)}")
    print()


def main(seconds: int = 8, round_count: int = 6) -> None:
    compile_engine()
    excerpt = live_excerpt(CHANNELS, RATE_HZ, BLOCK, seconds)
    with confined_lsl():
        rounds = [one_round(excerpt) for _ in range(round_count)]
    figures = {name: pooled([each[name] for each in rounds]) for name in rounds[0]}
    if behind := [name for name, each in figures.items() if each["probes_lost"]]:
        print(f"Lost samples or never caught up, so its figures are void: {'; '.join(behind)}.")
    for kind in ("messages", "probes"):
        report(figures, kind)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:3]))
