"""Play a file as an LSL stream."""

import math
from collections.abc import Callable, Sequence
from contextlib import closing
from pathlib import Path

import numpy as np

from rtspindle.config import load_config
from rtspindle.config.load import PathArgument
from rtspindle.errors import UserError
from rtspindle.offline.signal import Signal, open_recording
from rtspindle.sources.outlet import Player

DEFAULT_NAME = "rtspindle-replay"

_BLOCK_S = 0.01  # on the wall clock


class Replay:
    """A file, checked and ready to play. `block` defaults to what is due in 10 ms."""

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
        settings = {"montage.channels": list(channels), "hardware.unit": unit}
        recording = open_recording(Path(path), stream)
        self.signal = Signal(recording, load_config(settings=settings), rate_hz, whole=not channels)
        self._name, self._speed = name, speed
        self._block = (
            max(1, round(_BLOCK_S * speed * self.signal.rate_hz)) if block is None else block
        )
        if self._block < 1:
            raise UserError(f"--block must be at least 1 sample, not {block}.")
        # Reading it through now also finds a bad line before anyone has connected.
        self.samples = sum(len(p) for p in self.signal.pieces() if isinstance(p, np.ndarray))

    def play(self, on_progress: Callable[[float], None] = lambda share: None) -> None:
        """Wait for a consumer, so that it misses no sample, and play to the end."""
        signal = self.signal
        player = Player(self._name, signal.labels, signal.rate_hz, self.samples, self._speed)
        with closing(player):
            player.wait_for_consumer()
            player.play(signal.pieces(self._block), lambda sent: on_progress(sent / self.samples))
