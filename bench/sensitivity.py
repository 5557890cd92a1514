"""Plot what `spindle.sensitivity` trades. Needs the `bench` group.

python -m bench.sensitivity DREAMS_FOLDER docs/pictures/sensitivity.png
"""

import sys
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from bench.fit_spindles import score_all
from bench.recordings import dreams

SENSITIVITIES = np.arange(-2.5, 3.1, 0.5)
LINES = {"precision": ("#0072B2", "s"), "recall": ("#E69F00", "^"), "f1": ("#000000", "o")}


def main(folder: Path, picture: Path) -> None:
    recordings = dreams(folder)
    results = [score_all(recordings, {"spindle.sensitivity": s})[0] for s in SENSITIVITIES]
    figure = Figure(figsize=(9, 3.6), layout="constrained")
    accuracy, delay = figure.subplots(1, 2, sharex=True)
    for name, (colour, marker) in LINES.items():
        values = [getattr(result, name) for result in results]
        accuracy.plot(
            SENSITIVITIES, values, color=colour, marker=marker, label=name.replace("f1", "F1")
        )
    delays_ms = [1000 * (result.median_delay_s or 0) for result in results]
    delay.plot(SENSITIVITIES, delays_ms, color="black", marker="o")
    accuracy.set(ylabel="Triggers against the scorers' marks", ylim=(0, 1))
    accuracy.legend(frameon=False, loc="lower left", ncols=3, columnspacing=0.8, handlelength=1.5)
    delay.set(ylabel="Median delay from the mark's start (ms)")
    for axes in (accuracy, delay):
        axes.set_xlabel("spindle.sensitivity (the default is 0)")
        axes.grid(color="0.9")
        axes.spines[["top", "right"]].set_visible(False)
    figure.savefig(picture, dpi=110)
    for sensitivity, result, delay_ms in zip(SENSITIVITIES, results, delays_ms, strict=True):
        print(f"{sensitivity:+.1f}: F1 {result.f1:.2f} at {delay_ms:.0f} ms")


if __name__ == "__main__":
    if len(sys.argv) != 3:
        sys.exit(__doc__)
    main(Path(sys.argv[1]), Path(sys.argv[2]))
