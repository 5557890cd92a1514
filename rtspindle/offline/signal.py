"""A recording, narrowed to the channels that a run needs, as float32 µV at one rate."""

import math
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

import numpy as np

from rtspindle.config import Config
from rtspindle.engine.montage import resolve_montage
from rtspindle.errors import UserError, listing
from rtspindle.messages import Command, Gap
from rtspindle.runs.folder import RAW_FILE, read_info
from rtspindle.sources.channels import name_channels, scales_uv, to_microvolts, unless_ones
from rtspindle.sources.files import open_file
from rtspindle.sources.recording import Piece, Recording


def open_recording(path: Path, stream_name: str | None = None) -> Recording:
    """A file, or the raw samples of a live run's folder."""
    if not path.is_dir():
        return open_file(path, stream_name)
    source = read_info(path)["source"]
    if not (path / RAW_FILE).is_file():
        origin = "" if source["live"] else f" It was made offline, from {source['name']}."
        raise UserError(f"{path} has no {RAW_FILE}, which only a live run writes.{origin}")
    return open_file(path / RAW_FILE)


class Signal:
    """With `whole`, every channel at the chosen rate is kept, and not only the montage's."""

    def __init__(
        self, recording: Recording, config: Config, rate_hz: float | None, *, whole: bool = False
    ) -> None:
        self.recording, self.name, self._notes = recording, recording.name, list[str]()
        names = name_channels(recording.channels, config.hardware)
        channels = dict(zip(names, recording.channels, strict=True))
        rates = {name: channel.rate_hz for name, channel in channels.items()}
        montage, wanted = resolve_montage(config.montage, names, self.name), config.montage

        brain_rates = Counter(rates[end] for c in montage.brain for end in (c.plus, c.minus) if end)
        if len(brain_rates) > 1 and (wanted.channels or wanted.bipolar):
            found = listing(
                f"{name} at {rates[name]:g} Hz" for name in names if name in montage.labels
            )
            raise UserError(f"The chosen channels differ in rate: {found}. Run them separately.")
        declared = max(brain_rates, key=lambda rate: (brain_rates[rate], rate or 0))
        self.rate_hz = self._settle_rate(declared, rate_hz)
        if others := [name for name in names if name in montage.labels and rates[name] != declared]:
            self._notes.append(f"Left out, not being at {self.rate_hz:g} Hz: {listing(others)}.")

        self.labels = [
            name for name in names if rates[name] == declared and (whole or name in montage.labels)
        ]
        self._columns = [names.index(label) for label in self.labels]
        used = {label: channels[label] for label in self.labels}
        self.scales_uv = scales_uv(used, config.hardware, self._notes)

    @property
    def notes(self) -> list[str]:
        return [*self.recording.notes, *self._notes]

    def pieces(self, block: int | None = None) -> Iterator[Piece]:
        """Blocks of at most `block` samples, and the recording's commands between them."""
        if block is not None and block < 1:
            raise UserError(f"--block must be at least 1 sample, not {block}.")
        scales = unless_ones(self.scales_uv)
        for piece in self.recording.read(self._columns, self.rate_hz):
            if not isinstance(piece, np.ndarray):
                yield piece
            elif len(piece):
                samples, step = (
                    np.ascontiguousarray(to_microvolts(piece, scales)),
                    block or len(piece),
                )
                yield from (samples[start : start + step] for start in range(0, len(samples), step))

    def _settle_rate(self, declared: float | None, given: float | None) -> float:
        if given is not None and not 0 < given < math.inf:
            raise UserError(f"--rate must be above 0 Hz, not {given:g}.")
        if declared and given and not math.isclose(declared, given, rel_tol=2e-3):
            raise UserError(f"{self.name} is at {declared:g} Hz, not {given:g}. Leave out --rate.")
        if not (rate_hz := given or declared):
            raise UserError(
                f"{self.name} does not state its sampling rate. Give it with --rate HZ."
            )
        return float(rate_hz)


def with_commands(
    pieces: Iterable[Piece], commands: Sequence[tuple[int, Command]]
) -> Iterator[Piece]:
    """Put each command before the sample with its index, gaps included. They must be in order."""
    waiting, position = list(reversed(commands)), 0
    for piece in pieces:
        if isinstance(piece, np.ndarray):
            while waiting and waiting[-1][0] < position + len(piece):
                at, command = waiting.pop()
                before = max(at - position, 0)
                yield from (piece[:before], command)
                piece, position = piece[before:], position + before
            position += len(piece)
        elif isinstance(piece, Gap):
            position += piece.samples
        yield piece
