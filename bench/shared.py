"""What the benchmarks of speed share: the signal, the rival's work, and the verdict."""

import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
from numpy.typing import NDArray
from scipy import signal

from rtspindle import load_config, simulate
from rtspindle.benchmark.trial import LEAD_IN_S, TAIL_S, Excerpt, cut_excerpt, widen
from rtspindle.offline.detect import prepare
from rtspindle.streams.lsl import CONFINED

Block = NDArray[np.float32]

_SIMULATED_CHANNELS = 16


def sleep(seconds: float, rate_hz: float) -> Block:
    """Sixteen channels of simulated NREM, at the scalp's amplitude."""
    night = simulate("clinical-seeg", seconds, stages=[("nrem", seconds)], rate_hz=rate_hz)
    return np.ascontiguousarray(night.samples[:, :_SIMULATED_CHANNELS] / 4, np.float32)


def live_excerpt(channels: int, rate_hz: float, block: int, seconds: float) -> Excerpt:
    samples = sleep(LEAD_IN_S + seconds + TAIL_S, rate_hz)[:, :channels]
    job = prepare(samples, "scalp-eeg", rate_hz=rate_hz, settings={"gate.stable_s": 1})
    return widen(cut_excerpt(job.signal, job.engine.config, seconds, block=block), channels)


def bands_hz() -> list[tuple[float, float]]:
    return [detector.band_hz for detector in load_config().detectors.values()]


def streaming_scipy(rate_hz: float, channels: int) -> Callable[[Block], object]:
    """One band-pass and one smoothed envelope for each of the three bands."""
    filters = [signal.butter(2, band, "bandpass", fs=rate_hz, output="sos") for band in bands_hz()]
    smoother = signal.butter(1, 3, fs=rate_hz, output="sos")
    states = [[np.zeros((len(sos), 2, channels)) for sos in (band, smoother)] for band in filters]

    def process(block: Block) -> None:
        for band, state in zip(filters, states, strict=True):
            filtered, state[0] = signal.sosfilt(band, block, axis=0, zi=state[0])
            _, state[1] = signal.sosfilt(smoother, np.abs(filtered), axis=0, zi=state[1])

    return process


@contextmanager
def confined_lsl() -> Iterator[None]:
    """Keep every liblsl that is loaded from now on, here or in a child, to this machine.

    A peer's own liblsl heeds only LSLAPICFG. One that the user has set is left as it is.
    """
    if named := os.environ.get("LSLAPICFG"):
        if not Path(named).is_file():
            raise SystemExit(f"LSLAPICFG names {named}, which is not there. Correct or unset it.")
        yield
        return
    with TemporaryDirectory() as folder:
        path = Path(folder, "lsl_api.cfg")
        path.write_text(f"{CONFINED}[lab]\nKnownPeers = {{127.0.0.1}}\n[log]\nlevel = -3\n")
        os.environ["LSLAPICFG"] = str(path)
        try:
            yield
        finally:
            del os.environ["LSLAPICFG"]


def at_least(ratio: float, target: float) -> str:
    return f"{ratio:.1f} (at least {target:g}: {'met' if ratio >= target else 'MISSED'})"


def at_most(ratio: float | None, target: float) -> str:
    if ratio is None:
        return "too few to tell"
    return f"{ratio:.2f} (at most {target:g}: {'met' if ratio <= target else 'MISSED'})"
