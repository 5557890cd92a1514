"""The scored sleepers that the gate and the stages are judged on, and other amplifiers for them."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Literal

import edfio
import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy import io, signal

from bench.recordings import dreams, dynamo
from rtspindle import Hypnogram

_CLINIC_RATE_HZ, _CLINIC_UV_PER_UNIT, _EPOCH_S = 128, 100, 30
_CLINIC_TABLES = {"wake": (0,), "mix": (1, 2, 3), "deep": (4, 5)}


@dataclass(frozen=True)
class Sleeper:
    name: str
    eeg_uv: NDArray[np.float64]
    rate_hz: int
    stages: NDArray[np.str_]
    """By second, in the words of stages.tsv. N1 is unknown."""
    profile: str = "scalp-eeg"
    emg_uv: NDArray[np.float64] | None = None

    @property
    def columns(self) -> dict[str, NDArray[np.float64]]:
        return {"EEG": self.eeg_uv} | ({} if self.emg_uv is None else {"EMG": self.emg_uv})


Amplifier = Callable[[Sleeper], Sleeper]


def volunteers(data: Path) -> list[Sleeper]:
    """DREAMS's excerpts, and the example night of pyDYNAM-O."""
    sleepers = []
    for each in [*dreams(data / "dreams"), dynamo(data / "dynamo")]:
        if each.name == "dynamo":
            path, epoch_s = data / "dynamo" / "segment_stages.csv", None
            names = {"1": "n3", "2": "n2", "4": "rem", "5": "wake"}
        else:
            path, epoch_s = data / "dreams" / f"Hypnogram_{each.name}.txt", 5
            names = {"0": "n3", "1": "n3", "2": "n2", "4": "rem", "5": "wake"}
        stages = np.full(len(each.nrem), "unknown")
        for onset_s, _, code in Hypnogram(path, epoch_s, nrem=2).read().stages:
            stages[round(onset_s) :] = names.get(code, "unknown")
        sleepers.append(Sleeper(each.name, each.uv, each.rate_hz, stages))
    return sleepers


def patients(data: Path) -> list[Sleeper]:
    """The St Vincent's nights, from tables of epochs by stage. A missing epoch is NaN."""
    sleepers = []
    for path in sorted((data / "clinic").glob("ucddb*_stage.txt")):
        number, codes = path.name[5:8], np.loadtxt(path).astype(int)
        epochs = np.full((len(codes), _EPOCH_S * _CLINIC_RATE_HZ), np.nan)
        for name, members in _CLINIC_TABLES.items():
            table = path.with_name(f"ucd{number}_stage{name}.mat")
            if table.exists():
                (values,) = (v for key, v in io.loadmat(table).items() if not key.startswith("_"))
                epochs[np.isin(codes, members)] = _CLINIC_UV_PER_UNIT * values
        names = {0: "wake", 1: "rem", 3: "n2", 4: "n3", 5: "n3"}
        stages = np.array([names.get(code, "unknown") for code in codes], "U7")
        is_missing = np.isnan(epochs[:, 0])
        stages[is_missing | np.r_[False, is_missing[:-1]]] = "unknown"  # the gate must settle
        sleepers.append(
            Sleeper(f"patient {number}", epochs.ravel(), _CLINIC_RATE_HZ, stages.repeat(_EPOCH_S))
        )
    return sleepers


def rodents(data: Path) -> list[Sleeper]:
    sleepers = []
    for name, stage in (("mouse-asleep", "unknown"), ("mouse-awake", "wake"), ("rat-rem", "rem")):
        eeg, *others = edfio.read_edf(data / "rodent" / f"{name}.edf").signals
        rate_hz = round(eeg.sampling_frequency)
        stages = np.full(len(eeg.data) // rate_hz, stage, "U7")
        if (table := data / "rodent" / f"{name}-stages.tsv").exists():
            for onset_s, duration_s, word in pd.read_csv(table, sep="\t").to_numpy():
                stages[onset_s : onset_s + duration_s] = word.lower()
        emg_uv = others[0].data if others else None
        sleepers.append(Sleeper(name, eeg.data, rate_hz, stages, "pinnacle-8202", emg_uv))
    return sleepers


def behind(kind: Literal["lowpass", "highpass"], hz: float) -> Amplifier:
    def amplify(sleeper: Sleeper) -> Sleeper:
        sos = signal.butter(2, hz, kind, fs=sleeper.rate_hz, output="sos")
        return replace(sleeper, eeg_uv=signal.sosfilt(sos, sleeper.eeg_uv))

    return amplify


def with_noise(sleeper: Sleeper) -> Sleeper:
    """6 µV RMS below 50 Hz."""
    noise = np.random.default_rng(0).normal(
        0, 6 * np.sqrt(sleeper.rate_hz / 100), len(sleeper.eeg_uv)
    )
    return replace(sleeper, eeg_uv=sleeper.eeg_uv + noise)


HUMAN_AMPLIFIERS: dict[str, Amplifier] = {
    "as recorded": lambda sleeper: sleeper,
    "30 Hz low-pass": behind("lowpass", 30),
    "20 Hz low-pass": behind("lowpass", 20),
    "1 Hz high-pass": behind("highpass", 1),
    "6 µV of noise": with_noise,
}
RODENT_AMPLIFIERS: dict[str, Amplifier] = {
    "as recorded": lambda sleeper: sleeper,
    "30 Hz low-pass": behind("lowpass", 30),
    "no EMG": lambda sleeper: replace(sleeper, emg_uv=None),
}
