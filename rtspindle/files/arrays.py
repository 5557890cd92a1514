"""NumPy's .npy and MATLAB's .mat. Neither states a unit, and nothing in them is ever run."""

import math
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rtspindle.errors import UserError, listing
from rtspindle.files.recording import PIECE_VALUES, Piece, Recording
from rtspindle.sources.channels import ChannelInfo
from rtspindle.sources.header import MAX_STREAM_CHANNELS

_RATE_NAMES = {"fs", "sf", "sr", "srate", "sfreq", "fsample", "rate", "samplerate", "samplingrate"}
_LABEL_NAMES = {"label", "labels", "channels", "chnames", "channelnames"}
_TIME_NAMES = {"t", "time", "times", "timestamps"}
_SHORTEST_SIGNAL = 100


class _StoredArrays(Recording):
    """Arrays of (samples, channels), side by side."""

    def _keep(
        self, arrays: Sequence[NDArray[Any]], labels: Sequence[str], hz: float | None
    ) -> None:
        if len(labels) > MAX_STREAM_CHANNELS:
            raise UserError(f"{self.name} has more than {MAX_STREAM_CHANNELS} channels.")
        self._columns = [array[:, column] for array in arrays for column in range(array.shape[1])]
        self.channels = tuple(ChannelInfo(label, "", hz) for label in labels)

    def read(self, columns: Sequence[int], rate_hz: float) -> Iterator[Piece]:
        step, length = max(1, PIECE_VALUES // len(columns)), len(self._columns[0])
        for start in range(0, length, step):
            self.share_read = start / length
            yield self._rows(columns, slice(start, start + step))

    def _rows(self, columns: Sequence[int], rows: slice) -> NDArray[Any]:
        return np.column_stack([self._columns[column][rows] for column in columns])

    def _upright(self, array: NDArray[Any]) -> NDArray[Any]:
        if array.ndim == 1:
            return array[:, None]
        if array.shape[1] <= array.shape[0]:
            return array
        self.note_on(f"An array shaped {array.shape} is taken as (channels, samples).")
        return array.T


class NpyRecording(_StoredArrays):
    def __init__(self, path: Path) -> None:
        super().__init__(path, ())
        try:
            array = np.load(path, mmap_mode="r", allow_pickle=False)
        except Exception as error:  # a damaged header raises whatever its parser does
            raise UserError(
                f"{path} is damaged, or holds Python objects, which are never loaded ({error}). "
                "Save an array of numbers with numpy.save."
            ) from None
        if not _is_signal(array, 1):
            raise UserError(
                f"{path} holds {array.dtype}, shaped {array.shape}. "
                "It must be real numbers, shaped (samples,) or (samples, channels)."
            )
        self._path = path
        self._is_turned = array.ndim == 2 and array.shape[1] > array.shape[0]
        array = self._upright(array)
        self._keep([array], [""] * array.shape[1], None)

    def _rows(self, columns: Sequence[int], rows: slice) -> NDArray[Any]:
        """The file is mapped afresh, since a mapping keeps in memory all that it has read."""
        array = np.load(self._path, mmap_mode="r", allow_pickle=False)
        array = array.T if self._is_turned else array.reshape(len(array), -1)
        return np.asarray(array[rows, list(columns)])


class MatRecording(_StoredArrays):
    """Its longest arrays are the signal. scipy can only load it whole."""

    def __init__(self, path: Path) -> None:
        super().__init__(path, ())
        variables = dict(_flattened(_load_mat(path)))
        long = {k: v for k, v in variables.items() if _is_signal(v, _SHORTEST_SIGNAL)}
        signals = {k: v for k, v in long.items() if _bare(k) not in _TIME_NAMES}
        if not signals:
            raise UserError(
                f"{path} has no vector or matrix of {_SHORTEST_SIGNAL} samples or more. "
                f"It has: {listing(variables) or 'nothing'}."
            )
        length = max(max(value.shape) for value in signals.values())
        arrays = {k: self._upright(v) for k, v in signals.items() if max(v.shape) == length}
        if others := [name for name in long if name not in arrays]:
            self.note_on(f"Left out, being times or shorter than the rest: {listing(others)}.")
        self._keep(list(arrays.values()), _labels(arrays, variables), self._rate_hz(variables))

    def _rate_hz(self, variables: dict[str, Any]) -> float | None:
        stated = [np.ravel(v) for name, v in variables.items() if _bare(name) in _RATE_NAMES]
        rates = {float(hz) for each in stated if each.dtype.kind in "fiu" for hz in each}
        if len(rates) > 1:
            self.note_on("It states several rates, so none of them is used.")
        return rates.pop() if len(rates) == 1 and 0 < min(rates) < math.inf else None


def _load_mat(path: Path) -> dict[str, Any]:
    from scipy.io import loadmat

    try:
        with warnings.catch_warnings(action="ignore"):
            return dict(loadmat(str(path), appendmat=False, simplify_cells=True))
    except NotImplementedError:
        raise UserError(f"{path} is a MATLAB 7.3 file. Save it again with -v7.") from None
    except Exception as error:  # scipy has no one exception for damage
        raise UserError(f"{path} is not a sound MATLAB file: {error}.") from None


def _flattened(struct: dict[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for name, value in struct.items():
        if isinstance(value, dict):
            yield from _flattened(value, f"{prefix}{name}.")
        elif not name.startswith("__"):
            yield f"{prefix}{name}", value


def _labels(arrays: dict[str, NDArray[Any]], variables: dict[str, Any]) -> list[str]:
    """A vector has its variable's name. A lone matrix has the labels stored beside it, if any."""
    widths = {name: array.shape[1] for name, array in arrays.items()}
    if len(arrays) == 1 and (width := max(widths.values())) > 1:
        for name, value in variables.items():
            listed = np.ravel(value).tolist() if _bare(name) in _LABEL_NAMES else []
            if len(listed) == width and all(isinstance(label, str) for label in listed):
                return [label.strip() for label in listed]
        return [""] * width
    return [
        name.rpartition(".")[2] + (f" {column + 1}" if width > 1 else "")
        for name, width in widths.items()
        for column in range(width)
    ]


def _is_signal(value: object, shortest: int) -> bool:
    return (
        isinstance(value, np.ndarray)
        and value.dtype.kind in "fiu"
        and value.ndim in (1, 2)
        and value.size > 0
        and max(value.shape) >= shortest
    )


def _bare(name: str) -> str:
    return name.rpartition(".")[2].lower().replace("_", "")
