"""Write EDF+ a record at a time. edfio would need the whole night in memory."""

import math
import unicodedata
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from datetime import datetime
from typing import BinaryIO, NamedTuple

import numpy as np
from numpy.typing import NDArray

_DIGITAL_MAX = 32767
_LARGEST_UV = 9_999_999  # that fits a field of 8 characters, with its sign
_LONGEST_RECORD_S = 10
_LABEL_BYTES = 16
_MONTHS = ("JAN", "FEB", "MAR", "APR", "MAY", "JUN", "JUL", "AUG", "SEP", "OCT", "NOV", "DEC")


class Annotation(NamedTuple):
    onset_s: float
    duration_s: float
    text: str


@dataclass(frozen=True)
class Layout:
    """What must be known before the first record is written."""

    labels: Sequence[str]
    rate_hz: float
    samples: int
    lows_uv: NDArray[np.float64]
    highs_uv: NDArray[np.float64]
    start: datetime | None

    @property
    def limits_uv(self) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
        """Whole numbers, so that the header holds them exactly."""
        lows = np.clip(np.floor(self.lows_uv), -_LARGEST_UV, _LARGEST_UV - 1)
        return lows, np.clip(np.ceil(self.highs_uv), lows + 1, _LARGEST_UV)

    @property
    def steps_uv(self) -> NDArray[np.float64]:
        lows, highs = self.limits_uv
        return (highs - lows) / (2 * _DIGITAL_MAX)


def record_shape(rate_hz: float) -> tuple[int, str]:
    """The samples in a record, and its duration in 8 characters, that come nearest to a rate."""
    first = max(round(rate_hz), 1)
    counts = [*range(first, first * _LONGEST_RECORD_S), *range(first - 1, 0, -1)]
    shapes = ((count, f"{count / rate_hz:.7f}"[:9]) for count in counts)
    shapes = ((count, f"{float(text):.{7 - text.index('.')}f}"[:8]) for count, text in shapes)
    best, least = (first, "1"), math.inf
    for count, text in shapes:
        error = abs(count / float(text) / rate_hz - 1)
        if error < least:
            best, least = (count, text.rstrip("0").rstrip(".")), error
        if least < 1e-12:
            break
    return best


def edf_labels(labels: Sequence[str]) -> list[str]:
    """Distinct, and within EDF's 16 characters of ASCII."""
    names: list[str] = []
    for index, label in enumerate(labels):
        plain = unicodedata.normalize("NFKD", label).encode("ascii", "ignore").decode()
        name = plain[:_LABEL_BYTES].strip()
        if not name or name in (*names, "EDF Annotations"):
            name = name[: _LABEL_BYTES - 7] + f"~{index + 1}"
        names.append(name)
    return names


def write_edf_plus(
    file: BinaryIO,
    layout: Layout,
    blocks: Iterable[NDArray[np.float32]],
    annotations: Sequence[Annotation],
) -> None:
    """The blocks are µV and hold `layout.samples` in all. The last record is filled up with 0."""
    count, duration = record_shape(layout.rate_hz)
    records = math.ceil(layout.samples / count)
    if spare := records * count - layout.samples:
        padding = Annotation(layout.samples / layout.rate_hz, spare / layout.rate_hz, "BAD_padding")
        annotations = [*annotations, padding]
    # An annotation may be in any record, so they are dealt out evenly, to keep records small.
    entries = [_entry(each) for each in annotations]
    share = math.ceil(len(entries) / records)
    dealt = [b"".join(entries[i : i + share]) for i in range(0, len(entries), share or 1)]
    text_bytes = 2 * math.ceil((24 + max(map(len, dealt), default=0)) / 2)
    file.write(_header(layout, records, count, duration, text_bytes))
    lows, highs = layout.limits_uv
    steps = layout.steps_uv
    for index, record in enumerate(_records(blocks, count)):
        levels = (np.clip(np.nan_to_num(record, posinf=0, neginf=0), lows, highs) - lows) / steps
        file.write((np.rint(levels) - _DIGITAL_MAX).astype("<i2").T.tobytes())
        text = f"+{_seconds(index * float(duration))}\x14\x14\0".encode()
        file.write((text + b"".join(dealt[index : index + 1])).ljust(text_bytes, b"\0"))


def _records(blocks: Iterable[NDArray[np.float32]], count: int) -> Iterator[NDArray[np.float32]]:
    rest = None
    for block in blocks:
        block = block if rest is None else np.concatenate([rest, block])
        whole = len(block) // count * count
        yield from (block[start : start + count] for start in range(0, whole, count))
        rest = block[whole:]
    if rest is not None and len(rest):
        yield np.pad(rest, ((0, count - len(rest)), (0, 0)))


def _entry(annotation: Annotation) -> bytes:
    onset, duration = _seconds(annotation.onset_s), _seconds(annotation.duration_s)
    sign = "" if onset.startswith("-") else "+"
    return f"{sign}{onset}\x15{duration}\x14{annotation.text}\x14\0".encode()


def _seconds(value_s: float) -> str:
    return f"{value_s:.6f}".rstrip("0").rstrip(".")


def _header(layout: Layout, records: int, count: int, duration: str, text_bytes: int) -> bytes:
    start, width = layout.start, len(layout.labels)
    day = f"{start.day:02}-{_MONTHS[start.month - 1]}-{start.year}" if start else "X"
    lows, highs = ([int(limit) for limit in limits] for limits in layout.limits_uv)
    fields: list[tuple[int, Sequence[object]]] = [
        (8, [0]),
        (80, ["X X X X", f"Startdate {day} X X rtspindle"]),
        (16, [f"{start:%d.%m.%y%H.%M.%S}" if start else "01.01.8500.00.00"]),
        (8, [256 * (width + 2)]),
        (44, ["EDF+C"]),
        (8, [records, duration]),
        (4, [width + 1]),
        (_LABEL_BYTES, [*edf_labels(layout.labels), "EDF Annotations"]),
        (80, [""] * (width + 1)),
        (8, [*["uV"] * width, ""]),
        (8, [*lows, -1, *highs, 1]),
        (8, [*[-_DIGITAL_MAX] * width, -_DIGITAL_MAX - 1, *[_DIGITAL_MAX] * (width + 1)]),
        (80, [""] * (width + 1)),
        (8, [*[count] * width, text_bytes // 2]),
        (32, [""] * (width + 1)),
    ]
    return "".join(str(value).ljust(size) for size, values in fields for value in values).encode()
