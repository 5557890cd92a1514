"""A channel's signal in stretches, so that a week of it takes no more memory than an hour."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from itertools import pairwise
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

from rtspindle.analysis.reference.channel import Floats, Mask

OWN_SAMPLES = 1 << 19
MARGIN_S = 60
"""By then, the slowest filter has forgotten where its stretch was cut."""


@dataclass(frozen=True)
class Trace:
    """A stretch of one channel, gaps included. Its methods count time from its own first sample.

    It overlaps its neighbours by its margins. What lies in a margin is the neighbour's to count.
    """

    uv: Floats
    """Through the montage and the mains notch. Missing samples are bridged by straight lines."""
    rate_hz: float
    sound: Mask
    """Where it was neither missing nor flagged."""
    nrem: Mask
    """Where it was sound, and the gate was open."""
    depth_uv: Floats | None = None
    """A bipolar pair's second contact, if that was asked for."""
    start: int = 0
    """How many samples of the run come before it."""
    margins: tuple[int, int] = (0, 0)

    @property
    def start_s(self) -> float:
        return self.start / self.rate_hz

    @property
    def own(self) -> slice:
        return slice(self.margins[0], len(self.uv) - self.margins[1])

    def owns(self, run_times_s: Floats) -> Mask:
        """A time before the run belongs to its first stretch, and one after it to its last."""
        first = self.start + self.own.start if self.margins[0] else -np.inf
        stop = self.start + self.own.stop if self.margins[1] else np.inf
        samples = run_times_s * self.rate_hz
        return np.asarray((first <= samples) & (samples < stop))

    def take(self, run_times_s: Floats) -> Floats:
        """Those times, or spans by their onsets, that it owns; counted from its own start."""
        onsets_s = run_times_s if run_times_s.ndim == 1 else run_times_s[:, 0]
        return run_times_s[self.owns(onsets_s)] - self.start_s

    def samples_at(self, times_s: Floats) -> NDArray[np.intp]:
        return np.clip(np.rint(times_s * self.rate_hz), 0, len(self.uv) - 1).astype(np.intp)

    def mask(self, run_spans_s: Floats) -> Mask:
        return mask_of(run_spans_s * self.rate_hz - self.start, len(self.uv))

    def bins(self, width: int, step: int | None = None) -> NDArray[np.intp]:
        """The first samples of the whole bins that it owns, when the run is cut into such bins."""
        step = step or width
        first = self.own.start + -(self.start + self.own.start) % step
        return np.arange(first, min(self.own.stop, len(self.uv) - width + 1), step)


Track: TypeAlias = Iterable[Trace]
"""All of a channel, in order. It can be gone through again and again."""


@dataclass(frozen=True)
class Stretches:
    """A track that makes each stretch afresh, from the first sample and the end that it needs."""

    make: Callable[[int, int, tuple[int, int]], Trace]
    samples: int
    rate_hz: float
    multiple: int = 1
    """Every stretch, and its own part, starts at a multiple of this."""

    def __len__(self) -> int:
        return len(self._firsts)

    def __iter__(self) -> Iterator[Trace]:
        for first, last in pairwise([*self._firsts, self.samples]):
            start, stop = max(first - self._margin, 0), min(last + self._margin, self.samples)
            yield self.make(start, stop, (first - start, stop - last))

    @property
    def _margin(self) -> int:
        return self.multiple * round(MARGIN_S * self.rate_hz / self.multiple)

    @property
    def _firsts(self) -> range:
        own = max(OWN_SAMPLES // self.multiple * self.multiple, 2 * self._margin)
        return range(0, self.samples, own)


def with_events(track: Track, run_times_s: Floats) -> Iterator[tuple[Trace, Floats]]:
    """Each stretch that owns any of these times or spans, with what it takes of them."""
    if not len(run_times_s):
        return
    for trace in track:
        if len(own_s := trace.take(run_times_s)):
            yield trace, own_s


def mask_of(spans: Floats, samples: int) -> Mask:
    """From spans in samples, which may reach beyond either end."""
    mask, edges = np.zeros(samples, bool), np.rint(spans).clip(0, samples).astype(int)
    for start, stop in edges[edges[:, 0] < edges[:, 1]].tolist():
        mask[start:stop] = True
    return mask
