"""XDF files, a chunk at a time: a run's own raw.xdf, or anyone's."""

from collections import deque
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rtspindle.errors import UserError, listing
from rtspindle.messages import Command, Gap
from rtspindle.sources import xdf_format
from rtspindle.sources.header import StreamHeader, parse_header
from rtspindle.sources.recording import Piece, Recording
from rtspindle.sources.timeline import Timeline
from rtspindle.sources.xdf_format import DamageError, Tag
from rtspindle.text import open_binary

_GAP_S = 0.05


class XdfRecording(Recording):
    """A run's file has its gaps as commands. In any other, they are found from the stamps."""

    def __init__(self, path: Path, stream_name: str | None = None) -> None:
        self._path = path
        headers: dict[int, StreamHeader] = {}
        filled, damaged = set(), False
        with open_binary(path) as file:
            for found in xdf_format.chunks(file):
                if found is None:
                    damaged = True
                elif found.tag == Tag.STREAM_HEADER:
                    xml = xdf_format.content_of(file, found).decode(errors="replace")
                    headers[found.stream] = parse_header(xml, str(path))
                elif found.tag == Tag.SAMPLES:
                    filled.add(found.stream)
        signals = {key: each for key, each in headers.items() if each.is_signal and key in filled}
        self._stream = _choose(signals, stream_name, path)
        self._header = signals[self._stream]
        kinds = {each.type: key for key, each in headers.items()}
        self._commands = kinds.get(xdf_format.COMMAND_STREAM_TYPE)
        super().__init__(path, self._header.channels)
        self.has_commands = self._commands is not None
        if damaged:
            self.notes.append(f"{path} is cut off or damaged: reading every whole chunk.")

    def read(self, columns: Sequence[int], rate_hz: float) -> Iterator[Piece]:
        due: deque[tuple[int, Command]] = deque()
        timeline, position = Timeline(rate_hz, _GAP_S), 0
        for samples, stamps in self._blocks(due):
            if self._commands is None and len(known := np.flatnonzero(np.isfinite(stamps))):
                last_s = stamps[known[-1]] + (len(stamps) - 1 - known[-1]) / rate_hz
                if missing := timeline.observe(len(stamps), float(last_s), float(last_s)):
                    yield Gap(missing)
            elif self._commands is None:
                timeline.skip(len(stamps))
            end = position + len(samples)
            while due and due[0][0] < end:
                at, command = due.popleft()
                before = max(at - position, 0)
                yield samples[:before, list(columns)]
                yield command
                samples, position = samples[before:], position + before
            yield samples[:, list(columns)]
            position = end
        yield from (command for _, command in due)

    def _blocks(
        self, commands: deque[tuple[int, Command]]
    ) -> Iterator[tuple[NDArray[Any], NDArray[np.float64]]]:
        assert self._header.dtype is not None
        size = self._path.stat().st_size
        with open_binary(self._path) as file:
            for found in xdf_format.chunks(file):
                if not found or found.tag != Tag.SAMPLES:
                    continue
                self.share_read = found.start / size
                try:
                    if found.stream == self._commands:
                        commands.append(
                            xdf_format.unpack_command(xdf_format.content_of(file, found))
                        )
                    elif found.stream == self._stream:
                        content = xdf_format.content_of(file, found)
                        yield xdf_format.unpack_samples(
                            content, self._header.dtype, len(self.channels)
                        )
                except DamageError:
                    self.notes.append(f"{self.name} has a damaged chunk at byte {found.start}.")


def _choose(signals: dict[int, StreamHeader], name: str | None, path: Path) -> int:
    if not signals:
        raise UserError(f"{path} has no samples in any stream with a regular rate.")
    named = [key for key, each in signals.items() if each.name == name]
    eeg = [key for key, each in signals.items() if each.type.upper() == "EEG"]
    for keys in (named, list(signals), [] if name else eeg):
        if len(keys) == 1:
            return keys[0]
    names = listing(f'"{each.name}"' for each in signals.values())
    raise UserError(f"{path} has several signals: {names}. Choose one with --stream NAME.")
