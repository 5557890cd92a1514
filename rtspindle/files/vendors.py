"""The amplifier makers' formats, read a piece at a time through MNE."""

import struct
import sys
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from datetime import timedelta
from pathlib import Path
from typing import Any

import numpy as np

from rtspindle.errors import UserError, listing
from rtspindle.files.clock import known_start
from rtspindle.files.recording import PIECE_VALUES, Piece, Recording
from rtspindle.messages import Gap
from rtspindle.sources.channels import ChannelInfo
from rtspindle.text import open_binary

FOLDER_SUFFIXES = (".mff", ".mefd", ".ds")

_SUFFIXES = (
    *(".cnt", ".cdt", ".vhdr", ".ahdr", ".eeg", ".fif", ".fif.gz", ".set", ".gdf"),
    *(".nxe", ".nedf", ".ns3", ".lay", *FOLDER_SUFFIXES),
)
_COMPANIONS = {  # a suffix, and that of the file beside it which is the one to open
    ".eeg": (".vhdr", ".ahdr"),
    ".vmrk": (".vhdr",),
    ".fdt": (".set",),
    ".dat": (".vhdr", ".lay"),
    **dict.fromkeys((".dpa", ".dpo", ".cef", ".ceo"), ("",)),
}
_HEADERS = {".dat": ".dap", ".data": ".head"}  # without which the suffix says nothing
_VOLT, _NO_UNIT = 107, -1  # in MNE's numbering
_CNT_HEADER_BYTES, _CNT_CHANNEL_BYTES = 900, 75


def vendors_file(path: Path) -> Path | None:
    """The file that MNE should open for this one, if it is of a maker's format."""
    suffix = path.suffix.lower()
    for other in _COMPANIONS.get(suffix, ()):
        if path.with_suffix(other).is_file():
            return path.with_suffix(other)
    has_header = suffix in _HEADERS and path.with_suffix(_HEADERS[suffix]).is_file()
    return path if has_header or path.name.lower().endswith(_SUFFIXES) else None


def is_mne_raw(source: object) -> bool:
    """MNE cannot have made it without having been imported."""
    return "mne" in sys.modules and isinstance(source, sys.modules["mne"].io.BaseRaw)


class VendorRecording(Recording):
    """A file, or a `Raw` of MNE's. The bad channels of a `Raw` count only if picked by name."""

    def __init__(self, source: Any) -> None:
        is_file = isinstance(source, Path)
        super().__init__(source if is_file else "The MNE Raw", ())
        with self._failures():
            self._raw: Any = self._open(source) if is_file else source
        info, kinds = self._raw.info, self._raw.get_channel_types()
        units = ["uV" if each["unit"] == _VOLT else "" for each in info["chs"]]
        self._picks = [
            index
            for index, each in enumerate(info["chs"])
            if each["unit"] in (_VOLT, _NO_UNIT) and kinds[index] != "stim"
        ]
        names = self._raw.ch_names
        if not self._picks:
            raise UserError(f"{self.name} has no channel of voltages. It has: {listing(names)}.")
        if others := [name for index, name in enumerate(names) if index not in self._picks]:
            self.note_on(f"Left out, not being voltages: {listing(others)}.")
        bads = [name for name in names if name in info["bads"]]
        if bads and not is_file:
            self.note_on(f"Marked as bad, and left out unless picked by name: {listing(bads)}.")
            kinds = [
                "bad" if name in bads else kind for name, kind in zip(names, kinds, strict=True)
            ]
        if began := known_start(info["meas_date"]):  # most formats' is local, though MNE says UTC
            self.start = began + timedelta(seconds=self._raw.first_time)
        self.channels = tuple(
            ChannelInfo(names[index], units[index], float(info["sfreq"]), type=kinds[index])
            for index in self._picks
        )
        self._skips = self._find_breaks()

    def read(self, columns: Sequence[int], rate_hz: float) -> Iterator[Piece]:
        picks, length = [self._picks[column] for column in columns], int(self._raw.n_times)
        scales = np.array([1e6 if self.channels[column].unit else 1.0 for column in columns])
        step, position = max(1, PIECE_VALUES // len(self._raw.ch_names)), 0
        for stop, resume in [*self._skips, (length, length)]:
            for start in range(position, stop, step):
                self.share_read = start / length
                with self._failures():
                    block = self._raw.get_data(picks, start, min(start + step, stop))
                yield block.T * scales
            missing = resume - max(stop, position)  # skips may overlap
            if missing > 0:
                yield Gap(missing)
            position = max(resume, position)

    def _open(self, path: Path) -> Any:
        import mne

        if path.suffix.lower() != ".cnt":
            return mne.io.read_raw(path)
        with open_binary(path) as file:
            if file.read(4) in (b"RIFF", b"RF64"):  # ANT's format has the same suffix
                return mne.io.read_raw_ant(path)
        try:
            return mne.io.read_raw_cnt(path)
        except RuntimeError:
            bits = _cnt_bits(path)
            self.note_on(f"Its header gives no sample width. The samples look like {bits} bits.")
            return mne.io.read_raw_cnt(path, data_format=f"int{bits}")

    def _find_breaks(self) -> list[tuple[int, int]]:
        """The stretches that were not acquired. Breaks of unknown length can only be noted."""
        raw, skips, joins_s = self._raw, [], []
        for each in raw.annotations:
            onset_s, text = each["onset"] - raw.first_time, each["description"].lower()
            if text == "bad_acq_skip":
                ends = np.rint(np.array([onset_s, onset_s + each["duration"]]) * raw.info["sfreq"])
                start, stop = np.clip(ends, 0, raw.n_times)
                skips.append((int(start), int(stop)))
            elif onset_s > 0 and (text.startswith("new segment") or text.endswith("boundary")):
                joins_s.append(f"{onset_s:g} s")
        if joins_s:
            self.note_on(f"It was paused or cut at {listing(joins_s)}. Times run on across that.")
        return sorted(skips)

    @contextmanager
    def _failures(self) -> Iterator[None]:
        """Keep MNE quiet, and pass on its reason for failing."""
        try:
            import mne
        except ImportError:
            raise UserError(
                f"{self.name} is read through MNE. Install it: pip install mne"
            ) from None
        try:
            with mne.use_log_level("error"), warnings.catch_warnings(action="ignore"):
                yield
        except UserError:
            raise
        except Exception as error:  # its readers raise every kind, plain Exception included
            reason = " ".join(str(error).split()).rstrip(".") or type(error).__name__
            if "curryreader" in reason:
                reason = "Curry needs a further package: pip install curryreader"
            raise UserError(f"MNE cannot read {self.name}: {reason}.") from None


def _cnt_bits(path: Path) -> int:
    """In 32-bit samples the upper half hardly moves. In 16-bit ones it is another channel."""
    with open_binary(path) as file:
        header = file.read(_CNT_HEADER_BYTES)
        (channels,) = struct.unpack_from("<H", header, 370)
        (end,) = struct.unpack_from("<I", header, 886)
        start = file.seek(_CNT_HEADER_BYTES + _CNT_CHANNEL_BYTES * channels)
        content = file.read(int(np.clip(end - start, 0, 1 << 22)))
    rows = len(content) // (4 * channels)
    words = np.frombuffer(content, "<i4", rows * channels).reshape(rows, channels)
    moving = np.diff(words, axis=0) != 0
    steady = np.abs(np.diff(words >> 16, axis=0))[moving] <= 1
    if not steady.size or 0.7 < steady.mean() < 0.95:
        raise UserError(
            f"Neither the header nor the samples of {path} show whether it has 16 or 32 bits. "
            "Export it as EDF."
        )
    return 32 if steady.mean() >= 0.95 else 16
