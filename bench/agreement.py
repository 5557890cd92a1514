"""Hold each preset against its paper's offline method, and check the order of events.

    python -m bench.agreement DATA [KEY=VALUE ...]

DATA holds the folders `dreams` and `dynamo`, whose hypnograms say what is NREM. The mouse and
macaque presets run on simulated nights, with the engine's own gate. Confirmed events count in NREM
after 5 min, and match by an overlap of 0.2. Each KEY=VALUE is a setting of the engine.
"""

import sys
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from bench.recordings import dreams, dynamo
from rtspindle import Hypnogram, Run, compare, simulate
from rtspindle.analysis.compare import Comparison, Match
from rtspindle.config.load import parse_assignments

REAL = {
    "andrillon2011": ("spindle",),
    "gonzalez2018-scalp": ("spindle", "downstate", "theta_burst"),
}
"""The presets that suit the recordings, and the kinds of event that they are held to."""
SIMULATED = {
    "kim2015": ("synamps2", 10),  # at 6, hardly a spindle reaches 5.5 times the mean
    "uygun2019": ("pinnacle-8202", 6),  # at 10, the downstates clip this amplifier
    "takeuchi2015": ("telemetry", 6),
}
"""Each preset's profile, and the simulator's `strength`."""
DURATION_S = 1800
SEEDS = (1, 2, 3)
CHANNELS = 2
AROUND_S = 0.5

Settings = Mapping[str, Any] | None


class ScoredNight(NamedTuple):
    uv: NDArray[np.float64]
    rate_hz: float
    hypnogram: Hypnogram


def real_nights(data: Path) -> list[ScoredNight]:
    """The DREAMS excerpts, and dynamo."""
    nights = [
        ScoredNight(
            each.uv,
            each.rate_hz,
            Hypnogram(data / "dreams" / f"Hypnogram_{each.name}.txt", epoch_s=5, nrem=(0, 1, 2)),
        )
        for each in dreams(data / "dreams")
    ]
    last = dynamo(data / "dynamo")
    stages = Hypnogram(data / "dynamo" / "segment_stages.csv", nrem=(1, 2))
    return [*nights, ScoredNight(last.uv, last.rate_hz, stages)]


def compare_real(
    nights: Iterable[ScoredNight], preset: str, calibrated: bool, settings: Settings = None
) -> list[Comparison]:
    at_the_scalp = {"downstate.polarity": "negative", **(settings or {})}
    return [
        compare(
            night.uv,
            "scalp-eeg",
            preset=preset,
            calibrated=calibrated,
            settings=at_the_scalp,
            rate_hz=night.rate_hz,
            hypnogram=night.hypnogram,
        )
        for night in nights
    ]


def compare_simulated(
    preset: str, calibrated: bool, settings: Settings = None, seeds: Iterable[int] = SEEDS
) -> Iterator[Comparison]:
    profile, strength = SIMULATED[preset]
    for seed in seeds:
        night = simulate(profile, DURATION_S, seed=seed, channels=CHANNELS, strength=strength)
        yield compare(
            night.samples,
            profile,
            preset=preset,
            calibrated=calibrated,
            settings=settings,
            rate_hz=night.rate_hz,
            labels=night.labels,
        )


def pooled(comparisons: Iterable[Comparison]) -> dict[str, Match]:
    """By kind of event."""
    totals: dict[str, Match] = {}
    for comparison in comparisons:
        for kind, match in comparison.matches.items():
            totals[kind] = totals.get(kind, Match()) + match
    return totals


def order_around_troughs(runs: Iterable[Run], trial_type: str) -> tuple[int, int]:
    """How many confirmed NREM events start in the 0.5 s before a trough, and in the 0.5 s after."""
    before = after = 0
    for run in runs:
        events = run.events[(run.events["status"] == "confirmed") & (run.events["state"] == "nrem")]
        for _, own in events.groupby("channel"):
            onsets_s = own.loc[own["trial_type"] == trial_type, "onset"].to_numpy(float)
            troughs_s = own.loc[own["trial_type"] == "downstate", "peak"].to_numpy(float)
            lags_s = onsets_s[:, None] - troughs_s
            before += int(((lags_s >= -AROUND_S) & (lags_s < 0)).sum())
            after += int(((lags_s >= 0) & (lags_s < AROUND_S)).sum())
    return before, after


def print_match(preset: str, kind: str, calibrated: bool, match: Match) -> None:
    figures = {key: np.nan if value is None else value for key, value in match.figures().items()}
    print(
        f"{preset:<19} {kind:<12} {'calibrated' if calibrated else 'running':<11}",
        "F1 {f1:.3f} (precision {precision:.2f}, recall {recall:.2f}; {engine} against "
        "{reference})  trigger {trigger_after_onset_s:+.2f} s from onset, "
        "{trigger_after_peak_s:+.2f} s from peak".format_map(figures),
        flush=True,
    )


def main(data: Path, settings: Settings) -> None:
    nights, runs = real_nights(data), {}
    print("Real human scalp recordings")
    for preset, kinds in REAL.items():
        for calibrated in (False, True):
            comparisons = compare_real(nights, preset, calibrated, settings)
            runs[preset, calibrated] = [each.run for each in comparisons]
            for kind, match in pooled(comparisons).items():
                if kind in kinds:
                    print_match(preset, kind, calibrated, match)

    print(f"\nOnsets within {AROUND_S:g} s of a trough: gonzalez2018-scalp, running baselines")
    for kind in ("theta_burst", "spindle"):
        before, after = order_around_troughs(runs["gonzalez2018-scalp", False], kind)
        print(f"{kind:<12} {before} before, {after} after")

    print("\nSimulated nights")
    for preset in SIMULATED:
        for calibrated in (False, True):
            for kind, match in pooled(compare_simulated(preset, calibrated, settings)).items():
                print_match(preset, kind, calibrated, match)


if __name__ == "__main__":
    if len(sys.argv) < 2:
        raise SystemExit(__doc__)
    main(Path(sys.argv[1]), parse_assignments(sys.argv[2:]))
