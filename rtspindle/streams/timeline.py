"""From stamps and arrival times to gaps, and to the time at which each sample was taken.

LSL has no sequence numbers. Stamps jitter between blocks, drift against the sample count, and may
jump or come from another clock. But jitter only ever makes them late, so the lowest recent value
of stamp − count / rate is the stream's true origin. Samples are missing only if that floor rises
for good, and the arrival times rise with it.
"""

import math
from dataclasses import dataclass

_WINDOW_S = 2.0  # of signal; the floor is the lowest origin in the last two windows
_LASTING_S = 0.5  # for a shift to count, on the wall clock and in signal
_DRIFT = 2e-4  # the most by which two computers' clocks differ in rate
_PLAUSIBLE_TRANSPORT_S = (-0.1, 2.0)


@dataclass
class _Shift:
    """The stamps are later than the count explains. So far, by at least `size_s`."""

    first_size_s: float
    size_s: float
    skew_s: float
    arrival_s: float
    samples: int


class Timeline:
    """`rate_hz` is the number of samples in a second of stamps."""

    def __init__(self, rate_hz: float, gap_s: float) -> None:
        self._rate_hz, self._gap_s = rate_hz, max(gap_s, 1.5 / rate_hz)
        self._floors_s = [math.inf, math.inf]
        self._window_end = 0.0
        self._last_origin_s = math.inf  # by arrival
        self._skew_s = math.inf  # the least arrival − stamp: clock offset plus fastest transport
        self._shift: _Shift | None = None
        self._correction_s = 0.0  # added to the stamps, to undo their jumps
        self._earlier_origin_s = 0.0
        self.samples = 0
        """Gaps included."""
        self.clock_offset_s = 0.0
        """What LSL says must be added to the stamps to put them on this computer's clock."""
        self.clock_jumps = 0
        self.by_arrival = False

    @property
    def stamps_trusted(self) -> bool:
        """If not, they are from some other clock, and times go by the earliest arrivals."""
        low, high = _PLAUSIBLE_TRANSPORT_S
        return not self.by_arrival and low < self._skew_s - self.clock_offset_s < high

    @property
    def gap_suspected(self) -> bool:
        return self._shift is not None

    def go_by_arrival(self) -> None:
        """Ignore the stamps from now on."""
        self._floors_s, self._skew_s, self._shift = [self._last_origin_s] * 2, 0.0, None
        self.by_arrival = True

    def sample_at(self, time_s: float) -> float:
        """The inverse of `time_s`."""
        return (time_s - self.time_s(0)) * self._rate_hz

    def time_s(self, sample: float) -> float:
        """When a recent sample was stamped, on this computer's clock, without the jitter."""
        offset_s = self.clock_offset_s if self.stamps_trusted else self._skew_s
        if min(self._floors_s) == math.inf:  # no block has come on this connection
            return self._earlier_origin_s + sample / self._rate_hz
        return min(self._floors_s) + sample / self._rate_hz + offset_s

    def continue_from(self, samples: int, ended_s: float) -> None:
        """Count on from an earlier connection's samples, whose last came at `ended_s`."""
        self.samples, self._earlier_origin_s = samples, ended_s - samples / self._rate_hz

    def skip(self, samples: int) -> None:
        """Count samples that are known to be missing, or that came without a stamp."""
        self.samples += samples

    def observe(self, count: int, last_stamp_s: float, arrival_s: float) -> int:
        """Take a block. Return how many samples are now known to be missing before it."""
        self.samples += count
        self._last_origin_s = arrival_s - (self.samples - 1) / self._rate_hz
        last_stamp_s += self._correction_s
        if self.by_arrival or not math.isfinite(last_stamp_s):
            last_stamp_s = arrival_s
        origin_s = last_stamp_s - (self.samples - 1) / self._rate_hz
        skew_s, excess_s = arrival_s - last_stamp_s, origin_s - min(self._floors_s)
        if excess_s > self._gap_s:
            return self._follow_shift(excess_s, skew_s, arrival_s)
        self._shift = None
        if excess_s < -self._gap_s and skew_s > self._skew_s + self._gap_s:  # the stamps alone fell
            self._undo_jump(excess_s)
            return 0
        self._skew_s = min(self._skew_s + _DRIFT * count / self._rate_hz, skew_s)
        if self.samples > self._window_end:
            self._window_end = self.samples + max(_WINDOW_S * self._rate_hz, 4 * count)
            self._floors_s = [self._floors_s[1], math.inf]
        self._floors_s[1] = min(self._floors_s[1], origin_s)
        return 0

    def _follow_shift(self, size_s: float, skew_s: float, arrival_s: float) -> int:
        shift = self._shift
        if shift is None or size_s < shift.first_size_s - self._gap_s:  # a backlog, draining
            shift = self._shift = _Shift(size_s, size_s, skew_s, arrival_s, self.samples)
        shift.size_s, shift.skew_s = min(shift.size_s, size_s), min(shift.skew_s, skew_s)
        lasted_s = min(arrival_s - shift.arrival_s, (self.samples - shift.samples) / self._rate_hz)
        if lasted_s < _LASTING_S:
            return 0
        jump_s = self._skew_s - shift.skew_s  # how far the stamps moved without the arrivals
        missing_s = shift.size_s
        if jump_s > self._gap_s:
            self._undo_jump(jump_s)
            missing_s -= jump_s
        missing = round(min(missing_s, 1e9) * self._rate_hz) if missing_s > self._gap_s else 0
        self.samples += missing
        self._floors_s = [min(self._floors_s) + missing_s - missing / self._rate_hz] * 2
        self._shift = None
        return missing

    def _undo_jump(self, jump_s: float) -> None:
        self.clock_jumps += 1
        self._correction_s -= jump_s
