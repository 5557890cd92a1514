"""The engine's time for a block, beside streaming scipy and ezmsg-sigproc. Needs the `bench` group.

    python -m bench.engine_speed [SECONDS_A_PASS]

The engine does everything: notch, health, gate, baselines and three detectors. scipy does less:
one band-pass and one smoothed envelope for each of the three bands. ezmsg-sigproc does only the
three band-passes, on messages that are made beforehand. They take turns on the same simulated
sleep, and the fastest of several passes counts for each.
"""

import sys
import time
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from ezmsg.sigproc.butterworthfilter import ButterworthFilterSettings, ButterworthFilterTransformer
from ezmsg.util.messages.axisarray import AxisArray

from bench.shared import Block, at_least, bands_hz, sleep, streaming_scipy
from rtspindle import Engine, load_config

SHAPES = ((3, 1000, 10), (32, 1000, 1), (64, 1000, 10), (256, 2000, 8))  # channels, Hz, samples
LEAD_IN_S = 30
PASSES = 5
OVER_SCIPY, OVER_EZMSG = 12, 5


def ezmsg_filters() -> Callable[[Any], object]:
    filters = [
        ButterworthFilterTransformer(
            ButterworthFilterSettings(order=2, cuton=low, cutoff=high, coef_type="sos")
        )
        for low, high in bands_hz()
    ]
    return lambda message: [each(message) for each in filters]


def as_messages(blocks: Sequence[Block], rate_hz: float, first: int) -> list[Any]:
    offsets_s = (first + len(blocks[0]) * np.arange(len(blocks))) / rate_hz
    return [
        AxisArray(
            block,
            ["time", "ch"],
            {"time": AxisArray.TimeAxis(rate_hz, float(offset_s))},
            stream_dim="time",
        )
        for block, offset_s in zip(blocks, offsets_s, strict=True)
    ]


def seconds_per_block(process: Callable[[Any], object], blocks: Sequence[Any]) -> float:
    start_s = time.perf_counter()
    for each in blocks:
        process(each)
    return (time.perf_counter() - start_s) / len(blocks)


def race(channels: int, rate_hz: int, block: int, pass_s: int) -> list[float]:
    """The seconds for a block of the engine, of scipy and of ezmsg-sigproc."""
    night = sleep(LEAD_IN_S + pass_s * PASSES, rate_hz)
    samples = np.ascontiguousarray(night[:, np.arange(channels) % night.shape[1]])
    engine = Engine(load_config(), rate_hz, [f"E{index}" for index in range(channels)])
    engine.process(samples[: LEAD_IN_S * rate_hz])
    scipy, ezmsg, passes = streaming_scipy(rate_hz, channels), ezmsg_filters(), []
    for first in range(LEAD_IN_S * rate_hz, len(samples), pass_s * rate_hz):
        blocks = [samples[at : at + block] for at in range(first, first + pass_s * rate_hz, block)]
        turns = (
            (engine.process, blocks),
            (scipy, blocks),
            (ezmsg, as_messages(blocks, rate_hz, first)),
        )
        passes.append([seconds_per_block(*turn) for turn in turns])
    return [min(column) for column in zip(*passes, strict=True)]


def main(pass_s: int) -> None:
    times = "".join(f"{name + ', µs':>12}" for name in ("engine", "scipy", "ezmsg"))
    print(f"{'channels × Hz × block':<22}{times}  {'scipy / engine':<30}ezmsg / engine")
    for channels, rate_hz, block in SHAPES:
        ours, scipy, ezmsg = seconds = race(channels, rate_hz, block, pass_s)
        name = f"{channels} × {rate_hz} × {block}"
        times = "".join(f"{1e6 * each:>12.1f}" for each in seconds)
        verdicts = f"{at_least(scipy / ours, OVER_SCIPY):<30}{at_least(ezmsg / ours, OVER_EZMSG)}"
        print(f"{name:<22}{times}  {verdicts}", flush=True)


if __name__ == "__main__":
    main(int(sys.argv[1]) if len(sys.argv) > 1 else 2)
