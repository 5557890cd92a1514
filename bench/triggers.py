"""Hold each preset's triggers against its own verdicts, and measure where `rodent-trough` lands.

    python -m bench.triggers DATA_FOLDER

The folder holds dreams, dynamo and rodent. A trigger is right if its event is confirmed, and had
not yet ended. Events count in NREM, after the first five minutes.
"""

import sys
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import signal, stats

from bench.sleepers import Sleeper, rodents, volunteers
from rtspindle import Run, detect

_HUMAN_PRESETS = ("human-scalp", "gonzalez2018-scalp", "andrillon2011", "takeuchi2015")
_FROM_S = 300


class Figures(NamedTuple):
    precision: float
    recall: float
    f1: float
    delay_s: float
    after_peak_s: float
    confirmed: int


class Landing(NamedTuple):
    mean_deg: float
    sd_deg: float
    per_minute: float
    amplitude_centile: float


def by_kind(
    runs: Iterable[Run],
    kinds: Sequence[str] = ("spindle", "theta_burst", "downstate"),
    from_s: float = _FROM_S,
) -> Iterator[tuple[str, Figures]]:
    events = pd.concat([run.events for run in runs])
    events = events[(events["state"] == "nrem") & (events["onset"] > from_s)]
    for kind in kinds:
        own = events[events["trial_type"] == kind]
        confirmed, count = own[own["status"] == "confirmed"], own["trigger"].count()
        right = confirmed[confirmed["trigger"] <= confirmed["onset"] + confirmed["duration"]]
        precision, recall, f1 = (
            len(right) / max(n, 1) for n in (count, len(confirmed), (count + len(confirmed)) / 2)
        )
        delay_s, after_peak_s = (
            (right["trigger"] - right[since]).median() for since in ("onset", "peak")
        )
        yield kind, Figures(precision, recall, f1, delay_s, after_peak_s, len(confirmed))


def process(sleeper: Sleeper, settings: dict[str, Any], **choices: Any) -> Run:
    samples, labels = np.column_stack([*sleeper.columns.values()]), [*sleeper.columns]
    settings = {"downstate.polarity": "negative", **settings}
    return detect(
        samples,
        sleeper.profile,
        rate_hz=sleeper.rate_hz,
        labels=labels,
        settings=settings,
        **choices,
    )


def rows(data: Path) -> Iterator[tuple[str, Figures]]:
    people, mouse = volunteers(data), rodents(data)[0]
    for preset in _HUMAN_PRESETS:
        gate = {"gate.mode": "open"} if preset == "takeuchi2015" else {}  # its own is a macaque's
        for kind, figures in by_kind(process(one, gate, preset=preset) for one in people):
            yield f"{preset}, {kind}", figures
    for preset in ("mouse", "uygun2019"):
        for kind, figures in by_kind([process(mouse, {}, preset=preset)]):
            yield f"{preset} on a mouse, {kind}", figures


def troughs(mouse: Sleeper) -> Landing:
    """50 ms ahead, against a zero-phase filter."""
    run = process(mouse, {"hardware.lead_s": 0.05}, protocol="rodent-trough")
    band = signal.butter(2, (0.5, 4), "bandpass", fs=mouse.rate_hz, output="sos")
    truth = -signal.hilbert(signal.sosfiltfilt(band, mouse.eeg_uv))
    onsets_s = run.stimuli.query(f"status == 'active' and pulse == 1 and onset > {_FROM_S}")[
        "onset"
    ]
    landed = truth[np.minimum(np.rint(onsets_s * mouse.rate_hz).astype(int), len(truth) - 1)]
    phases, minutes = np.angle(landed), (len(truth) / mouse.rate_hz - _FROM_S) / 60
    return Landing(
        float(np.degrees(stats.circmean(phases, np.pi, -np.pi))),
        float(np.degrees(stats.circstd(phases))),
        len(landed) / minutes,
        float(np.mean(np.abs(truth) < np.median(np.abs(landed)))),
    )


def main(data: Path) -> None:
    print(f"{'':<36}", *(f"{name:>12}" for name in Figures._fields))
    for name, figures in rows(data):
        print(f"{name:<36}", *(f"{value:>12.4g}" for value in figures), flush=True)
    print(troughs(rodents(data)[0]))


if __name__ == "__main__":
    if len(sys.argv) != 2:
        sys.exit(__doc__)
    main(Path(sys.argv[1]))
