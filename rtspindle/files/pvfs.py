"""Pinnacle's .pvfs: a file system, opened with pypvfs, that holds an index and data a channel.

pypvfs's own PvfsDataFile would write to the recording as it closed, and to the folder around it.
"""

import io
import sqlite3
import struct
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager, redirect_stdout
from dataclasses import dataclass
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rtspindle.errors import UserError, listing
from rtspindle.files.recording import PIECE_VALUES, Piece, Recording
from rtspindle.files.stamps import Stamped, with_gaps
from rtspindle.sources.channels import ChannelInfo

_CHANNELS = "SELECT name, filename, unit FROM experiment_channel_information_table ORDER BY id"
_INDEX_HEADER_BYTES, _BLOCK_HEADER_BYTES, _CHECKSUM_BYTES = 1000, 32, 4
_ENTRY = np.dtype(
    {
        "names": ["seconds", "fraction_s", "place"],
        "formats": ["<i8", "<f8", "<i8"],
        "offsets": [8, 16, 32],
        "itemsize": 44,
    }
)


@dataclass(frozen=True)
class _Channel:
    """Its blocks: where each one's samples are, when it starts, and how many come before it."""

    info: ChannelInfo
    file: str
    places: NDArray[np.int64]
    starts_s: NDArray[np.float64]
    firsts: NDArray[np.int64]  # and then the total

    def samples(self, handle: Any, start: int, stop: int) -> NDArray[np.float32]:
        parts = []
        while start < stop:
            block = int(np.searchsorted(self.firsts, start, "right")) - 1
            count = min(stop, int(self.firsts[block + 1])) - start
            handle.seek(int(self.places[block] + 4 * (start - self.firsts[block])))
            parts.append(np.frombuffer(handle.read(4 * count), "<f4", count))
            start += count
        return np.concatenate(parts)

    def stamps_s(self, start: int, stop: int) -> NDArray[np.float64]:
        stamps_s, own = np.full(stop - start, np.nan), self.firsts[:-1]
        inside = (own >= start) & (own < stop)
        stamps_s[own[inside] - start] = self.starts_s[inside]
        return stamps_s


class PvfsRecording(Recording):
    def __init__(self, path: Path) -> None:
        super().__init__(path, ())
        with self._opened() as system, TemporaryDirectory() as scratch:
            database = str(Path(scratch, "experiment.db3"))
            system.extract("experiment.db3", database)
            with closing(sqlite3.connect(database)) as connection:
                listed = connection.execute(_CHANNELS).fetchall()
            files = set(system.get_file_list())
            found = [
                _read_index(system, name, file or name, unit or "")
                for name, file, unit in listed
                if f"{file or name}.idat" in files
            ]
        self._channels = [each for each in found if each.firsts[-1] and each.info.rate_hz]
        if not self._channels:
            raise UserError(f"{path} has no channel with samples.")
        self.channels = tuple(each.info for each in self._channels)

    def read(self, columns: Sequence[int], rate_hz: float) -> Iterator[Piece]:
        channels = [self._channels[column] for column in columns]
        if np.ptp([each.starts_s[0] for each in channels]) > self.gap_s:
            names = listing(each.info.label for each in channels)
            raise UserError(f"{names} in {self.name} start at different times. Use --channels.")
        return with_gaps(self._blocks(channels), rate_hz, self.gap_s, self.note_on)

    def _blocks(self, channels: list[_Channel]) -> Iterator[Stamped]:
        length = min(int(each.firsts[-1]) for each in channels)
        step = max(1, PIECE_VALUES // len(channels))
        with self._opened() as system:
            handles = [system.open_file(each.file) for each in channels]
            try:
                for start in range(0, length, step):
                    self.share_read = start / length
                    stop = min(start + step, length)
                    pairs = zip(channels, handles, strict=True)
                    samples = [each.samples(handle, start, stop) for each, handle in pairs]
                    yield np.column_stack(samples), channels[0].stamps_s(start, stop)
            finally:
                for handle in handles:
                    handle.close()

    @contextmanager
    def _opened(self) -> Iterator[Any]:
        try:
            from pvfs_tools.Core.pvfs_binding import PvfsFile
        except (ImportError, OSError):
            raise UserError(
                f'{self.name} is read through pypvfs. Install it: pip install "pypvfs>=1.0.7,<2", '
                "or export the recording from Sirenia as EDF."
            ) from None
        try:
            with redirect_stdout(io.StringIO()):  # it prints its errors as well as raising them
                system = PvfsFile.open(self.name)
            with closing(system):
                yield system
        except (RuntimeError, ValueError, sqlite3.Error, struct.error) as error:
            raise UserError(f"{self.name} is not a sound PVFS file: {error}.") from None


def _read_index(system: Any, label: str, file: str, unit: str) -> _Channel:
    with closing(system.open_file(f"{file}.index")) as handle:
        index = handle.read(handle.get_file_info().size)
    with closing(system.open_file(f"{file}.idat")) as handle:
        size = handle.get_file_info().size
    (rate_hz,) = struct.unpack_from("<f", index, 12)
    body = index[_INDEX_HEADER_BYTES:]
    entries = np.frombuffer(body, _ENTRY, len(body) // _ENTRY.itemsize)
    places = entries["place"] + _BLOCK_HEADER_BYTES
    ends = np.append(entries["place"][1:] - _CHECKSUM_BYTES, size)[: len(places)]
    counts = (np.minimum(ends, size) - places) // 4
    filled = counts > 0
    return _Channel(
        ChannelInfo(label, unit, float(str(np.float32(rate_hz))) if rate_hz > 0 else None),
        f"{file}.idat",
        places[filled],
        (entries["seconds"] + entries["fraction_s"])[filled],
        np.cumsum([0, *counts[filled]]),
    )
