"""Bring a channel to another's rate, using no sample later than the one that is produced."""

import math
from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from rtspindle.files.recording import Piece
from rtspindle.messages import Gap

_PHASES = 256
_HALF_WIDTH = 6  # in samples of the slower rate; also the delay
_PASSBAND = 0.9  # of the slower rate's Nyquist frequency


class Resampler:
    """One channel's pieces, through a windowed sinc. Each output depends only on its own index."""

    def __init__(self, pieces: Iterator[Piece], from_hz: float, to_hz: float) -> None:
        self._pieces, self._ratio = pieces, from_hz / to_hz
        self._weights = _weights(max(self._ratio, 1))
        self._values, self._indices = np.empty(0), np.empty(0, np.int64)
        self._position = 0  # of the next input, gaps included

    def take(self, start: int, count: int) -> NDArray[np.float64]:
        """Outputs from index `start`, gaps included. Calls must go forward."""
        places = np.arange(start, start + count) * self._ratio
        latest = np.floor(places).astype(np.int64)
        self._read_through(int(latest[-1]))
        if not len(self._values):
            return np.full(count, np.nan)
        rows = np.searchsorted(self._indices, latest, "right") - 1
        phases = ((places - latest) * _PHASES).astype(np.intp)
        newest = self._values[np.maximum(rows, 0)]
        result = newest.copy()  # filtered as differences, so that a flat stretch stays flat
        with np.errstate(invalid="ignore", over="ignore"):
            for age, weights in enumerate(self._weights):
                result += weights[phases] * (self._values[np.maximum(rows - age, 0)] - newest)
        spent = max(int(rows[-1]) - len(self._weights), 0)
        self._values, self._indices = self._values[spent:], self._indices[spent:]
        return np.asarray(result)

    def _read_through(self, index: int) -> None:
        values, indices = [self._values], [self._indices]
        while self._position <= index and (piece := next(self._pieces, None)) is not None:
            if isinstance(piece, Gap):
                self._position += piece.samples
            elif isinstance(piece, np.ndarray):
                values.append(piece[:, 0])
                indices.append(np.arange(self._position, self._position + len(piece)))
                self._position += len(piece)
        if len(values) > 1:
            self._values, self._indices = np.concatenate(values), np.concatenate(indices)


def _weights(stretch: float) -> NDArray[np.float64]:
    """Shaped (taps, phases). `stretch` is the number of inputs in a sample of the slower rate."""
    half = _HALF_WIDTH * stretch
    ages = np.add.outer(np.arange(math.ceil(2 * half)), np.arange(_PHASES) / _PHASES) - half
    window = np.cos(np.pi / 2 * np.clip(ages / half, -1, 1)) ** 2
    weights = np.sinc(_PASSBAND * ages / stretch) * window
    return np.asarray(weights / weights.sum(axis=0))
