"""Choose the human gate's threshold, and check it on unseen recordings.

    python -m bench.fit_gate DREAMS_FOLDER DYNAMO_FOLDER

The threshold is the one at which the gate is open in NREM as often as it is closed in wake and REM.
The bands, their weights and the time constants are round numbers, and are not refitted.
"""

import sys
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from bench.recordings import dreams, dynamo, score_gate

THRESHOLDS = np.arange(0.9, 1.45, 0.025).round(3)


def best(seconds: NDArray[np.int64]) -> int:
    """`seconds` is by recording and threshold, then as `score_gate` gives them."""
    total = seconds.sum(axis=0)
    return int(np.argmax((total[..., 0] / total[..., 1]).min(axis=1)))


def show(name: str, seconds: NDArray[np.int64]) -> None:
    opened, closed = seconds[:, 0] / seconds[:, 1]
    print(f"{name:<28} open in N2 and N3 {opened:.3f}, closed in wake and REM {closed:.3f}")


def main(dreams_folder: Path, dynamo_folder: Path) -> None:
    recordings = [*dreams(dreams_folder), dynamo(dynamo_folder)]
    seconds = np.array(
        [[score_gate(each, {"gate.open_above": at}) for at in THRESHOLDS] for each in recordings]
    )
    show(f"fitted on all ({THRESHOLDS[best(seconds)]})", seconds[:, best(seconds)].sum(axis=0))
    show("as shipped", np.sum([score_gate(each, {}) for each in recordings], axis=0))
    unseen = [seconds[out, best(np.delete(seconds, out, axis=0))] for out in range(len(recordings))]
    for recording, result in zip(recordings, unseen, strict=True):
        show(f"{recording.name} left out", result)
    show("each left out, pooled", np.sum(unseen, axis=0))


if __name__ == "__main__":
    if len(sys.argv) != 3:
        sys.exit(__doc__)
    main(Path(sys.argv[1]), Path(sys.argv[2]))
