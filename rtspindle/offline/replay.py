"""Play a file as an LSL stream."""

import math
from collections.abc import Callable, Sequence
from contextlib import closing
from dataclasses import replace
from pathlib import Path

import numpy as np

from rtspindle.config import load_config
from rtspindle.config.load import PathArgument
from rtspindle.config.signal import Hardware
from rtspindle.errors import UserError
from rtspindle.files.recording import as_names
from rtspindle.offline.signal import Signal, is_run_folder, open_recording
from rtspindle.runs.folder import read_manifest
from rtspindle.sources.channels import ChannelInfo, name_channels, scale_uv
from rtspindle.streams.outlet import MICROVOLTS, Player

DEFAULT_NAME = "rtspindle-replay"

_BLOCK_S = 0.01  # on the wall clock


class Replay:
    """A file, checked and ready to play. `block` defaults to what is due in 10 ms.

    The stream has the labels and units that the file has, and leaves the rest to the run's profile.
    """

    def __init__(
        self,
        path: PathArgument,
        *,
        name: str = DEFAULT_NAME,
        rate_hz: float | None = None,
        speed: float = 1,
        block: int | None = None,
        channels: Sequence[str] = (),
        unit: str | None = None,
        stream: str | None = None,
    ) -> None:
        if not 0 < speed < math.inf:
            raise UserError(f"--speed must be above 0, not {speed:g}.")
        if not name:
            raise UserError("--name must not be empty.")
        picks = as_names(channels)
        config = load_config(settings={"montage.channels": picks, "hardware.unit": unit})
        recording = open_recording(Path(path), stream, None, rate_hz)
        if is_run_folder(Path(path)):
            scales_uv = read_manifest(Path(path)).source.scales_uv
            recording.channels = _as_recorded(recording.channels, scales_uv)
        self.signal = Signal(recording, config, rate_hz, whole=not picks)
        sent = self.signal.channels.values()
        is_named = bool(picks) or any(each.label for each in sent)
        self._labels = self.signal.labels if is_named else [""] * len(sent)
        self._units = [
            MICROVOLTS if scale_uv(each, config.hardware) else each.unit for each in sent
        ]
        self._are_counts = MICROVOLTS not in self._units and all(each.counts for each in sent)
        self._name, self._speed = name, speed
        self._block = (
            max(1, round(_BLOCK_S * speed * self.signal.rate_hz)) if block is None else block
        )
        if self._block < 1:
            raise UserError(f"--block must be at least 1 sample, not {block}.")
        # Reading it through now also finds a bad line before anyone has connected.
        self.samples = sum(len(p) for p in self.signal.pieces() if isinstance(p, np.ndarray))

    @property
    def notes(self) -> list[str]:
        """What was unusual about the file."""
        return [*self.signal.recording.notes, *self.signal.rate_notes]

    def play(self, on_progress: Callable[[float], None] = lambda share: None) -> None:
        """Wait for a consumer, so that it misses no sample, and play to the end."""
        signal = self.signal
        player = Player(
            self._name,
            self._labels,
            signal.rate_hz,
            self.samples,
            self._speed,
            units=self._units,
            counts=self._are_counts,
        )
        with closing(player):
            player.wait_for_consumer()
            pieces = signal.pieces(self._block, scaled=not self._are_counts)
            player.play(pieces, lambda sent: on_progress(sent / self.samples))


def _as_recorded(
    channels: Sequence[ChannelInfo], scales_uv: dict[str, float]
) -> tuple[ChannelInfo, ...]:
    """A run's channels, with the labels and scales that its settings gave them."""
    if len(scales_uv) != len(channels):
        raise UserError("The run's run.json and raw.xdf differ in their number of channels.")
    plain = Hardware()
    if list(scales_uv) != name_channels(channels, plain):
        channels = [replace(c, label=label) for c, label in zip(channels, scales_uv, strict=True)]
    return tuple(
        each
        if scale == (scale_uv(each, plain) or 1)
        else replace(each, unit="", counts=True, count_uv=scale)
        for each, scale in zip(channels, scales_uv.values(), strict=True)
    )
