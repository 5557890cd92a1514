"""Measure how far ahead a rig needs its pulses to be decided.

A pulse may be decided on any sample, and a block's first is the oldest by the time that its
messages go out. So the lead is that age, in a usual second's worst block, plus what the outputs
need. Taking the usual second leaves stalls out: no lead could make up for them.
"""

import math
import statistics
from collections import deque

from rtspindle.config.signal import LONGEST_LEAD_S

FIRST_GUESS_S = 0.05

_SECONDS = (3, 30)  # the fewest and the most that are judged
_SPARE_S = 0.003
_BACKLOG_S = 0.25  # a block that has waited this long for the engine says nothing of the rig
# The phase predictor has to adjust to each change, so small ones are not made.
_TOO_SHORT_BY_S, _TOO_LONG_BY_S = 0.002, 0.008


class LeadMeter:
    def __init__(self) -> None:
        self._worst_s: deque[float] = deque(maxlen=_SECONDS[1])
        self._age_s, self._second_end_s = 0.0, -math.inf

    def observe(self, taken_s: float, arrival_s: float, now_s: float) -> bool:
        """Take a block's first sample, once it is processed. Return whether a second is over."""
        if now_s - arrival_s > _BACKLOG_S:
            return False
        self._age_s = max(self._age_s, now_s - taken_s)
        if self._second_end_s == -math.inf:
            self._second_end_s = now_s + 1
        if now_s < self._second_end_s:
            return False
        self._worst_s.append(self._age_s)
        self._age_s, self._second_end_s = 0.0, now_s + 1
        return True

    def needed_s(self, outputs_s: float = 0, pace: float = 1) -> float | None:
        """In the signal's seconds, each of which lasts `pace`. None if it is too soon to say."""
        if len(self._worst_s) < _SECONDS[0]:
            return None
        needed_s = (statistics.median(self._worst_s) + outputs_s + _SPARE_S) / pace
        return min(math.ceil(1000 * needed_s) / 1000, LONGEST_LEAD_S)


def is_worth_changing(lead_s: float, needed_s: float) -> bool:
    return not -_TOO_LONG_BY_S <= needed_s - lead_s <= _TOO_SHORT_BY_S + 1e-9
