"""XDF files, a chunk at a time: a run's own raw.xdf, or anyone's."""

from collections import deque
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import BinaryIO

from rtspindle.errors import UserError, listing, suggestion
from rtspindle.files import xdf_format
from rtspindle.files.recording import Piece, Recording
from rtspindle.files.stamps import Stamped, with_gaps
from rtspindle.files.xdf_format import Chunk, DamageError, Tag
from rtspindle.messages import Command
from rtspindle.sources.header import StreamHeader, parse_header
from rtspindle.text import open_binary

_LARGEST_HEADER_BYTES = 1 << 23
_MOST_CHANNELS = 1 << 16  # in all of a file's streams


class XdfRecording(Recording):
    """A run's file has its gaps as commands. In any other, they are found from the stamps.

    With `size`, only so many bytes are read, of a file that is being added to.
    """

    def __init__(
        self,
        path: Path,
        stream_name: str | None = None,
        usual_name: str | None = None,
        size: int | None = None,
    ) -> None:
        self._path, self._size = path, size
        self.commands: list[tuple[int, Command]] = []
        """A run's, in order, each after so many of its samples."""
        headers: dict[int, StreamHeader] = {}
        filled, damaged, channels = set(), False, 0
        with open_binary(path) as file:
            for found in xdf_format.chunks(file, size):
                if found is None:
                    damaged = True
                elif found.tag == Tag.STREAM_HEADER:
                    headers[found.stream] = _read_header(file, found, path)
                    channels += len(headers[found.stream].channels)
                    if channels > _MOST_CHANNELS:
                        raise UserError(f"{path} has more than {_MOST_CHANNELS} channels in all.")
                elif found.tag == Tag.SAMPLES:
                    filled.add(found.stream)
                    if (header := headers.get(found.stream)) and _holds_commands(header):
                        damaged |= not self._add_command(file, found, header)
        self.commands.sort(key=lambda placed: placed[0])  # they are written as the engine gets on
        signals = {key: each for key, each in headers.items() if each.is_signal and key in filled}
        is_run = any(map(_holds_commands, headers.values()))
        if is_run and xdf_format.RUN_SIGNAL_STREAM in signals:
            usual_name = signals[xdf_format.RUN_SIGNAL_STREAM].name
        self._stream = _choose(signals, stream_name, usual_name, path)
        self._header = signals[self._stream]
        super().__init__(path, self._header.channels)
        self.has_commands = is_run
        if damaged:
            self.notes.append(f"{path} is cut off or damaged: reading every whole chunk.")

    def read(self, columns: Sequence[int], rate_hz: float) -> Iterator[Piece]:
        if self.has_commands:
            return self._with_commands(columns)
        picked = ((samples[:, list(columns)], stamps) for samples, stamps in self._blocks())
        return with_gaps(picked, rate_hz, max(self.gap_s, 1.5 / rate_hz), self.note_on)

    def _add_command(self, file: BinaryIO, found: Chunk, header: StreamHeader) -> bool:
        """Return whether it could be read."""
        try:
            position, command = xdf_format.unpack_command(xdf_format.content_of(file, found))
        except DamageError:
            return False
        self.commands.append((position - header.skipped, command))
        return True

    def _with_commands(self, columns: Sequence[int]) -> Iterator[Piece]:
        due, position = deque(self.commands), 0
        for samples, _ in self._blocks():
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

    def _blocks(self) -> Iterator[Stamped]:
        assert self._header.dtype is not None
        size, is_damaged = self._size or self._path.stat().st_size, False
        with open_binary(self._path) as file:
            for found in xdf_format.chunks(file, size):
                if not found or (found.tag, found.stream) != (Tag.SAMPLES, self._stream):
                    continue
                self.share_read = found.start / size
                try:
                    content = xdf_format.content_of(file, found)
                    yield xdf_format.unpack_samples(content, self._header.dtype, len(self.channels))
                except DamageError:
                    if not is_damaged:
                        self.note_on(f"Damaged chunks, from byte {found.start}, are passed over.")
                    is_damaged = True


def _holds_commands(header: StreamHeader) -> bool:
    return header.type == xdf_format.COMMAND_STREAM_TYPE


def _read_header(file: BinaryIO, found: Chunk, path: Path) -> StreamHeader:
    if found.size > _LARGEST_HEADER_BYTES:
        raise UserError(f"{path} has a stream description of more than 8 MB, which is the limit.")
    return parse_header(xdf_format.content_of(file, found).decode(errors="replace"), str(path))


def _choose(
    signals: dict[int, StreamHeader], name: str | None, usual_name: str | None, path: Path
) -> int:
    if not signals:
        raise UserError(f"{path} has no samples in any stream with a regular rate.")
    names = listing(f'"{each.name}"' for each in signals.values())
    named = [key for key, each in signals.items() if each.name == (name or usual_name)]
    if name and not named:
        near = suggestion(name, [each.name for each in signals.values()])
        raise UserError(f'{path} has no signal named "{name}".{near} Its signals: {names}.')
    eeg = [key for key in named or signals if signals[key].type.upper() == "EEG"]
    for keys in (named or list(signals), eeg):
        if len(keys) == 1:
            return keys[0]
    if name:
        raise UserError(f'{path} has {len(named)} signals named "{name}". Save one on its own.')
    raise UserError(f"{path} has several signals: {names}. Choose one with --stream NAME.")
