"""Fit the spindle weights and thresholds of `human-scalp`, and check them on unseen recordings.

    python -m bench.fit_spindles DREAMS_FOLDER

The weights come from a logistic regression on stretches of 0.7 s: those at the start of a mark
should reach a high evidence somewhere, and those clear of any mark should not. The thresholds are
then chosen by running the engine. The bands and time constants are the preset's, not refitted.
"""

import sys
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage, optimize, signal, special

from bench.recordings import (
    SCORED_FROM_S,
    SCORED_UNTIL_S,
    Recording,
    dreams,
    pooled,
    score_spindles,
)
from rtspindle import Engine, load_config
from rtspindle.analysis.score import Agreement
from rtspindle.config.detectors import Term
from rtspindle.detectors.common.evidence import parts_hz
from rtspindle.dsp.design import band_pass, power_meter
from rtspindle.dsp.envelope import rate_for

SPINDLE = load_config().spindle
STRETCH_S = np.arange(0.1, 0.8, 0.03)
RIDGE = 0.3
SHARPNESS = 2  # of the soft maximum over a stretch
ONE_SCORER_WEIGHT = 0.5  # for the part of each excerpt that only the second scorer marked
LATEST_MEDIAN_S = 0.485
OFFSETS = np.arange(-2.5, 0.6, 0.1)  # the thresholds to try, as log odds


@dataclass(frozen=True)
class Stretches:
    features: NDArray[np.float64]  # stretch, time, term
    is_spindle: NDArray[np.bool_]
    weights: NDArray[np.float64]


def log_envelope(recording: Recording, term: Term) -> NDArray[np.float64]:
    """As the engine computes it, but for the subject's tuning."""
    rate_hz, powers = recording.rate_hz, []
    for low, high in parts_hz(term, SPINDLE.band_hz):
        now = signal.sosfilt(
            band_pass((low, high), term.order, rate_hz), recording.uv - recording.uv[0]
        )
        before, (twice_cosine, gain) = (
            np.append(0, now[:-1]),
            power_meter((low, high), term.order, rate_hz),
        )
        power = gain * (now**2 + before**2 - twice_cosine * now * before)
        rate = rate_for(term.smooth_s, rate_hz)
        powers.append(signal.lfilter([rate], [1, rate - 1], power))
    return np.asarray(0.5 * np.log(np.max(powers, axis=0) + 1e-12))


def log_threshold(recording: Recording) -> NDArray[np.float64]:
    """The engine's running peak threshold, at each sample."""
    engine, thresholds_uv = Engine(load_config(), recording.rate_hz, ["Cz"]), []
    for second in recording.uv.reshape(-1, recording.rate_hz):
        thresholds_uv.append(engine.summary()[0].thresholds_uv["spindle"] or np.nan)
        engine.process(second)
    return np.asarray(np.log(np.repeat(thresholds_uv, recording.rate_hz)))


def stretches(recording: Recording) -> Stretches:
    features = np.stack([log_envelope(recording, term) for term in SPINDLE.trigger.terms], axis=1)
    features -= log_threshold(recording)[:, None]
    for column, term in zip(features.T, SPINDLE.trigger.terms, strict=True):
        if term.above:
            column[:] = np.maximum(column - np.log(term.above), 0)
    last_s = len(recording.nrem) - 5
    marks = recording.spindles
    marks = marks[(marks[:, 0] >= SCORED_FROM_S) & (marks[:, 0] < last_s)]
    marked_s = np.minimum(marks[:, :1] + STRETCH_S, marks[:, 1:])
    clear_s = np.arange(SCORED_FROM_S, last_s, 0.7)[:, None] + STRETCH_S
    touches = (clear_s[:, -1:] >= marks[:, 0]) & (clear_s[:, :1] <= marks[:, 1] + 0.6)
    times_s = np.vstack([marked_s, clear_s[~touches.any(axis=1)]])
    return Stretches(
        features[(times_s * recording.rate_hz).astype(int)],
        np.arange(len(times_s)) < len(marks),
        np.where(times_s[:, 0] < SCORED_UNTIL_S, 1, ONE_SCORER_WEIGHT),
    )


def fit_weights(training: Sequence[Stretches]) -> tuple[NDArray[np.float64], float]:
    """The terms' weights, and the evidence at which a spindle is as likely as not."""
    features = np.concatenate([each.features for each in training])
    is_spindle = np.concatenate([each.is_spindle for each in training])
    importance = np.concatenate([each.weights for each in training])

    def loss(parameters: NDArray[np.float64]) -> tuple[float, NDArray[np.float64]]:
        middle, weights = parameters[0], parameters[1:]
        evidence = SHARPNESS * features @ weights
        odds = special.logsumexp(evidence, axis=1) / SHARPNESS - middle
        errors = importance * (special.expit(odds) - is_spindle)
        slope = np.einsum("s,st,stw->w", errors, special.softmax(evidence, axis=1), features)
        value = (
            importance @ (np.logaddexp(0, odds) - is_spindle * odds) + RIDGE * weights @ weights / 2
        )
        return float(value), np.append(-errors.sum(), slope + RIDGE * weights)

    # A guard is against what these recordings hardly have, so its weight is kept.
    terms = SPINDLE.trigger.terms
    bounds = [(-50.0, 50.0), *((t.weight, t.weight) if t.above else (-50.0, 50.0) for t in terms)]
    best = optimize.minimize(
        loss, np.zeros(len(bounds)), jac=True, method="L-BFGS-B", bounds=bounds
    ).x
    return best[1:].round(1), float(best[0])


def fit(recordings: Sequence[Recording], training: Sequence[Stretches]) -> dict[str, Any]:
    weights, middle = fit_weights(training)
    terms = [
        {**term.model_dump(), "weight": float(weight)}
        for term, weight in zip(SPINDLE.trigger.terms, weights, strict=True)
    ]

    def settings(threshold: float, confirm: float) -> dict[str, Any]:
        return {"spindle.trigger": {"terms": terms, "threshold": threshold, "confirm": confirm}}

    levels = [round(middle + float(offset), 1) for offset in OFFSETS]
    results = [score_all(recordings, settings(level, level)) for level in levels]
    f1s = np.array([[agreement.f1 for agreement in result] for result in results], float)
    delays_s = np.array([by_trigger.median_delay_s for by_trigger, _ in results], float)
    # One spindle more or less moves F1 by 0.005, so take the top of a smoothed curve.
    smooth = ndimage.gaussian_filter1d(f1s, 2, axis=0, mode="nearest")
    early = ndimage.gaussian_filter1d(delays_s, 2, mode="nearest") <= LATEST_MEDIAN_S
    return settings(levels[np.argmax(smooth[:, 0] * early)], levels[np.argmax(smooth[:, 1])])


def score_all(
    recordings: Sequence[Recording], settings: dict[str, Any]
) -> tuple[Agreement, Agreement]:
    by_trigger, by_overlap = zip(
        *(score_spindles(each, settings) for each in recordings), strict=True
    )
    return pooled(by_trigger), pooled(by_overlap)


def show(name: str, by_trigger: Agreement, by_overlap: Agreement) -> None:
    print(
        f"{name:<22} trigger F1 {by_trigger.f1:.3f} (precision {by_trigger.precision:.2f}, recall "
        f"{by_trigger.recall:.2f}) at {1000 * (by_trigger.median_delay_s or 0):.0f} ms, "
        f"interval F1 {by_overlap.f1:.3f}",
        flush=True,
    )


def main(folder: Path) -> None:
    recordings = dreams(folder)
    training = [stretches(each) for each in recordings]
    settings = fit(recordings, training)
    trigger = settings["spindle.trigger"]
    print("weights", [term["weight"] for term in trigger["terms"]])
    print("threshold", trigger["threshold"], "confirm", trigger["confirm"])
    show("fitted on all", *score_all(recordings, settings))
    show("as shipped", *score_all(recordings, {}))
    unseen = []
    for out, recording in enumerate(recordings):
        others = fit(recordings[:out] + recordings[out + 1 :], training[:out] + training[out + 1 :])
        unseen.append(score_spindles(recording, others))
        show(f"{recording.name} left out", *unseen[-1])
    show("each left out, pooled", *map(pooled, zip(*unseen, strict=True)))


if __name__ == "__main__":
    if len(sys.argv) != 2:
        sys.exit(__doc__)
    main(Path(sys.argv[1]))
