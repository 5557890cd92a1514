"""What a reference method takes, and what it gives."""

from collections import defaultdict
from dataclasses import dataclass, field
from typing import Literal, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

Floats: TypeAlias = NDArray[np.float64]
Mask: TypeAlias = NDArray[np.bool_]
Band: TypeAlias = tuple[float, float]


class Found(NamedTuple):
    onset_s: float
    end_s: float
    peak_s: float
    """A burst's highest point, or a downstate's trough."""


class Pool:
    """The NREM values behind a method's thresholds, from a recording too long to hold.

    The method is first run on every stretch, only to fill the pool, and then again for its events.
    It asks for the same values in the same order each time, and by that order they are told apart.
    Only every `step`th sample is kept.
    """

    def __init__(self, step: int) -> None:
        self.step, self._asked = step, 0
        self._parts: defaultdict[int, list[Floats]] = defaultdict(list)
        self._whole: dict[int, Floats] | None = None

    def begin_stretch(self) -> None:
        self._asked = 0

    def close(self) -> None:
        self._whole = {place: np.concatenate(parts) for place, parts in self._parts.items()}
        self._parts.clear()

    def exchange(self, own: Floats, step: int) -> Floats:
        """While it is filling, a stretch gets its own values back."""
        self._asked += 1
        if self._whole is not None:
            return self._whole[self._asked]
        self._parts[self._asked].append(own[::step].copy())
        return own


@dataclass(frozen=True)
class Channel:
    """One channel's whole recording, or with a `pool` a stretch of it. Every sample is finite."""

    uv: Floats
    rate_hz: float
    nrem: Mask
    """The samples that thresholds are taken from. Events are found everywhere."""
    polarity: Literal["negative", "positive"] = "negative"
    """The sign of its downstates."""
    depth_uv: Floats | None = None
    """For a surface-minus-depth pair, the contact that was subtracted."""
    notes: list[str] = field(default_factory=list)
    """A method adds a line for each rule that it had to skip."""
    pool: Pool | None = None

    def in_nrem(self, values: Floats, at: NDArray[np.intp] | None = None) -> Floats:
        """Those in all the recording's NREM: of every sample, or of the ones `at` some places."""
        own = values[self.nrem] if at is None else values[at[self.nrem[at]]]
        if not self.pool:
            return own
        return self.pool.exchange(own, self.pool.step if at is None else 1)

    def supports(self, rule: str, least_rate_hz: float) -> bool:
        """Whether the rate is enough for a rule. If not, that is noted."""
        if self.rate_hz < least_rate_hz:
            self.notes.append(f"The reference skips {rule}, which needs {least_rate_hz:g} Hz.")
        return self.rate_hz >= least_rate_hz
