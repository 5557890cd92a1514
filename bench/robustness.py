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
    for new_hz in (100, 256, 500, 1000, 2048):
        yield "100-2048 Hz", resample_poly(uv, new_hz, rate_hz), new_hz
    yield "20 mV offset", uv + 20_000, rate_hz
    for mains_hz in (50, 60):
        if mains_hz <= rate_hz / 2:  # else an amplifier would have filtered it out
            hum = 100 * np.sin(2 * np.pi * mains_hz * np.arange(len(uv)) / rate_hz + 1)
            yield "100 µV of mains", uv + hum, rate_hz
    for gain in (0.5, 2):
        yield "gain × 0.5 or 2", uv * gain, rate_hz


def main(dreams_folder: Path, dynamo_folder: Path) -> None:
    print("The largest change in the counts of", " / ".join(KINDS))
    for recording in [dynamo(dynamo_folder), *dreams(dreams_folder)]:
        plain = counts(recording.uv, recording.rate_hz)
        largest: dict[str, NDArray[np.float64]] = {}
        for name, uv, rate_hz in variants(recording):
            change = np.abs(counts(uv, rate_hz) / plain - 1)
            largest[name] = np.maximum(largest.get(name, 0), change)
        cells = (
            f"{name}: " + " / ".join(f"{c:.1%}" for c in each) for name, each in largest.items()
        )
        print(recording.name, plain, *cells, sep="  ", flush=True)


if __name__ == "__main__":
    if len(sys.argv) != 3:
        sys.exit(__doc__)
    main(Path(sys.argv[1]), Path(sys.argv[2]))
