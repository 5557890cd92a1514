"""Watch how a stream keeps time, and say what is wrong with it."""

from collections.abc import Iterator
from itertools import accumulate, pairwise

from rtspindle.config import Config
from rtspindle.live.feed import Feed

_WATCHED_S = 3.0
_SAME_BLOCK_S = 0.001  # pulls closer than this are taken for parts of one block
_PERIOD_S = 4.0
_RATE_TOLERANCE = 0.1


class BlockWatch:
    """Measures how long the sender's blocks are, over the first seconds."""

    def __init__(self, budget_s: float) -> None:
        self._budget_s = budget_s
        self._arrivals_s: list[float] = []
        self.block_s: float | None = None

    def observe(self, arrival_s: float) -> str | None:
        """Return a warning, once, if the blocks alone are longer than the budget."""
        arrivals = self._arrivals_s
        if self.block_s or (arrivals and arrival_s - arrivals[-1] < _SAME_BLOCK_S):
            return None
        arrivals.append(arrival_s)
        if arrival_s - arrivals[0] < _WATCHED_S:
            return None
        # The block that the median sample waits for; short ones are many, but hold few samples.
        lengths = sorted(later - earlier for earlier, later in pairwise(arrivals))
        totals = zip(lengths, accumulate(lengths), strict=True)
        self.block_s = next(s for s, total in totals if 2 * total >= arrival_s - arrivals[0])
        if self.block_s <= self._budget_s:
            return None
        return (
            f"budget.pipeline_s ({1000 * self._budget_s:.0f} ms) cannot be met: blocks come "
            f"every {1000 * self.block_s:.0f} ms. Shorten them at the sender, or raise the budget."
        )


class PaceWatch:
    """Holds the count of samples, and their stamps, against the wall clock.

    Only what lasts for three periods counts, so that a stall and its backlog do not.
    """

    def __init__(self, rate_hz: float) -> None:
        self._rate_hz = rate_hz
        self._mark: tuple[float, int, float] | None = None
        self._paces: list[tuple[float, float]] = []  # of the count, and of the stamps
        self.wrong_rate_hz: float | None = None
        """The rate at which samples really come, while that is not the declared one."""
        self.stamps_are_wrong = False

    def observe(self, arrival_s: float, received: int, stamp_s: float) -> None:
        then_s, before, then_stamp_s = self._mark = self._mark or (arrival_s, received, stamp_s)
        if (elapsed_s := arrival_s - then_s) < _PERIOD_S:
            return
        self._mark = arrival_s, received, stamp_s
        pace = (received - before) / self._rate_hz / elapsed_s, (stamp_s - then_stamp_s) / elapsed_s
        self._paces = [*self._paces[-2:], pace]
        if len(self._paces) == 3:
            counts, stamps = zip(*self._paces, strict=True)
            off_count = min(counts) > 1 + _RATE_TOLERANCE or max(counts) < 1 - _RATE_TOLERANCE
            off_stamps = all(not abs(pace - 1) < _RATE_TOLERANCE for pace in stamps)
            self.wrong_rate_hz = self._rate_hz * counts[-1] if off_count else None
            self.stamps_are_wrong |= off_stamps and not off_count


class TimingWatch:
    def __init__(self, feed: Feed, config: Config) -> None:
        budget_s = config.budget.pipeline_s
        self._lead_s = config.hardware.lead_s if config.protocol else None
        self._feed, self._clock_jumps, self._doubted = feed, 0, False
        self.blocks, self.pace = BlockWatch(budget_s), PaceWatch(feed.header.rate_hz)

    @property
    def alarm(self) -> str | None:
        if not self.pace.wrong_rate_hz:
            return None
        return (
            f"The stream declares {self._feed.header.rate_hz:g} Hz, but about "
            f"{float(f'{self.pace.wrong_rate_hz:.2g}'):g} samples come each second."
        )

    def observe(self) -> Iterator[str]:
        """Call after each pull. Yields what the user should be told."""
        feed, timeline = self._feed, self._feed.timeline
        if warning := self.blocks.observe(feed.arrival_s):
            yield warning
        if self._lead_s is not None and (block_s := self.blocks.block_s):
            if block_s > self._lead_s:
                yield (
                    f"hardware.lead_s ({1000 * self._lead_s:.0f} ms) is less than a block "
                    f"({1000 * block_s:.0f} ms), so pulses will be late or dropped."
                )
            self._lead_s = None
        if not feed.header.replay_speed:
            self.pace.observe(feed.arrival_s, feed.ring.written, feed.last_stamp_s)
        if self.pace.stamps_are_wrong and not timeline.by_arrival:
            timeline.go_by_arrival()
        if timeline.clock_jumps > self._clock_jumps:
            yield f"The stream's stamps jumped at {timeline.samples / feed.header.rate_hz:.1f} s."
        self._clock_jumps = timeline.clock_jumps
        measured = self.blocks.block_s and feed.speed == 1  # by then LSL has its clock offset
        if measured and not self._doubted and (timeline.by_arrival or not timeline.stamps_trusted):
            self._doubted = True
            yield "The stream's stamps are not on its LSL clock, so arrival times are used."
