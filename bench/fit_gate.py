"""Measure the gate and the stages, and check the human weights on sleepers left out of their fit.

    python -m bench.fit_gate DATA_FOLDER

The folder holds dreams, dynamo, clinic and rodent. Only the weights of the sleeper's own signs are
fitted again. docs/accuracy.md says how the shipped ones were chosen.
"""

import sys
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import optimize, special

from bench.sleepers import (
    HUMAN_AMPLIFIERS,
    RODENT_AMPLIFIERS,
    Sleeper,
    patients,
    rodents,
    volunteers,
)
from rtspindle import detect, load_config
from rtspindle.analysis.stager_fit import Steps, as_vector, collect_steps, fit_scored, fit_unscored
from rtspindle.detectors.sleep.signs import Sign
from rtspindle.messages import NREM_STAGES
from rtspindle.offline.detect import prepare

JUDGED_FROM_S = 30
_ALONE = {f"{name}.enabled": False for name in ("spindle", "theta_burst", "downstate")}
_FREE = [Sign.BIAS, Sign.SLOW, Sign.BETA, Sign.SLOW_BURSTS, Sign.SPINDLES]
_FREE += [Sign.BETA_BURSTS, Sign.TOP_BURSTS]
_FULL_WEIGHT_S = 600  # a sleeper's stage counts in full from this length on
_FALSE_OPENING_COST = 1.5
_RIDGE = 2e-3

Judged = NDArray[np.str_]
"""Three rows, by second: the scorer's stage, the gate's state, and the run's stage."""


def judge(sleeper: Sleeper, settings: Mapping[str, Any] | None = None) -> Judged:
    samples, labels = np.column_stack([*sleeper.columns.values()]), [*sleeper.columns]
    settings = {"hardware.last_channel": None, **_ALONE, **(settings or {})}
    run = detect(
        samples, sleeper.profile, rate_hz=sleeper.rate_hz, labels=labels, settings=settings
    )
    times_s = np.arange(JUDGED_FROM_S, len(sleeper.stages)) + 0.5
    decided = (
        table["trial_type"].to_numpy(str)[np.searchsorted(table["onset"], times_s) - 1]
        for table in (run.states, run.stages)
    )
    return np.array([sleeper.stages[JUDGED_FROM_S:], *decided])


def show_gate(name: str, *judged: Judged) -> None:
    scored, state, _ = np.hstack(judged)
    sides = {"NREM": NREM_STAGES, "N2": ["n2"], "N3": ["n3"], "wake": ["wake"], "REM": ["rem"]}
    shares = (
        f"{side} {np.mean(state[own] == 'nrem'):.3f}"
        for side, members in sides.items()
        if (own := np.isin(scored, members)).any()
    )
    print(f"{name:<36} open in {'  '.join(shares)}", flush=True)


def show_stages(name: str, *judged: Judged) -> None:
    scored, _, called = np.hstack(judged)
    for stage in sorted(set(scored) - {"unknown"}):
        others = ~np.isin(scored, [stage, "unknown"])
        found, false = (np.mean(called[own] == stage) for own in (scored == stage, others))
        in_wake = np.mean(called[scored == "wake"] == stage)
        print(
            f"{name + ', ' + stage:<36} sensitivity {found:.3f}  specificity {1 - false:.3f}  "
            f"share of wake {in_wake:.3f}"
        )


def steps_of(sleeper: Sleeper) -> tuple[Steps, NDArray[np.str_]]:
    job = prepare(sleeper.eeg_uv, "scalp-eeg", rate_hz=sleeper.rate_hz)
    steps = collect_steps(job.signal, job.engine.config)
    return steps, sleeper.stages[np.minimum(steps.times_s.astype(int), len(sleeper.stages) - 1)]


def fit_all(seen: Sequence[tuple[Steps, NDArray[np.str_]]]) -> dict[str, float]:
    """A logistic regression from nothing, in which each stage of each recording weighs alike."""
    stager = load_config().gate.stager
    assert stager
    groups = [
        (steps.signs[own], stage in NREM_STAGES)
        for steps, stages in seen
        for stage in ("wake", "rem", "n2", "n3")
        if (own := stages == stage).any()
    ]
    signs, sizes = np.vstack([rows for rows, _ in groups]), [len(rows) for rows, _ in groups]
    side = np.repeat([1.0 if is_nrem else -1.0 for _, is_nrem in groups], sizes)
    importance = np.repeat(1 / np.maximum(sizes, _FULL_WEIGHT_S), sizes)
    importance *= np.where(side < 0, _FALSE_OPENING_COST, 1)
    importance /= importance.sum()
    kept = as_vector(stager.nrem)
    kept[_FREE] = 0
    unit = 1 / np.r_[0.1, signs[:, _FREE[1:]].std(axis=0)]
    design, start = signs[:, _FREE] * unit, signs @ kept

    def loss(z: NDArray[np.float64]) -> tuple[float, NDArray[np.float64]]:
        margin = side * (start + design @ z)
        slope = _RIDGE * z - design.T @ (importance * side * special.expit(-margin))
        return float(importance @ np.logaddexp(0, -margin) + _RIDGE * z @ z / 2), slope

    weights = optimize.minimize(loss, np.zeros(len(_FREE)), jac=True).x * unit
    names = (f"gate.stager.nrem.{sign.name.lower()}" for sign in _FREE)
    return dict(zip(names, weights.round(2).tolist(), strict=True))


def leave_each_out(people: list[Sleeper], clinic: list[Sleeper]) -> None:
    seen = {each.name: [steps_of(each)] for each in clinic}
    seen |= {one.name: [steps_of(rig(one)) for rig in HUMAN_AMPLIFIERS.values()] for one in people}
    print("fitted on all:", fit_all([steps for own in seen.values() for steps in own]))
    unseen = {
        name: fit_all([steps for other, own in seen.items() if other != name for steps in own])
        for name in seen
    }
    for name, amplify in HUMAN_AMPLIFIERS.items():
        show_gate(f"left out, {name}", *(judge(amplify(one), unseen[one.name]) for one in people))
    for one in clinic:
        show_gate(f"left out, {one.name}", judge(one, unseen[one.name]))


def calibrate_on_odd_hours(sleeper: Sleeper) -> None:
    stager, (steps, stages) = load_config().gate.stager, steps_of(sleeper)
    assert stager
    is_odd = steps.times_s // 3600 % 2 == 0  # the first, the third, and so on
    odd = Steps(steps.times_s[is_odd], steps.signs[is_odd])
    fits = {
        "uncalibrated": stager,
        "unscored": fit_unscored(stager, odd),
        "with hypnogram": fit_scored(stager, odd, stages[is_odd]),
    }
    is_even = np.arange(JUDGED_FROM_S, len(sleeper.stages)) // 3600 % 2 == 1
    for name, fitted in fits.items():
        judged = judge(sleeper, {"gate.stager": fitted.model_dump()})
        show_gate(f"even hours, {name}", judged[:, is_even])


def main(data: Path) -> None:
    people, clinic, animals = volunteers(data), patients(data), rodents(data)
    judged = {one.name: judge(one) for one in (*people, *clinic, *animals)}
    for name, own in judged.items():
        show_gate(name, own)
    for name, amplify in HUMAN_AMPLIFIERS.items():
        show_gate(f"people, {name}", *(judge(amplify(one)) for one in people))
    for name, amplify in RODENT_AMPLIFIERS.items():
        show_gate(f"rodents, {name}", *(judge(amplify(one)) for one in animals))
    whole = [one for one in clinic if "n2" in one.stages]
    show_stages("people", *(judged[one.name] for one in (*people, *whole)))
    show_stages("rodents", *(judged[one.name] for one in animals))
    for one in whole:
        calibrate_on_odd_hours(one)
    leave_each_out(people, clinic)


if __name__ == "__main__":
    if len(sys.argv) != 2:
        sys.exit(__doc__)
    main(Path(sys.argv[1]))
