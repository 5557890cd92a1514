"""`detect` on one channel and on two at 200 Hz, beside YASA. Needs the `bench` group.

    python -m bench.narrow_speed [HOURS] [ROUNDS]

Both get the same array of simulated NREM, in a process that has run each before, and return their
tables. YASA finds spindles and slow waves, with its defaults. They take turns, and the fastest
round counts for each.
"""

import sys
from functools import partial
from timeit import timeit

import numpy as np
import yasa

from bench.shared import Block, at_least, sleep
from rtspindle import detect

RATE_HZ, REPEATED_S = 200, 1200
OVER_YASA = {1: 2.5, 2: 4}  # by the number of channels


def ours(samples: Block) -> None:
    detect(samples, rate_hz=RATE_HZ)


def theirs(samples: Block) -> None:
    for find in (yasa.spindles_detect, yasa.sw_detect):
        if (found := find(samples.T, RATE_HZ, verbose="error")) is not None:
            found.summary()


def main(hours: float = 8, rounds: float = 3) -> None:
    seed = sleep(REPEATED_S, RATE_HZ)
    for work in (ours, theirs):
        work(seed[:, :1])
    for channels, target in OVER_YASA.items():
        night = np.resize(seed[:, :channels], (round(3600 * hours * RATE_HZ), channels))
        times_s = [
            [timeit(partial(work, night), "gc.enable()", number=1) for work in (ours, theirs)]
            for _ in range(round(rounds))
        ]
        ours_s, theirs_s = np.min(times_s, axis=0)
        verdict = at_least(theirs_s / ours_s, target)
        print(
            f"{channels} channel(s): YASA {theirs_s:.2f} s / rtspindle {ours_s:.2f} s = {verdict}"
        )


if __name__ == "__main__":
    main(*map(float, sys.argv[1:3]))
