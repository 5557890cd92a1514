"""The benchmark: the service and then the floor, and the search for the most channels."""

import os
import platform
from collections.abc import Callable
from dataclasses import dataclass, replace

from rtspindle.benchmark import relays
from rtspindle.benchmark.figures import (
    Figures,
    Timings,
    missed_budgets,
    ratios,
    script_of,
    time_pass,
)
from rtspindle.benchmark.processes import run_pass
from rtspindle.benchmark.trial import LEAD_IN_S, TAIL_S, Excerpt, Trial, widen
from rtspindle.detectors.common.outbox import MAX_CHANNELS
from rtspindle.runs.manifest import software

HELD_SHARE = 0.99
"""Of the probes must be within the pipeline's budget, for a number of channels to be held."""

_CAPACITY_S = 5.0
_CAPACITY_GRACE_S = 1.0
_CAPACITY_STEP = 1.25


@dataclass(frozen=True)
class Benchmark:
    trial: Trial
    service: Timings
    floor: Timings

    @property
    def figures(self) -> Figures:
        """All of it, fit for JSON."""
        trial, service, floor = self.trial, self.service.figures, self.floor.figures
        return {
            "software": software(),
            "computer": {"system": platform.platform(), "cores": os.cpu_count()},
            "profile": trial.config.profile,
            "preset": trial.config.preset,
            "channels": len(trial.channels),
            "rate_hz": trial.rate_hz,
            "block": trial.block,
            "duration_s": len(trial.timed) / trial.rate_hz,
            "budget": trial.config.budget.model_dump(),
            "service": service,
            "floor": floor,
            "path_over_floor": {
                kind: ratios(service, floor, f"{kind}_s", "path") for kind in ("messages", "probes")
            },
            "missed_budgets": missed_budgets(service),
        }


def measure(
    excerpt: Excerpt, on_progress: Callable[[float], None] = lambda share: None
) -> Benchmark:
    """The two take turns, so that neither takes a core from the other."""
    trial = excerpt.trial
    served = run_pass(excerpt, relays.service, on_progress=lambda share: on_progress(share / 2))
    script = script_of(served, trial)
    bare = run_pass(
        excerpt, relays.floor, script, on_progress=lambda share: on_progress((1 + share) / 2)
    )
    return Benchmark(trial, time_pass(served, trial), time_pass(bare, trial, echoed=True))


def find_capacity(
    excerpt: Excerpt, on_try: Callable[[Figures], None] = lambda tried: None
) -> Figures:
    """The most channels that were held in a short pass, and every number that was tried."""
    length = round((LEAD_IN_S + _CAPACITY_S + TAIL_S) * excerpt.trial.rate_hz)
    samples, tries = excerpt.samples[:length], []
    short = Excerpt(replace(excerpt.trial, length=len(samples), grace_s=_CAPACITY_GRACE_S), samples)

    def holds(channels: int) -> bool:
        wide = widen(short, channels)
        figures = time_pass(run_pass(wide, relays.service), wide.trial).figures
        share = figures["within_budget"]["probes"]["share"]
        held: bool = share >= HELD_SHARE
        usage = {key: figures[key] for key in ("cpu_share", "memory_mb")}
        tries.append({"channels": channels, "held": held, "within_budget": share, **usage})
        on_try(tries[-1])
        return held

    own = len(short.trial.channels)
    most = max(own, MAX_CHANNELS - max(len(short.trial.labels) - own, 0))
    return {"channels": largest(holds, own, most), "limit": most, "tries": tries}


def largest(holds: Callable[[int], bool], least: int, most: int) -> int:
    """The largest number that was seen to hold, to within a quarter; or 0 if `least` does not."""
    if not holds(least):
        return 0
    if least == most or holds(most):
        return most
    while most > max(_CAPACITY_STEP * least, least + 1):
        middle = max(round((least * most) ** 0.5), least + 1)
        if holds(middle):
            least = middle
        else:
            most = middle
    return least
