"""Write raw.xdf: the samples as received, the engine's commands between them, and any markers."""

from pathlib import Path
from struct import pack
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from rtspindle.errors import UserError
from rtspindle.files import xdf_format
from rtspindle.files.xdf_format import Tag, chunk
from rtspindle.messages import Command
from rtspindle.runs.append import AppendFile
from rtspindle.sources.header import StreamHeader, parse_header
from rtspindle.text import open_binary

_SIGNAL, _COMMANDS = 1, 2
_COMMANDS_HEADER = (
    f"<name>rtspindle commands</name><type>{xdf_format.COMMAND_STREAM_TYPE}</type>"
    "<channel_count>1</channel_count><nominal_srate>0</nominal_srate>"
    "<channel_format>string</channel_format><desc/>"
)


class Markers(NamedTuple):
    """Some samples of another stream: numbers, or bytes."""

    header_xml: str
    values: NDArray[Any]
    stamps: NDArray[np.float64]
    clock_offset_s: float


class Survey(NamedTuple):
    """An existing file, as far as it is whole and before any footers."""

    header: StreamHeader
    size: int
    spans: dict[int, tuple[float, float, int]]
    """By stream: the first and last stamp, and the count."""

    @property
    def samples(self) -> int:
        return self.spans[_SIGNAL][2]


def survey(path: Path) -> Survey:
    header, size, spans, damaged = None, 0, {}, False
    with open_binary(path) as file:
        for found in xdf_format.chunks(file):
            if found is None or found.tag == Tag.STREAM_FOOTER:
                damaged = True
                continue
            if damaged:
                raise UserError(f"{path} is damaged in the middle, and cannot be added to.")
            size = found.start + found.size
            if found.tag == Tag.STREAM_HEADER:
                spans[found.stream] = 0.0, 0.0, 0
                if found.stream == _SIGNAL:
                    header = parse_header(xdf_format.content_of(file, found).decode(), str(path))
            elif found.tag == Tag.SAMPLES:
                count, stamp = xdf_format.count_and_first_stamp(file, found)
                spans[found.stream] = _extended(spans[found.stream], stamp, stamp, count)
    if not header or _COMMANDS not in spans:
        raise UserError(f"{path} has no whole header. Start a new run.")
    return Survey(header, size, spans)


class RawWriter:
    """With a survey, it adds to that file."""

    def __init__(self, path: Path, header_xml: str, existing: Survey | None = None) -> None:
        self.file = AppendFile(path, existing.size if existing else None)
        self._spans = dict(existing.spans) if existing else {}
        self._marker_streams: dict[str, int] = {}
        if not existing:
            self.file.write(
                xdf_format.MAGIC + chunk(Tag.FILE_HEADER, _info("<version>1.0</version>"))
            )
            self._add_stream(header_xml.encode())
            self._add_stream(_info(_COMMANDS_HEADER))

    @property
    def samples(self) -> int:
        return self._spans[_SIGNAL][2]

    def add_samples(
        self, samples: NDArray[Any], stamps: NDArray[np.float64], stream: int = _SIGNAL
    ) -> None:
        if len(stamps):
            self.file.write(chunk(Tag.SAMPLES, xdf_format.pack_samples(samples, stamps), stream))
            self._spans[stream] = _extended(
                self._spans[stream], float(stamps[0]), float(stamps[-1]), len(stamps)
            )

    def add_command(self, command: Command, stamp: float) -> None:
        """It applies before the next samples that are added."""
        text = xdf_format.command_text(command, self.samples)
        self.add_samples(np.array([[text]], object), np.array([stamp]), _COMMANDS)

    def add_markers(self, markers: Markers) -> None:
        if markers.header_xml not in self._marker_streams:
            self._marker_streams[markers.header_xml] = self._add_stream(markers.header_xml.encode())
        stream = self._marker_streams[markers.header_xml]
        self.add_samples(markers.values, markers.stamps, stream)
        self.file.write(
            chunk(Tag.CLOCK_OFFSET, pack("<dd", markers.stamps[-1], markers.clock_offset_s), stream)
        )

    def add_clock_offset(self, stamp: float, offset_s: float) -> None:
        """With a boundary, at which a reader can resume after damage."""
        self.file.write(chunk(Tag.BOUNDARY, xdf_format.BOUNDARY))
        for stream in (_SIGNAL, _COMMANDS):
            self.file.write(chunk(Tag.CLOCK_OFFSET, pack("<dd", stamp, offset_s), stream))

    def finish(self) -> None:
        for stream, (first, last, count) in self._spans.items():
            footer = (
                f"<first_timestamp>{first!r}</first_timestamp>"
                f"<last_timestamp>{last!r}</last_timestamp><sample_count>{count}</sample_count>"
            )
            self.file.write(chunk(Tag.STREAM_FOOTER, _info(footer), stream))

    def _add_stream(self, header: bytes) -> int:
        stream = len(self._spans) + 1
        self._spans[stream] = 0.0, 0.0, 0
        self.file.write(chunk(Tag.STREAM_HEADER, header, stream))
        return stream


def _extended(
    span: tuple[float, float, int], first: float, last: float, count: int
) -> tuple[float, float, int]:
    return span[0] if span[2] else first, last, span[2] + count


def _info(content: str) -> bytes:
    return f'<?xml version="1.0"?><info>{content}</info>'.encode()
