"""A recording's channels as a run saw them, one at a time."""

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray
from scipy.signal import resample_poly

from rtspindle.analysis.reference.channel import Floats
from rtspindle.analysis.reference.filters import both_ways
from rtspindle.analysis.trace import Stretches, Trace, Track, mask_of
from rtspindle.config import Config
from rtspindle.dsp.design import notches
from rtspindle.engine.montage import resolve_montage
from rtspindle.messages import Gap
from rtspindle.offline.signal import Signal
from rtspindle.runs.run import Run

if TYPE_CHECKING:
    import pandas as pd

_BATCH_VALUES = 1 << 20
_LEAST_RATE_HZ = 250  # to decimate to; high gamma must survive


class Traces:
    """Made by `open_traces`."""

    def __init__(self, signal: Signal, config: Config, run: Run, scratch: Path) -> None:
        self.rate_hz, self._notches = signal.rate_hz, _notches(config, signal.rate_hz)
        self._flagged = {name: spans_of(rows) for name, rows in run.flags.groupby("channel")}
        self._nrem = spans_of(run.states[run.states["trial_type"] == "nrem"])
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
        self._reference = scratch / "reference" if montage.reference else None
        if self._reference:
            with self._reference.open("wb") as file:
                for start in range(0, self.samples, _BATCH_VALUES):
                    stop = min(start + _BATCH_VALUES, self.samples)
                    file.write(self._mean_of(montage.reference, start, stop).astype("f4").tobytes())

    def load(self, name: str, *, with_depth: bool = False) -> Stretches:
        return Stretches(partial(self._trace, name, with_depth), self.samples, self.rate_hz)

    @property
    def mean_rate_hz(self) -> float:
        return self.rate_hz / self._step

    def load_mean(self, names: Sequence[str]) -> Track:
        """The mean of some channels, at a rate that is no higher than figures need."""
        return Stretches(partial(self._mean, names), self.samples, self.rate_hz, self._step)

    def is_pair(self, name: str) -> bool:
        return bool(self._derivations[name].minus)

    @property
    def _step(self) -> int:
        return max(1, int(self.rate_hz // _LEAST_RATE_HZ))

    def _trace(
        self, name: str, with_depth: bool, start: int, stop: int, margins: tuple[int, int]
    ) -> Trace:
        derivation, depth_uv = self._derivations[name], None
        terms = derivation.weights or [(derivation.plus, 1.0)]
        uv = np.zeros(stop - start)
        for label, weight in terms:
            uv += weight * _read(self._paths[label], start, stop)
        if derivation.minus:
            minus_uv = _read(self._paths[derivation.minus], start, stop)
            uv -= minus_uv
            depth_uv = self._prepared(minus_uv) if with_depth else None
        elif self._reference and not derivation.weights:
            uv -= _read(self._reference, start, stop)
        flagged_s = self._flagged.get(name, np.empty((0, 2)))
        flagged = mask_of(flagged_s * self.rate_hz - start, len(uv))
        nrem = mask_of(self._nrem * self.rate_hz - start, len(uv))
        sound = np.isfinite(uv) & ~flagged
        uv = self._prepared(uv)
        return Trace(uv, self.rate_hz, sound, sound & nrem, depth_uv, start, margins)

    def _mean(self, names: Sequence[str], start: int, stop: int, margins: tuple[int, int]) -> Trace:
        first, step = self._trace(names[0], False, start, stop, margins), self._step
        uv, sound, nrem = first.uv, first.sound, first.nrem
        for other in (self._trace(name, False, start, stop, margins) for name in names[1:]):
            uv, sound, nrem = uv + other.uv, sound & other.sound, nrem & other.nrem
        uv = np.asarray(resample_poly((uv - uv.mean()) / len(names), 1, step, padtype="edge"))
        margins = margins[0] // step, math.ceil(margins[1] / step)
        return Trace(
            uv, self.mean_rate_hz, sound[::step], nrem[::step], None, start // step, margins
        )

    def _mean_of(self, labels: tuple[str, ...], start: int, stop: int) -> Floats:
        """As in the engine, it is spoiled only where half of them or more are missing."""
        total, missing = np.zeros(stop - start), np.zeros(stop - start, np.int16)
        for label in labels:
            uv = _read(self._paths[label], start, stop)
            missing += np.isnan(uv)
            total += _bridged(uv)
        return np.where(2 * missing < len(labels), total / len(labels), np.nan)

    def _prepared(self, uv: Floats) -> Floats:
        uv = _bridged(uv)
        return both_ways(self._notches, uv, self.rate_hz) if len(self._notches) else uv


@contextmanager
def open_traces(signal: Signal, config: Config, run: Run) -> Iterator[Traces]:
    """Read the signal once, into a temporary file for each label. Memory never holds them all."""
    with TemporaryDirectory() as scratch:
        yield Traces(signal, config, run, Path(scratch))


def spans_of(rows: "pd.DataFrame") -> Floats:
    """The onsets and ends of a table's rows, shaped (rows, 2)."""
    return np.asarray(rows[["onset", "duration"]].to_numpy(float).cumsum(axis=1))


def _notches(config: Config, rate_hz: float) -> Floats:
    width_hz = config.mains.width_hz
    held_hz = (hz for hz in config.mains.frequencies_hz if hz + width_hz < rate_hz / 2)
    return notches(held_hz, width_hz, rate_hz)


def _read(path: Path, start: int, stop: int) -> Floats:
    uv = np.fromfile(path, np.float32, stop - start, offset=4 * start).astype(np.float64)
    uv[np.isinf(uv)] = np.nan
    return uv


def _batches(signal: Signal) -> Iterator[NDArray[np.float32]]:
    """The samples in large blocks, however finely the file is cut."""
    held, values = [], 0
    for block in _blocks(signal):
        held.append(block)
        values += block.size
        if values >= _BATCH_VALUES:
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
