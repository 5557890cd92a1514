"""Undo what has happened to a file's stamps, and not to its samples."""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from rtspindle.files.clock import DAY_S, HOUR_S

_CLOCK_CHANGE = (
    "Its stamps jump by an hour. That is taken as a clock change for summer time, not a gap."
)
_JUMPS = {HOUR_S: _CLOCK_CHANGE, -HOUR_S: _CLOCK_CHANGE, -DAY_S: None}  # the last is midnight
_NEAR_S = 0.3  # beyond the usual step
_UNSET_S, _LEAST_LEAP_S = 3.0, 100.0
_MOST_UNSET = 4096  # samples
_UNITS_S = (1.0, 1e-3, 1e-6, 1e-9)


class Mender:
    """Takes a file's stamps in order, and in seconds. Their blocks play no part."""

    def __init__(self, note: Callable[[str], None] = lambda text: None) -> None:
        self._note, self._count = note, 0
        self._last_s, self._shift_s, self._is_unset = np.nan, 0.0, True

    def mend(self, stamps_s: NDArray[np.float64]) -> NDArray[np.float64]:
        known = np.flatnonzero(np.abs(stamps_s) < 1e15)
        shifts_s = np.full(len(stamps_s), self._shift_s)
        steps_s = np.diff(stamps_s[known], prepend=self._last_s)
        for at in np.flatnonzero(np.abs(steps_s) > _LEAST_LEAP_S).tolist():
            place, step_s = int(known[at]), float(steps_s[at])
            if false_s := self._false_part_s(step_s, stamps_s[place] - step_s, self._count + place):
                self._shift_s -= false_s
                shifts_s[place:] = self._shift_s
        self._count += len(stamps_s)
        self._last_s = stamps_s[known[-1]] if len(known) else self._last_s
        return np.asarray(stamps_s + shifts_s)

    def _false_part_s(self, step_s: float, before_s: float, count: int) -> float:
        is_unset, self._is_unset = self._is_unset, False
        if is_unset and step_s > 0 and abs(before_s) < _UNSET_S and count <= _MOST_UNSET:
            self._note("Its first stamps are near zero, and then leap. That is not taken as a gap.")
            return step_s - abs(before_s) / max(count - 1, 1)
        for jump_s, note in _JUMPS.items():
            if abs(step_s - jump_s) < _NEAR_S or step_s == jump_s + 1:  # or in whole seconds
                if note:
                    self._note(note)
                return jump_s
        return 0


def unit_s(per_unit_hz: float, expected_hz: float) -> float | None:
    """The unit in which stamps that show `per_unit_hz` come near a rate, if there is one."""
    return next((s for s in _UNITS_S if 0.1 < per_unit_hz / s / expected_hz < 10), None)


def unit_by_size_s(stamp: float) -> float | None:
    """The unit in which a stamp is a Unix time of these decades, if that is not the second."""
    return next((s for s in _UNITS_S[1:] if 5e8 < stamp * s < 5e9), None)
