"""Check downstates against marked K-complexes, and their rate in real N2 sleep.

    python -m bench.downstates K_COMPLEX_FOLDER DYNAMO_FOLDER [KEY=VALUE ...]

Each 30 s epoch of the DREAMS K-complexes database is played over and over, so that three passes
give the baseline. A K-complex is found if, in the fourth, a confirmed trough lies in its mark.
"""

import sys
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from scipy.io import loadmat

from bench.recordings import dynamo
from rtspindle import Hypnogram, Run, detect
from rtspindle.config.load import parse_assignments

RATE_HZ = 200
LEAD_IN = 3


def troughs_s(run: Run) -> list[float]:
    return list(run.events.query("trial_type == 'downstate' and status == 'confirmed'")["peak"])


def k_complexes_found(folder: Path, settings: Mapping[str, Any]) -> tuple[int, int]:
    """How many were found, and how many are marked."""
    found = marked = 0
    for path in sorted(folder.glob("*.mat")):
        content = loadmat(path, squeeze_me=True)
        epoch, in_mark = content["x_in"], np.isfinite(content["x_ex3"])
        run = detect(np.tile(epoch, LEAD_IN + 2), rate_hz=RATE_HZ, settings=settings)
        troughs = np.array(troughs_s(run)) * RATE_HZ - LEAD_IN * len(epoch)
        for start, stop in np.flatnonzero(np.diff(in_mark, prepend=False, append=False)).reshape(
            -1, 2
        ):
            found += bool(np.any((troughs >= start) & (troughs < stop)))
            marked += 1
    return found, marked


def per_minute_of_n2(folder: Path, settings: Mapping[str, Any]) -> float:
    night = dynamo(folder)
    times_s = np.array(troughs_s(detect(night.uv, rate_hz=night.rate_hz, settings=settings)))
    changes = Hypnogram(folder / "segment_stages.csv", nrem=(2,)).changes()
    spans_s = np.array([time_s for time_s, _ in changes]).reshape(-1, 2)
    return float(60 * np.diff(np.searchsorted(times_s, spans_s)).sum() / np.diff(spans_s).sum())


if __name__ == "__main__":
    if len(sys.argv) < 3:
        sys.exit(__doc__)
    chosen = parse_assignments(sys.argv[3:])
    print("{} of {} K-complexes found".format(*k_complexes_found(Path(sys.argv[1]), chosen)))
    print(f"{per_minute_of_n2(Path(sys.argv[2]), chosen):.1f} downstates a minute in N2")
