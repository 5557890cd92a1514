"""How much the counts of confirmed events change with rate, offset, mains and gain.

python -m bench.robustness DREAMS_FOLDER DYNAMO_FOLDER
"""

import sys
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from numpy.typing import NDArray
from scipy.signal import resample_poly

from bench.recordings import Recording, dreams, dynamo
from rtspindle import detect

KINDS = ["spindle", "theta_burst", "downstate"]


def counts(uv: NDArray[np.float64], rate_hz: int) -> NDArray[np.int64]:
    confirmed = detect(uv, rate_hz=rate_hz).events.query("status == 'confirmed'")
    return np.array([(confirmed["trial_type"] == kind).sum() for kind in KINDS])


def variants(recording: Recording) -> Iterator[tuple[str, NDArray[np.float64], int]]:
    uv, rate_hz = recording.uv, recording.rate_hz
    for new_hz in (100, 256, 500, 1000, 2048, 5000):
        yield f"at {new_hz} Hz", resample_poly(uv, new_hz, rate_hz), new_hz
    yield "20 mV offset", uv + 20_000, rate_hz
    for mains_hz in (50, 60):
        if mains_hz <= rate_hz / 2:  # else an amplifier would have filtered it out
            hum = 100 * np.sin(2 * np.pi * mains_hz * np.arange(len(uv)) / rate_hz + 1)
            yield f"100 µV at {mains_hz} Hz", uv + hum, rate_hz
    for gain in (0.5, 2):
        yield f"gain × {gain}", uv * gain, rate_hz


def main(dreams_folder: Path, dynamo_folder: Path) -> None:
    changes: dict[str, list[NDArray[np.float64]]] = {}
    for recording in [*dreams(dreams_folder), dynamo(dynamo_folder)]:
        plain = counts(recording.uv, recording.rate_hz)
        print(recording.name, dict(zip(KINDS, plain.tolist(), strict=True)), flush=True)
        for name, uv, rate_hz in variants(recording):
            changes.setdefault(name, []).append(counts(uv, rate_hz) / plain - 1)
    print(f"\n{'the largest change':<20}", *(f"{kind:>12}" for kind in KINDS))
    for name, each in changes.items():
        print(f"{name:<20}", *(f"{change:>12.1%}" for change in np.abs(each).max(axis=0)))


if __name__ == "__main__":
    if len(sys.argv) != 3:
        sys.exit(__doc__)
    main(Path(sys.argv[1]), Path(sys.argv[2]))
