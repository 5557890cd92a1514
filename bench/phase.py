"""At which phase stimuli land.

    python -m bench.phase DATA [KEY=VALUE ...]

DATA holds the folders `dreams` and `dynamo`. The truth is the analytic signal after a zero-phase
filter, and 0° is its positive peak. Slow waves are aimed at 40 ms ahead, and spindles 20 ms ahead.
"""

import sys
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import signal, stats

from bench.recordings import Recording, dreams, dynamo
from rtspindle import detect, simulate
from rtspindle.config.load import parse_assignments

Settings = Mapping[str, Any]


class Landings(NamedTuple):
    """The truth at the stimuli that count, and how many stimuli there were in all."""

    truth: NDArray[np.complex128]
    stimuli: int

    @property
    def mean_deg(self) -> float:
        return float(np.degrees(np.angle(np.mean(self.truth / np.abs(self.truth)))))

    @property
    def sd_deg(self) -> float:
        return float(np.degrees(stats.circstd(np.angle(self.truth))))

    def __str__(self) -> str:
        return (
            f"mean {self.mean_deg:+.1f}°, SD {self.sd_deg:.1f}°, median "
            f"{np.median(np.abs(self.truth)):.0f} µV, {len(self.truth)} of {self.stimuli} stimuli"
        )


def landings(
    uv: NDArray[Any], rate_hz: float, protocol: str, settings: Settings, counts: NDArray[np.float64]
) -> Landings:
    """`counts` are the stretches in which a stimulus does, shaped (n, 2)."""
    run = detect(uv, rate_hz=rate_hz, protocol=protocol, settings=settings)
    onsets_s = run.stimuli.query("status == 'active' and pulse == 1")["onset"].to_numpy()
    band_hz = run.info["config"]["protocol"]["band_hz"] or run.info["config"]["spindle"]["band_hz"]
    band = signal.butter(2, band_hz, "bandpass", fs=rate_hz, output="sos")
    truth, times_s = signal.hilbert(signal.sosfiltfilt(band, uv)), np.arange(len(uv)) / rate_hz
    inside = onsets_s[np.searchsorted(counts.ravel(), onsets_s) % 2 == 1]
    phases = np.interp(inside, times_s, np.unwrap(np.angle(truth)))
    return Landings(np.interp(inside, times_s, np.abs(truth)) * np.exp(1j * phases), len(onsets_s))


def pooled(parts: Iterable[Landings]) -> Landings:
    truths, stimuli = zip(*parts, strict=True)
    return Landings(np.concatenate(truths), sum(stimuli))


def slow_waves(night: Recording, settings: Settings) -> Landings:
    """In N2 and N3."""
    nrem_s = np.flatnonzero(np.diff(night.nrem, prepend=False, append=False)).astype(float)
    wanted = {"protocol.output_delay_s": 0.04, **settings}
    return landings(night.uv, night.rate_hz, "slow-wave-phase", wanted, nrem_s)


def spindles(
    uv: NDArray[Any], rate_hz: float, spans_s: NDArray[np.float64], settings: Settings
) -> Landings:
    wanted = {"protocol.output_delay_s": 0.02, "protocol.phase_deg": 0, **settings}
    return landings(uv, rate_hz, "spindle", wanted, spans_s)


def simulated_spindles(settings: Settings, seed: int = 1) -> Landings:
    """Every stimulus counts, inside a planted spindle or not."""
    night = simulate("scalp-eeg", 1800, seed=seed, channels=1)
    return spindles(night.samples[:, 0], night.rate_hz, np.array([0.0, 1800]), settings)


def in_upstate(nights: Iterable[Recording], protocol: str, settings: Settings) -> str:
    """How many of a protocol's pulses land where the 0.3-1.5 Hz wave is positive."""
    found: list[bool] = []
    for night in nights:
        wanted = {"protocol.output_delay_s": 0.02, **settings}
        run = detect(night.uv, rate_hz=night.rate_hz, protocol=protocol, settings=wanted)
        onsets_s = run.stimuli.query("status == 'active'")["onset"].to_numpy()
        band = signal.butter(2, (0.3, 1.5), "bandpass", fs=night.rate_hz, output="sos")
        slow_uv = signal.sosfiltfilt(band, night.uv)
        found += list(slow_uv.take((onsets_s * night.rate_hz).astype(int), mode="clip") > 0)
    return f"{np.mean(found):.0%} of {len(found)} pulses in an up-state"


def main(data: Path, settings: Settings) -> None:
    marked = dreams(data / "dreams")
    nights = [*marked, dynamo(data / "dynamo")]
    results = [slow_waves(night, settings) for night in nights]
    for night, result in zip(nights, results, strict=True):
        print(f"{night.name}: {result}, {60 * len(result.truth) / night.nrem.sum():.1f}/min")
    total, minutes = pooled(results), sum(night.nrem.sum() for night in nights) / 60
    print(f"slow waves, pooled: {total}, {len(total.truth) / minutes:.1f}/min")
    for protocol in ("spindle", "upstate-spindle"):
        print(f"{protocol}: {in_upstate(nights, protocol, settings)}")
    print("simulated spindles:", pooled(simulated_spindles(settings, seed) for seed in (1, 2, 3)))
    print(
        "marked spindles:", pooled(spindles(n.uv, n.rate_hz, n.spindles, settings) for n in marked)
    )


if __name__ == "__main__":
    if len(sys.argv) < 2:
        sys.exit(__doc__)
    main(Path(sys.argv[1]), parse_assignments(sys.argv[2:]))
