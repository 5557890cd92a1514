"""A recording's channels as a run saw them, whole, and one at a time."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray
from scipy.signal import iirnotch, resample_poly, tf2sos

from rtspindle.analysis.reference.channel import Floats, Mask
from rtspindle.analysis.reference.filters import both_ways
from rtspindle.config import Config
from rtspindle.engine.montage import resolve_montage
from rtspindle.messages import Gap
from rtspindle.offline.signal import Signal
from rtspindle.runs.run import Run

if TYPE_CHECKING:
    import pandas as pd

_BATCH_VALUES = 1 << 22
_LEAST_RATE_HZ = 250  # to decimate to; high gamma must survive


@dataclass(frozen=True)
class Trace:
    """One channel from the run's first sample on, gaps included."""

    uv: Floats
    """Through the montage and the mains notch. Missing samples are bridged by straight lines."""
    rate_hz: float
    sound: Mask
    """Where it was neither missing nor flagged."""
    nrem: Mask
    """Where it was sound, and the gate was open."""

    def samples_at(self, times_s: Floats) -> NDArray[np.intp]:
        return np.clip(np.rint(times_s * self.rate_hz), 0, len(self.uv) - 1).astype(np.intp)


class Traces:
    """Made by `open_traces`."""

    def __init__(self, signal: Signal, config: Config, run: Run, scratch: Path) -> None:
        self.rate_hz, self._mains, self._run = signal.rate_hz, config.mains, run
        montage = resolve_montage(config.montage, signal.labels, signal.name)
        self._derivations = {each.name: each for each in montage.brain}
        self._paths = {label: scratch / str(index) for index, label in enumerate(signal.labels)}
        self.channels = tuple(self._derivations)
        self.samples = 0
        for batch in _batches(signal):
            self.samples += len(batch)
            for path, column in zip(self._paths.values(), batch.T, strict=True):
                with path.open("ab") as file:
                    file.write(column.tobytes())
        self._reference = self._mean_of(montage.reference) if montage.reference else None

    def load(self, name: str) -> Trace:
        derivation = self._derivations[name]
        uv = self._column(derivation.plus)
        if derivation.weights:
            uv[:] = 0
            for label, weight in derivation.weights:
                uv += weight * self._column(label)
        elif derivation.minus:
            uv -= self._column(derivation.minus)
        elif self._reference is not None:
            uv -= self._reference
        flags, states = self._run.flags, self._run.states
        sound = np.isfinite(uv) & ~self._mask(flags[flags["channel"] == name])
        nrem = sound & self._mask(states[states["trial_type"] == "nrem"])
        return Trace(self._prepared(uv), self.rate_hz, sound, nrem)

    def load_mean(self, names: Sequence[str]) -> Trace:
        """The mean of some channels, at a rate that is no higher than figures need."""
        first = self.load(names[0])
        uv, sound, nrem = first.uv, first.sound, first.nrem
        for other in map(self.load, names[1:]):
            uv, sound, nrem = uv + other.uv, sound & other.sound, nrem & other.nrem
        step = max(1, int(self.rate_hz // _LEAST_RATE_HZ))
        uv = resample_poly((uv - uv.mean()) / len(names), 1, step, padtype="edge")
        return Trace(np.asarray(uv, float), self.rate_hz / step, sound[::step], nrem[::step])

    def subtracted(self, name: str) -> Floats | None:
        """A bipolar pair's second contact, or None if the channel is no pair."""
        minus = self._derivations[name].minus
        return self._prepared(self._column(minus)) if minus else None

    def _column(self, label: str) -> Floats:
        uv = np.fromfile(self._paths[label], np.float32).astype(np.float64)
        uv[np.isinf(uv)] = np.nan
        return uv

    def _mean_of(self, labels: tuple[str, ...]) -> Floats:
        """As in the engine, it is spoiled only where half of them or more are missing."""
        total, missing = np.zeros(self.samples), np.zeros(self.samples, np.int16)
        for label in labels:
            uv = self._column(label)
            missing += np.isnan(uv)
            total += _bridged(uv)
        return np.where(2 * missing < len(labels), total / len(labels), np.nan)

    def _prepared(self, uv: Floats) -> Floats:
        uv = _bridged(uv)
        for hz in self._mains.frequencies_hz:
            if hz + self._mains.width_hz < self.rate_hz / 2:
                notch = tf2sos(*iirnotch(hz, hz / self._mains.width_hz, self.rate_hz))
                uv = both_ways(notch, uv, self.rate_hz)
        return uv

    def _mask(self, rows: "pd.DataFrame") -> Mask:
        mask = np.zeros(self.samples, bool)
        for onset_s, end_s in spans_of(rows):
            mask[round(onset_s * self.rate_hz) : round(end_s * self.rate_hz)] = True
        return mask


@contextmanager
def open_traces(signal: Signal, config: Config, run: Run) -> Iterator[Traces]:
    """Read the signal once, into a temporary file for each label. Memory never holds them all."""
    with TemporaryDirectory() as scratch:
        yield Traces(signal, config, run, Path(scratch))


def spans_of(rows: "pd.DataFrame") -> Floats:
    """The onsets and ends of a table's rows, shaped (rows, 2)."""
    return np.asarray(rows[["onset", "duration"]].to_numpy(float).cumsum(axis=1))


def _batches(signal: Signal) -> Iterator[NDArray[np.float32]]:
    """The samples in large blocks, however finely the file is cut."""
    held, values = [], 0
    for block in _blocks(signal):
        held.append(block)
        if (values := values + block.size) >= _BATCH_VALUES:
            yield np.concatenate(held)
            held, values = [], 0
    if held:
        yield np.concatenate(held)


def _blocks(signal: Signal) -> Iterator[NDArray[np.float32]]:
    """With NaN in the gaps. As in the engine, no gap leads or trails."""
    width, missing, started = len(signal.labels), 0, False
    step = _BATCH_VALUES // width
    for piece in signal.pieces():
        if isinstance(piece, Gap) and started:
            missing += piece.samples
        elif isinstance(piece, np.ndarray):
            for done in range(0, missing, step):
                yield np.full((min(step, missing - done), width), np.nan, np.float32)
            missing, started = 0, True
            yield piece


def _bridged(uv: Floats) -> Floats:
    missing = np.isnan(uv)
    if missing.all():
        return np.zeros_like(uv)
    if missing.any():
        uv[missing] = np.interp(np.flatnonzero(missing), np.flatnonzero(~missing), uv[~missing])
    return uv
