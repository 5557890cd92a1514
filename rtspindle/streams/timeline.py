"""From stamps and arrival times to gaps, and to the time at which each sample was taken.

LSL has no sequence numbers, so a loss shows only in the lags (see `floor`). Drift moves their floor
gradually, a late block rises above it for a moment, and a loss makes it step up for good. A block
that is late enough to follow a loss is therefore kept back until the next ones show which it was.
Then the gap is placed at its very sample, and no pulse is timed across a gap that is not yet known.
"""

import math
from abc import ABC, abstractmethod
from collections import deque
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from rtspindle.sources.header import StreamHeader
from rtspindle.streams.floor import Floor, Rhythm, first_slope
from rtspindle.streams.stamps import Kind, Stamps

_SETTLING_S = 1.3  # a connection's first blocks wait this long, until its habits are known
_LASTING_S = 0.5  # for a step to count
_LASTING_BLOCKS = 5
LONGEST_DOUBT_S = 10.0  # of signal
_LEAST_STEP_S = 0.008
_PLAIN_STEP_S = 0.05  # which is a loss however long the blocks are
_STEP_PER_BLOCK = 0.75  # a link loses whole blocks
_WHOLE_BLOCKS_S = 0.004
_SLACK_S = 0.003


class Line(NamedTuple):
    """When each sample was taken, on this computer's LSL clock. Samples count with their gaps."""

    origin_s: float
    period_s: float

    def time_s(self, sample: float) -> float:
        return self.origin_s + sample * self.period_s

    def sample_at(self, time_s: float) -> float:
        return (time_s - self.origin_s) / self.period_s


class Span(NamedTuple):
    """After `missing` lost samples come `size` of those that were pulled."""

    missing: int
    size: int
    line: Line
    arrival_s: float


class Start(NamedTuple):
    """Where an earlier connection ended: how many samples it came to, and when the next was due."""

    samples: int = 0
    next_s: float = 0.0
    age_s: float | None = None
    """The delay that it took from the stamps, once it had judged them."""


class Clockwork(ABC):
    """Times one connection's samples, and numbers them on from an earlier connection's."""

    def __init__(self, start: Start) -> None:
        self._start = start
        self._first: int | None = None  # the number of its first sample
        self.end = start
        """Where the spans so far end."""

    @abstractmethod
    def observe(
        self, stamps_s: NDArray[np.float64], arrival_s: float, offset_s: float | None
    ) -> list[Span]:
        """Take a pull, and return what is now decided. `offset_s` is LSL's, of the two clocks."""

    def flush(self, now_s: float = math.inf) -> list[Span]:
        """Return what has waited in vain for later blocks; by default, all that is left."""
        return []

    @property
    def _age_s(self) -> float | None:
        return self._start.age_s

    def _span(self, missing: int, count: int, own: Line, arrival_s: float) -> Span:
        """`own` counts from this connection's first sample."""
        if self._first is None:
            if self._start.samples:  # only our own clock spans the two connections
                missing = max(1, round((own.origin_s - self._start.next_s) / own.period_s))
            self._first = self._start.samples + missing
        line = Line(own.time_s(-self._first), own.period_s)
        samples = self.end.samples + missing + count
        self.end = Start(samples, line.time_s(samples), self._age_s)
        return Span(missing, count, line, arrival_s)


def clockwork_for(header: StreamHeader, gap_s: float | None, start: Start) -> Clockwork:
    if header.replay_speed:
        return ReplayTimeline(header.rate_hz, header.replay_speed, start)
    return Timeline(header.rate_hz, gap_s, start, "counted" if header.counts_stamps else None)


class _Pull(NamedTuple):
    missing: int  # before it, as far as is known
    size: int
    sent_s: float
    arrival_s: float


class Timeline(Clockwork):
    """`gap_s` is the shortest gap to look for. None means as short as the jitter lets one see."""

    def __init__(
        self,
        rate_hz: float,
        gap_s: float | None = None,
        start: Start = Start(),  # noqa: B008
        kind: Kind | None = None,
    ) -> None:
        super().__init__(start)
        self._rate_hz, self._gap_s = rate_hz, gap_s
        self.stamps = Stamps(rate_hz, kind, start.age_s)
        self.rhythm, self.floor = Rhythm(rate_hz), Floor()
        self._settling: list[tuple[NDArray[np.float64], float]] | None = []
        self._offset_s: float | None = None
        self._doubted: list[tuple[_Pull, float]] = []  # each with its height over the floor
        self._decided: list[_Pull] = []
        self._recent: deque[tuple[float, float]] = deque(maxlen=1000)  # signal times and heights
        self._samples = self._waiting = 0  # decided, with their gaps; and doubted
        self._arrival_s, self._step_s = 0.0, _PLAIN_STEP_S

    @property
    def has_offset(self) -> bool:
        """Whether LSL has measured the sender's clock against ours."""
        return self._offset_s is not None

    @property
    def stamps_behind_s(self) -> float | None:
        """How much earlier the last sample's stamp is than the time that it is given."""
        if self._offset_s is None:
            return None
        signal_s = (self._samples + self._waiting - 1) / self._rate_hz
        return signal_s + self.floor.at(signal_s) - self.stamps.last_s - self._offset_s

    @property
    def real_rate_hz(self) -> float | None:
        return self._rate_hz / (1 + self.floor.slope) if self.floor.is_settled else None

    def observe(
        self, stamps_s: NDArray[np.float64], arrival_s: float, offset_s: float | None
    ) -> list[Span]:
        self._arrival_s, self._offset_s = arrival_s, offset_s
        self.stamps.judge(len(stamps_s), stamps_s.item(-1), arrival_s)
        if self._settling is None:
            self._take(stamps_s, arrival_s, counts_in_rhythm=True)
            return self._release()
        self._settling.append((stamps_s.copy(), arrival_s))
        self._waiting += len(stamps_s)
        is_long = self._waiting > LONGEST_DOUBT_S * self._rate_hz
        return self.flush(math.inf if is_long else arrival_s)

    def flush(self, now_s: float = math.inf) -> list[Span]:
        if self._settling and now_s - self._settling[0][1] > _SETTLING_S:
            self._settle(self._settling)
        elif now_s - self._arrival_s > self._lasting_s:
            self._let_through(len(self._doubted))
        if now_s == math.inf:
            self._let_through(len(self._doubted))
        return self._release()

    @property
    def _age_s(self) -> float | None:
        """A backlog at the start makes the stamps look old, so the floor must have been found."""
        is_judged = self.has_offset and self.floor.is_fitted
        return (self.stamps.age_s or 0) if is_judged else self._start.age_s

    @property
    def _lasting_s(self) -> float:
        blocks_s = _LASTING_BLOCKS * self.rhythm.block_s
        return min(max(_LASTING_S, blocks_s), LONGEST_DOUBT_S)

    def _settle(self, pulls: list[tuple[NDArray[np.float64], float]]) -> None:
        """Go through the first pulls twice: to learn the sender's habits, and to judge them."""
        self._settling, self._waiting = None, 0
        received, lags = 0, []
        for stamps_s, arrival_s in pulls:
            sent_s = self.stamps.sent_s(len(stamps_s), stamps_s.item(-1), arrival_s, None)
            self.rhythm.add(len(stamps_s), arrival_s, sent_s)
            received += len(stamps_s)
            signal_s = (received - 1) / self._rate_hz
            lags.append((signal_s, sent_s - signal_s))
        self.floor = Floor(first_slope(lags))
        self._measure()
        self.stamps.rewind()
        for stamps_s, arrival_s in pulls:
            self._take(stamps_s, arrival_s, counts_in_rhythm=False)

    def _measure(self) -> None:
        rhythm = self.rhythm
        rhythm.measure()
        block_s = min(_STEP_PER_BLOCK * rhythm.block_s, _PLAIN_STEP_S)
        least_s = self._gap_s or max(_LEAST_STEP_S, block_s, rhythm.jitter_s)
        self._step_s = max(least_s, 1.5 / self._rate_hz)

    def _take(
        self, stamps_s: NDArray[np.float64], arrival_s: float, *, counts_in_rhythm: bool
    ) -> None:
        size, losses = len(stamps_s), self.stamps.losses(stamps_s)
        sent_s = self.stamps.sent_s(size, stamps_s.item(-1), arrival_s, self._offset_s)
        if self._has_fallen_back(size, sent_s, arrival_s):
            self.stamps.fell_back(arrival_s)
            sent_s = arrival_s
        if counts_in_rhythm:
            self.rhythm.add(size, arrival_s, sent_s)
        missing = first = 0
        for place, lost in self._believable(losses, size, sent_s):
            if place > first:
                self._weigh(_Pull(missing, place - first, sent_s, arrival_s))
            missing, first = lost, place
        self._weigh(_Pull(missing, size - first, sent_s, arrival_s))

    def _has_fallen_back(self, size: int, sent_s: float, arrival_s: float) -> bool:
        """Whether the stamps alone say that a block was sent before it can have been taken."""
        if sent_s == arrival_s:
            return False
        least_s = max(_LEAST_STEP_S, self.rhythm.jitter_s)
        if not self.floor.is_fitted:
            least_s *= 2
        return self._height_s(size, sent_s) < -least_s < self._height_s(size, arrival_s)

    def _believable(
        self, losses: list[tuple[int, int]], size: int, sent_s: float
    ) -> list[tuple[int, int]]:
        """Stamps can skip when nothing is lost. Then the block comes too early to be true."""
        if not losses:
            return losses
        losses = [(at, lost) for at, lost in losses if lost >= (self._gap_s or 0) * self._rate_hz]
        lost = sum(lost for _, lost in losses)
        slack_s = _SLACK_S + self.rhythm.jitter_s / 2 + 1e-3 * lost / self._rate_hz
        return losses if self._height_s(size + lost, sent_s) > -slack_s else []

    def _height_s(self, ahead: int, sent_s: float) -> float:
        """How far over the floor a pull is that ends so many samples after all earlier ones."""
        signal_s = (self._samples + self._waiting + ahead - 1) / self._rate_hz
        return sent_s - signal_s - self.floor.at(signal_s)

    def _weigh(self, pull: _Pull) -> None:
        height_s = self._height_s(pull.missing + pull.size, pull.sent_s)
        if height_s <= self._step_s:
            if self._doubted:
                self._let_through(len(self._doubted))
            self._accept(pull, height_s)
            return
        self._doubted.append((pull, height_s))
        self._waiting += pull.missing + pull.size
        doubted_s = (self._waiting - self._doubted[0][0].missing) / self._rate_hz
        if doubted_s >= self._lasting_s and len(self._doubted) > 2:
            self._decide()

    def _decide(self) -> None:
        """Every block has been late for a while. Has a backlog, a drift or a loss done that?"""
        heights_s = [height_s for _, height_s in self._doubted]
        half, plain_s = len(heights_s) // 2, min(self._step_s, _PLAIN_STEP_S)
        lowest_s = min(heights_s)
        if min(heights_s[half:]) < min(heights_s[:half]) - plain_s:  # a backlog, draining
            self._let_through(half)
            return
        if self._lowest_is_fleeting():
            self._let_through(heights_s.index(lowest_s) + 1)
            return
        since_s = self._samples / self._rate_hz - self._lasting_s / 2
        before_s = min((height_s for at_s, height_s in self._recent if at_s > since_s), default=0)
        step_s, doubted = lowest_s - max(before_s, 0), self._doubted
        self._doubted, self._waiting = [], 0
        if step_s < _STEP_PER_BLOCK * self._step_s:  # a drift that the floor has yet to learn
            taken = 1 + max(at for at, s in enumerate(heights_s) if s < lowest_s + self._step_s)
            for pull, height_s in doubted[:taken]:
                self._accept(pull, height_s)
        else:  # a fitted floor knows the height before the step better than a few blocks do
            step_s = lowest_s if self.floor.is_fitted else step_s
            first, height_s = doubted[0]
            missing = first.missing + self._lost(step_s)
            self._accept(first._replace(missing=missing), height_s - step_s)
            taken = 1
        for pull, _ in doubted[taken:]:
            self._weigh(pull)

    def _lowest_is_fleeting(self) -> bool:
        """Whether the least late blocks are jitter before a loss, or a backlog before a stall.

        After a loss, blocks stay at one height for a while, unless the next loss follows at once.
        """
        lowest_s = min(height_s for _, height_s in self._doubted)
        near_s = [pull.sent_s for pull, s in self._doubted if s < lowest_s + self._step_s]
        silence_s = max(b.sent_s - a.sent_s for (a, _), (b, _) in pairwise(self._doubted))
        may_be_no_loss = lowest_s < 2 * self._step_s or silence_s > self._lasting_s / 2
        usual_s = self.rhythm.block_s + self.rhythm.jitter_s
        stayed_s = sum(min(later - earlier, usual_s) for earlier, later in pairwise(near_s))
        return may_be_no_loss and stayed_s < self._lasting_s / 4

    def _lost(self, step_s: float) -> int:
        signal_s, block_s = min(step_s / (1 + self.floor.slope), 1e9), self.rhythm.block_s
        whole_s = round(signal_s / block_s) * block_s
        is_whole = whole_s and abs(signal_s - whole_s) < _WHOLE_BLOCKS_S
        return max(1, round((whole_s if is_whole else signal_s) * self._rate_hz))

    def _accept(self, pull: _Pull, height_s: float) -> None:
        self._decided.append(pull)
        self._samples += pull.missing + pull.size
        signal_s = (self._samples - 1) / self._rate_hz
        self._recent.append((signal_s, height_s))
        if self.floor.add(signal_s, pull.sent_s - signal_s):
            self._measure()

    def _let_through(self, count: int) -> None:
        """These were merely late, and so teach the floor nothing."""
        for pull, _ in self._doubted[:count]:
            self._decided.append(pull)
            self._samples += pull.missing + pull.size
            self._waiting -= pull.missing + pull.size
        del self._doubted[:count]

    def _release(self) -> list[Span]:
        if not self._decided:
            return []
        origin_s = self.floor.at(0) - (self.stamps.age_s or 0)
        line = Line(origin_s, (1 + self.floor.slope) / self._rate_hz)
        decided, self._decided = self._decided, []
        return [
            self._span(missing, size, line, arrival_s) for missing, size, _, arrival_s in decided
        ]


class ReplayTimeline(Clockwork):
    """For `replay`, whose stamps are exact signal time however fast it plays."""

    def __init__(self, rate_hz: float, speed: float, start: Start) -> None:
        super().__init__(start)
        self._rate_hz, self._speed, self._period_s = rate_hz, speed, 1 / (rate_hz * speed)
        self._first_s: float | None = None
        self._samples, self._origin_s = 0, math.inf

    def observe(
        self, stamps_s: NDArray[np.float64], arrival_s: float, offset_s: float | None
    ) -> list[Span]:
        if self._first_s is None:
            self._first_s = stamps_s.item(0)
        before, size = self._samples, len(stamps_s)
        samples = round((stamps_s.item(-1) - self._first_s) * self._rate_hz) + 1
        self._samples = max(samples, before + size)
        self._origin_s = min(self._origin_s, arrival_s - (self._samples - 1) * self._period_s)
        is_timed = self._speed == 1 and offset_s is not None
        line = Line(self._first_s + (offset_s or 0) if is_timed else self._origin_s, self._period_s)
        if self._samples == before + size:
            return [self._span(0, size, line, arrival_s)]
        numbers = np.rint((stamps_s - self._first_s) * self._rate_hz).astype(int)
        missing = np.diff(numbers, prepend=before - 1) - 1
        starts = sorted({0, *np.flatnonzero(missing > 0).tolist()})
        return [
            self._span(max(missing.item(start), 0), stop - start, line, arrival_s)
            for start, stop in zip(starts, [*starts[1:], size], strict=True)
        ]
