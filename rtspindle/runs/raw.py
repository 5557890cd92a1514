"""Write raw.xdf: the samples as received, and the commands that the engine got between them."""

from pathlib import Path
from struct import pack
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rtspindle.messages import Command
from rtspindle.runs.append import AppendFile
from rtspindle.sources import xdf_format
from rtspindle.sources.xdf_format import Tag, chunk

_SIGNAL, _COMMANDS = 1, 2
_COMMANDS_HEADER = (
    f"<name>rtspindle commands</name><type>{xdf_format.COMMAND_STREAM_TYPE}</type>"
    "<channel_count>1</channel_count><nominal_srate>0</nominal_srate>"
    "<channel_format>string</channel_format><desc/>"
)


class RawWriter:
    def __init__(self, path: Path, header_xml: str) -> None:
        self.file = AppendFile(path)
        self.file.write(xdf_format.MAGIC + chunk(Tag.FILE_HEADER, _info("<version>1.0</version>")))
        self.file.write(chunk(Tag.STREAM_HEADER, header_xml.encode(), _SIGNAL))
        self.file.write(chunk(Tag.STREAM_HEADER, _info(_COMMANDS_HEADER), _COMMANDS))
        self._stamps: dict[int, tuple[float, float, int]] = {}  # first, last, count

    @property
    def samples(self) -> int:
        return self._stamps[_SIGNAL][2] if _SIGNAL in self._stamps else 0

    def add_samples(self, samples: NDArray[Any], stamps: NDArray[np.float64]) -> None:
        if len(stamps):
            self.file.write(chunk(Tag.SAMPLES, xdf_format.pack_samples(samples, stamps), _SIGNAL))
            self._count(_SIGNAL, float(stamps[0]), float(stamps[-1]), len(stamps))

    def add_command(self, command: Command, stamp: float) -> None:
        """It applies before the next samples that are added."""
        content = xdf_format.pack_command(command, self.samples, stamp)
        self.file.write(chunk(Tag.SAMPLES, content, _COMMANDS))
        self._count(_COMMANDS, stamp, stamp, 1)

    def add_clock_offset(self, stamp: float, offset_s: float) -> None:
        """With a boundary, at which a reader can resume after damage."""
        self.file.write(chunk(Tag.BOUNDARY, xdf_format.BOUNDARY))
        for stream in (_SIGNAL, _COMMANDS):
            self.file.write(chunk(Tag.CLOCK_OFFSET, pack("<dd", stamp, offset_s), stream))

    def finish(self) -> None:
        for stream in (_SIGNAL, _COMMANDS):
            first, last, count = self._stamps.get(stream, (0.0, 0.0, 0))
            footer = (
                f"<first_timestamp>{first!r}</first_timestamp>"
                f"<last_timestamp>{last!r}</last_timestamp><sample_count>{count}</sample_count>"
            )
            self.file.write(chunk(Tag.STREAM_FOOTER, _info(footer), stream))

    def _count(self, stream: int, first: float, last: float, count: int) -> None:
        first, _, before = self._stamps.get(stream, (first, last, 0))
        self._stamps[stream] = first, last, before + count


def _info(content: str) -> bytes:
    return f'<?xml version="1.0"?><info>{content}</info>'.encode()
