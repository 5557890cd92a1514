"""The interface of everything that is read from start to end."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray

from rtspindle.errors import UserError
from rtspindle.messages import Command
from rtspindle.sources.channels import ChannelInfo

Piece: TypeAlias = NDArray[Any] | Command

PIECE_VALUES = 1 << 18
"""About how many values a reader holds at a time."""


class Recording(ABC):
    """`name` is for messages, and `notes` say what was unusual about it."""

    def __init__(self, origin: Path | str, channels: Sequence[ChannelInfo]) -> None:
        self.name, self.channels = str(origin), tuple(channels)
        self.path = origin if isinstance(origin, Path) else None
        self.notes: list[str] = []
        self.share_read = 0.0
        self.has_commands = False
        """Whether it is a live run's, and says itself when it was armed."""

    @abstractmethod
    def read(self, columns: Sequence[int], rate_hz: float) -> Iterator[Piece]:
        """Blocks of (samples, columns) in the channels' own units, with any gaps between them.

        The columns all have the given rate. `share_read` follows along.
        """


class ArrayRecording(Recording):
    """Samples in memory, shaped (samples,) or (samples, channels)."""

    def __init__(
        self, samples: ArrayLike, labels: Sequence[str] | None = None, name: str = "The array"
    ) -> None:
        array = np.asarray(samples)
        self._samples = array[:, None] if array.ndim == 1 else array
        if self._samples.ndim != 2 or array.dtype.kind not in "fiu" or not array.size:
            raise UserError(f"{name} must hold real numbers, shaped (samples, channels).")
        length, width = self._samples.shape
        if width > length and not (labels and len(labels) == width):
            raise UserError(f"{name} is shaped {array.shape}. Transpose it to (samples, channels).")
        if labels is not None and len(labels) != width:
            raise UserError(f"{name} has {width} channels, but {len(labels)} labels were given.")
        super().__init__(name, [ChannelInfo(label, "uV") for label in labels or [""] * width])

    def read(self, columns: Sequence[int], rate_hz: float) -> Iterator[Piece]:
        step = max(1, PIECE_VALUES // len(columns))
        for start in range(0, len(self._samples), step):
            self.share_read = start / len(self._samples)
            yield self._samples[start : start + step, list(columns)]
