"""2,048 channels at 2 kHz, live and recorded, with the backlog in each second.

    python -m bench.many_channels [SECONDS] [CHANNELS]

The backlog is the longest that a block waited in that second, from when it was due until the
subscriber heard that it was dealt with. It grows if the median over the last third of the seconds
is more than one block above that over the first third, or if any block was never dealt with.
"""

import statistics
import sys
from dataclasses import replace

from bench.shared import confined_lsl, live_excerpt
from rtspindle.benchmark import relays
from rtspindle.benchmark.figures import time_pass
from rtspindle.benchmark.processes import run_pass
from rtspindle.engine import compile_engine

RATE_HZ, BLOCK = 2000, 20
GRACE_S = 3


def main(seconds: int = 20, channels: int = 2048) -> None:
    compile_engine()
    excerpt = live_excerpt(channels, RATE_HZ, BLOCK, seconds)
    excerpt = replace(excerpt, trial=replace(excerpt.trial, grace_s=GRACE_S))
    with confined_lsl():
        figures = time_pass(run_pass(excerpt, relays.service), excerpt.trial).figures
    backlog_ms = [1000 * each for each in figures["backlog_s"]]
    print(f"{channels} channels at {RATE_HZ} Hz, in blocks of {BLOCK}")
    print("backlog in each second, ms:", *(f"{each:.1f}" for each in backlog_ms))
    print("{cpu_share:.1%} of a core, {memory_mb:.0f} MB".format_map(figures))
    print(f"{figures['within_budget']['probes']['share']:.1%} of the blocks within budget")
    if figures["probes_lost"]:
        print(f"{figures['probes_lost']} blocks were never dealt with (no growth: MISSED)")
        return
    third = max(len(backlog_ms) // 3, 1)
    first, last = statistics.median(backlog_ms[:third]), statistics.median(backlog_ms[-third:])
    verdict = "met" if last - first <= 1000 * BLOCK / RATE_HZ else "MISSED"
    thirds = f"{last:.1f} / {first:.1f} ms = {last / first:.2f}"
    print(f"last third / first: {thirds} (no growth: {verdict})")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:3]))
