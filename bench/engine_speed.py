"""The engine's time for a block, beside streaming scipy.

    python -m bench.engine_speed

The engine does everything: notch, health, gate, baselines and three detectors. scipy does less:
one band-pass and one smoothed envelope for each of the three bands. The two take turns on the same
simulated sleep, and the fastest of several passes counts for each.
"""

import time
from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray
from scipy import signal

from rtspindle import Engine, load_config, simulate

Block = NDArray[np.float32]

SHAPES = ((32, 1000, 1), (3, 1000, 10), (64, 1000, 10), (256, 2000, 8))  # channels, Hz, samples
LEAD_IN_S = 30
PASS_S = 4
PASSES = 5


def streaming_scipy(rate_hz: float, channels: int) -> Callable[[Block], object]:
    bands = [detector.band_hz for detector in load_config().detectors.values()]
    filters = [signal.butter(2, band, "bandpass", fs=rate_hz, output="sos") for band in bands]
    smoother = signal.butter(1, 3, fs=rate_hz, output="sos")
    states = [[np.zeros((len(sos), 2, channels)) for sos in (band, smoother)] for band in filters]

    def process(block: Block) -> None:
        for band, state in zip(filters, states, strict=True):
            filtered, state[0] = signal.sosfilt(band, block, axis=0, zi=state[0])
            _, state[1] = signal.sosfilt(smoother, np.abs(filtered), axis=0, zi=state[1])

    return process


def seconds_per_block(process: Callable[[Block], object], samples: Block, block: int) -> float:
    blocks = [samples[start : start + block] for start in range(0, len(samples), block)]
    start_s = time.perf_counter()
    for each in blocks:
        process(each)
    return (time.perf_counter() - start_s) / len(blocks)


def main() -> None:
    print(f"{'channels × Hz × block':<24}{'engine, µs':>12}{'scipy, µs':>12}{'ratio':>8}")
    for channels, rate_hz, block in SHAPES:
        seconds = LEAD_IN_S + PASS_S * PASSES
        night = simulate("clinical-seeg", seconds, stages=[("nrem", seconds)], rate_hz=rate_hz)
        samples = np.ascontiguousarray(night.samples[:, np.arange(channels) % 16] / 4, np.float32)
        engine = Engine(load_config(), rate_hz, [f"E{index}" for index in range(channels)])
        engine.process(samples[: LEAD_IN_S * rate_hz])
        rivals = engine.process, streaming_scipy(rate_hz, channels)
        passes = np.split(samples[LEAD_IN_S * rate_hz :], PASSES)
        ours, theirs = np.min(
            [[seconds_per_block(r, each, block) for r in rivals] for each in passes], axis=0
        )
        name = f"{channels} × {rate_hz} × {block}"
        print(f"{name:<24}{1e6 * ours:>12.1f}{1e6 * theirs:>12.1f}{theirs / ours:>8.1f}")


if __name__ == "__main__":
    main()
