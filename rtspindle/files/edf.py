"""EDF, EDF+ and BDF, read a few records at a time.

edfio would load a BDF whole, map an EDF into ever more memory, and close up an EDF+D's gaps.
"""

import math
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from datetime import datetime, timedelta
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from rtspindle.errors import UserError
from rtspindle.files.clock import known_start
from rtspindle.files.recording import PIECE_VALUES, Piece, Recording
from rtspindle.messages import Gap
from rtspindle.sources.channels import ChannelInfo
from rtspindle.text import number, open_binary

_FIELD_BYTES = {
    "label": 16,
    "transducer": 80,
    "unit": 8,
    "physical_min": 8,
    "physical_max": 8,
    "digital_min": 8,
    "digital_max": 8,
    "filters": 80,
    "samples": 8,
    "reserved": 32,
}
_LARGEST_RECORD_BYTES = 1 << 30


@dataclass(frozen=True)
class _Signal:
    fields: dict[str, str]
    start: int  # in samples, within a record
    samples: int


class EdfRecording(Recording):
    def __init__(self, path: Path) -> None:
        self._path = path
        with open_binary(path) as file:
            header = file.read(256)
            count = int(self._number(_text(header[252:256]), "number of signals"))
            signals = self._parse_signals(file.read(256 * count), count)
        self._width = 3 if header.startswith(b"\xff") else 2
        self._data_start = 256 * (count + 1)
        self._record_bytes = self._width * sum(signal.samples for signal in signals)
        notes = [each for each in signals if each.fields["label"].endswith("DF Annotations")]
        self._signals = [signal for signal in signals if signal not in notes]
        if not self._signals:
            raise UserError(f"{path} holds annotations but no signal. Is it a hypnogram?")
        if self._record_bytes > _LARGEST_RECORD_BYTES:
            raise UserError(f"{path} has data records of more than 1 GB, which cannot be read.")
        self._timekeeper = notes[0] if notes and header[195:197] == b"+D" else None
        self._record_s = self._number(_text(header[244:252]), "record duration")
        channels = [
            ChannelInfo(each.fields["label"], each.fields["unit"], each.samples / self._record_s)
            for each in self._signals
        ]
        super().__init__(path, channels)
        self._records = self._count_records(number(_text(header[236:244])))
        self.start = edf_start(header)

    def read(self, columns: Sequence[int], rate_hz: float) -> Iterator[Piece]:
        signals = [self._signals[column] for column in columns]
        gains, offsets = np.array([self._calibration(signal) for signal in signals]).T
        places = np.add.outer(np.arange(signals[0].samples), [each.start for each in signals])
        for piece in self._runs_of_records(rate_hz):
            if isinstance(piece, Gap):
                yield piece
            else:
                digital = self._digital(piece).take(places.ravel(), axis=1)
                physical = digital.reshape(-1, len(signals)) * gains
                physical += offsets
                yield physical

    def _runs_of_records(self, rate_hz: float) -> Iterator[NDArray[np.uint8] | Gap]:
        step = 1 if self._timekeeper else max(1, self._width * PIECE_VALUES // self._record_bytes)
        first_s, position = None, 0
        with open_binary(self._path) as file:
            file.seek(self._data_start)
            for start in range(0, self._records, step):
                content = file.read(min(step, self._records - start) * self._record_bytes)
                self.share_read = start / self._records
                if self._timekeeper:
                    onset_s = self._record_onset_s(self._timekeeper, content, start)
                    first_s = onset_s if first_s is None else first_s
                    missing = max(0, round((onset_s - first_s) * rate_hz) - position)
                    position += missing + round(self._record_s * rate_hz)
                    if missing:
                        yield Gap(missing)
                yield np.frombuffer(content, np.uint8).reshape(-1, self._record_bytes)

    def _digital(self, records: NDArray[np.uint8]) -> NDArray[np.signedinteger]:
        if self._width == 2:
            return records.view("<i2")
        padded = np.zeros((len(records), self._record_bytes // 3, 4), np.uint8)
        padded[..., 1:] = records.reshape(len(records), -1, 3)
        return np.asarray(padded.view("<i4")[..., 0] >> 8)

    def _record_onset_s(self, timekeeper: _Signal, record: bytes, index: int) -> float:
        start = timekeeper.start * self._width
        onset_s = number(_text(record[start : start + 64].partition(b"\x14")[0]))
        if onset_s is None or not abs(onset_s) < 1e9:
            raise UserError(f"{self.name} is damaged: data record {index + 1} has no start time.")
        return onset_s

    def _calibration(self, signal: _Signal) -> tuple[float, float]:
        """Checked only now, so that a dummy channel matters only if it is chosen."""
        names = ("physical_min", "physical_max", "digital_min", "digital_max")
        low, high, least, most = (number(signal.fields[name]) or 0.0 for name in names)
        unreadable = any(number(signal.fields[name]) is None for name in names)
        if (
            unreadable
            or low == high
            or least == most
            or not math.isfinite(low + high + least + most)
        ):
            raise UserError(
                f'Channel "{signal.fields["label"]}" of {self.name} has no usable range, so its '
                "scale is unknown. Leave it out with --channels."
            )
        gain = (high - low) / (most - least)
        return gain, low - gain * least

    def _count_records(self, declared: float | None) -> int:
        records, rest = divmod(self._path.stat().st_size - self._data_start, self._record_bytes)
        if not records:
            raise UserError(f"{self.name} has a header but no whole data record.")
        if rest or (declared and declared > 0 and declared != records):
            self.notes.append(
                f"{self.name} is not as long as its header says: reading {records} whole records."
            )
        return records

    def _parse_signals(self, header: bytes, count: int) -> list[_Signal]:
        if len(header) < 256 * count:
            raise UserError(f"{self._path} is cut off inside its header.")
        columns, position = {}, 0
        for name, width in _FIELD_BYTES.items():
            starts = range(position, position + count * width, width)
            columns[name] = [_text(header[start : start + width]) for start in starts]
            position += count * width
        signals, start = [], 0
        for index in range(count):
            samples = int(self._number(columns["samples"][index], "samples per record", least=1))
            signals.append(_Signal({k: v[index] for k, v in columns.items()}, start, samples))
            start += samples
        return signals

    def _number(self, text: str, what: str, least: float = 1e-9) -> float:
        value = number(text)
        if value is None or not least <= value < 1e9:
            raise UserError(f"{self._path} is not a sound EDF or BDF file: its {what} is {text!r}.")
        return value


def edf_start(header: bytes) -> datetime | None:
    """In local time, as the format has it."""
    fields = [int(each) for each in re.findall(rb"\d\d?", header[168:176] + b" " + header[176:184])]
    try:
        day, month, year, hours, minutes, seconds = fields
        midnight = datetime(year + (1900 if year >= 85 else 2000), month, day)
    except ValueError:
        return None
    return known_start(midnight + timedelta(hours=hours, minutes=minutes, seconds=seconds))


def _text(field: bytes) -> str:
    try:
        return field.decode().strip(" \0")
    except UnicodeDecodeError:
        return field.decode("latin-1").strip(" \0")
