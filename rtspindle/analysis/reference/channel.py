"""What a reference method takes, and what it gives."""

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


@dataclass(frozen=True)
class Channel:
    """A whole recording of one channel, every sample of it finite."""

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

    def supports(self, rule: str, least_rate_hz: float) -> bool:
        """Whether the rate is enough for a rule. If not, that is noted."""
        if self.rate_hz < least_rate_hz:
            self.notes.append(f"The reference skips {rule}, which needs {least_rate_hz:g} Hz.")
        return self.rate_hz >= least_rate_hz
