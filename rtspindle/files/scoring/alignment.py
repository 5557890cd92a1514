"""From a hypnogram's times of day to the recording's seconds."""

import statistics
from collections.abc import Sequence
from datetime import datetime, timedelta
from itertools import pairwise

from rtspindle.files.clock import DAY_S, HOUR_S, Moment

_EXACT_S = 0.51  # clock times are often written in whole seconds
_CHANGE_HOURS = range(5)  # clocks are changed on the hour, in the small hours
_FARTHEST_S = (-DAY_S, 60 * DAY_S)  # from the recording's start; further off, a date is another's


def elapsed_s(
    moments: Sequence[Moment], lengths_s: Sequence[float] | None
) -> tuple[list[float], Moment | None]:
    """Each time from the first, across midnights; and where the clock was changed, if it was.

    `lengths_s` are the rows' own durations. Without them, the usual step stands in.
    """
    steps_s = [_step_s(a, b) for a, b in pairwise(moments)]
    usual_s = statistics.median(steps_s) if steps_s else 0
    times_s, changed_at = [0.0], None
    for index, (before, step_s) in enumerate(zip(moments, steps_s, strict=False)):
        expected_s = lengths_s[index] if lengths_s else usual_s
        hour = (before.seconds + expected_s + _EXACT_S) // HOUR_S
        is_on_the_hour = hour != before.seconds // HOUR_S and hour % 24 in _CHANGE_HOURS
        if is_on_the_hour and abs(abs(step_s - expected_s) - HOUR_S) < _EXACT_S:
            step_s, changed_at = expected_s, before
        elif -HOUR_S < step_s < 0 and before.seconds // HOUR_S % 24 in _CHANGE_HOURS:
            step_s, changed_at = step_s + HOUR_S, before
        times_s.append(times_s[-1] + step_s)
    return times_s, changed_at


def offset_s(start: Moment, recording: datetime, notes: list[str], name: str) -> float:
    """How far into the recording a time of day lies."""
    own = Moment.of(recording)
    days = [(each - own.dates[0]).days for each in start.dates] if own.dates else []
    dated_s = [DAY_S * count + start.seconds - own.seconds for count in days]
    if near_s := [each for each in dated_s if _FARTHEST_S[0] < each < _FARTHEST_S[1]]:
        found_s = min(near_s, key=abs)
    else:
        found_s = (start.seconds - own.seconds + DAY_S / 2) % DAY_S - DAY_S / 2
        if dated_s:
            notes.append(
                f"{name} is dated {start.dates[0]}, but the recording {own.dates[0]}. Is it of the "
                "same night? Only its time of day is used."
            )
    if own.dates and (moved_s := _clock_moved_s(recording, found_s)):
        notes.append(
            f"By this computer's time zone, a change to or from summer time lies between the "
            f"recording's start and that of {name}. That is allowed for."
        )
        return found_s - moved_s
    return found_s


def _step_s(before: Moment, after: Moment) -> float:
    """With dates, it is the smallest that any reading of them gives."""
    step_s = after.seconds - before.seconds
    days = [abs((b - a).days) for a in before.dates for b in after.dates]
    if days and min(days) < 28:
        return step_s + DAY_S * min(days)
    return step_s + DAY_S if step_s < -DAY_S / 2 else step_s


def _clock_moved_s(start: datetime, by_clock_s: float) -> float:
    """How much more the local clock shows than has passed."""
    try:
        later = start + timedelta(seconds=by_clock_s)
        return round(by_clock_s - (later.timestamp() - start.timestamp()))
    except (OSError, OverflowError, ValueError):  # a date that the system cannot place
        return 0
