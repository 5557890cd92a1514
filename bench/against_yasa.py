"""Spindles beside YASA's, on the DREAMS Sleep Spindles database. Needs the `bench` group.

    python -m bench.against_yasa DREAMS_FOLDER

The folder holds excerpt<N>.txt, Visual_scoring<K>_excerpt<N>.txt and, if you have them, hypnograms.
Both detectors run with their defaults, and neither sees a mark or a hypnogram. YASA works offline,
so it has no triggers.
"""

import sys
from pathlib import Path

import yasa

from bench.recordings import Recording, dreams, pooled, score_spans, score_spindles
from rtspindle.analysis.score import Agreement


def score_yasa(recording: Recording) -> Agreement:
    found = yasa.spindles_detect(recording.uv, recording.rate_hz, verbose="error")
    return score_spans(recording, [] if found is None else found.summary()[["Start", "End"]].values)


def main(folder: Path) -> None:
    rows = {each.name: (*score_spindles(each, {}), score_yasa(each)) for each in dreams(folder)}
    by_trigger, by_overlap, theirs = (pooled(column) for column in zip(*rows.values(), strict=True))
    rows["pooled"] = by_trigger, by_overlap, theirs
    print(f"{'marks':>18}  trigger F1  delay, ms  interval F1   YASA {yasa.__version__}")
    for name, (by_trigger, by_overlap, theirs) in rows.items():
        delay_ms = 1000 * (by_trigger.median_delay_s or float("nan"))
        f1s = f"{by_overlap.f1 or 0:>13.3f}{theirs.f1 or 0:>13.3f}"
        print(f"{name:<12}{by_trigger.marked:>6}{by_trigger.f1 or 0:>12.3f}{delay_ms:>11.0f}{f1s}")


if __name__ == "__main__":
    if len(sys.argv) != 2:
        sys.exit(__doc__)
    main(Path(sys.argv[1]))
