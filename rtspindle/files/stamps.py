"""A file's gaps, from the stamps of its samples. How the file is cut into blocks plays no part.

A sample's lag is its stamp less its index over the rate. Jitter, rounding and one stamp for a whole
block all move the lag about, but it returns to its floor. At a gap, the floor rises for good.
"""

from collections.abc import Callable, Iterable, Iterator
from itertools import chain
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from rtspindle.files.mending import Mender
from rtspindle.files.recording import Piece
from rtspindle.messages import Gap

Stamped: TypeAlias = tuple[NDArray[Any], NDArray[np.float64]]
"""Samples, and their stamps in seconds. NaN is the stamp of a sample that follows on."""

_BEHIND_S = 0.5  # the floor before a step is the lowest lag in this long
_AHEAD_S = 10.0  # and the floor after it; a sender may take this long to catch up
_LONGEST_WINDOW = 1 << 18
_DRIFT = 1e-3
_RATE_MISFIT = 1e-3  # no crystal is that far off
_WHOLE_SAMPLES = 0.02
_ROUNDING = 5e-4
_USUAL_SPAN = 0.05
_LONGEST_GAP_S = 1e9


def with_gaps(
    blocks: Iterable[Stamped], rate_hz: float, gap_s: float, note: Callable[[str], None]
) -> Iterator[Piece]:
    """The samples, with each gap before the first sample that follows it."""
    finder, held, sent = _Finder(rate_hz, gap_s), list[NDArray[Any]](), 0
    mender = Mender(note)
    for block in chain(blocks, [None]):
        if block is not None:
            held.append(block[0])
            finder.add(mender.mend(block[1]))
        if not held or (block is not None and finder.count - sent < 2 * finder.ahead):
            continue
        until = finder.count if block is None else finder.count - finder.ahead
        samples = np.concatenate(held)
        for index, missing in finder.gaps(sent, until):
            yield samples[: index - sent]
            yield Gap(missing)
            samples, sent = samples[index - sent :], index
        yield samples[: until - sent]
        held, sent = [samples[until - sent :]], until
    if finder.jumps_back:
        note("Its stamps jump back. The samples are taken in the order that they are stored.")
    elif stamped_hz := finder.other_rate_hz():
        note(
            f"Its stamps show {stamped_hz:.5g} Hz, but times are counted at {rate_hz:g} Hz. Either "
            "that rate is off (--rate), or samples are missing in pieces too short to place."
        )


class _Finder:
    def __init__(self, rate_hz: float, gap_s: float) -> None:
        self._rate_hz, self._gap_s = rate_hz, max(gap_s, 0.75 / rate_hz)
        self._behind = int(np.clip(_BEHIND_S * rate_hz, 2, _LONGEST_WINDOW // 2))
        self.ahead = int(np.clip(_AHEAD_S * rate_hz, 4, _LONGEST_WINDOW))
        self.count, self.jumps_back = 0, False
        self._new: list[NDArray[np.float64]] = []
        self._lags_s, self._start = np.empty(0), 0  # less the gaps that have been found
        self._first_lag_s, self._missing_s = np.nan, 0.0

    def add(self, stamps_s: NDArray[np.float64]) -> None:
        self._new.append(stamps_s)
        self.count += len(stamps_s)

    def gaps(self, start: int, stop: int) -> Iterator[tuple[int, int]]:
        """The index after each gap in a range of samples, and how many are missing there."""
        self._take_new(keep_from=start - self.ahead)
        steps_s = np.diff(self._lags_s, prepend=self._lags_s[:1])
        steps_s[: start - self._start] = steps_s[stop - self._start :] = 0
        self.jumps_back |= bool(np.any(steps_s < -_AHEAD_S))
        for place in np.flatnonzero(steps_s > self._gap_s / 2).tolist():
            if (shift_s := self._lasting_shift_s(place)) > self._gap_s:
                self._lags_s[:place] += shift_s  # so that the floor before the gap still serves
                self._missing_s += shift_s
                yield self._start + place, round(min(shift_s, _LONGEST_GAP_S) * self._rate_hz)

    def other_rate_hz(self) -> float | None:
        """The rate that the stamps show, if it is clearly not the stated one."""
        if self.count < 2 * self.ahead:
            return None
        counted_s = self.count / self._rate_hz
        drift_s = float(self._lags_s[-1] - self._first_lag_s - self._missing_s)
        misfit = abs(drift_s) > max(_RATE_MISFIT * counted_s, 0.5) and counted_s + drift_s > 0
        return self.count / (counted_s + drift_s) if misfit else None

    def _take_new(self, keep_from: int) -> None:
        stamps_s, self._new = np.concatenate([np.empty(0), *self._new]), []
        stamps_s[~(np.abs(stamps_s) < 1e15)] = np.nan
        new_s = stamps_s - np.arange(self.count - len(stamps_s), self.count) / self._rate_hz
        dropped = max(keep_from - self._start, 0)
        lags_s = np.concatenate([self._lags_s[dropped:], new_s])
        known = np.flatnonzero(np.isfinite(lags_s))
        if len(known):
            latest = np.searchsorted(known, np.arange(len(lags_s)), "right") - 1
            lags_s = lags_s[known[np.maximum(latest, 0)]]
            if np.isnan(self._first_lag_s):
                self._first_lag_s = lags_s[0]
        self._lags_s, self._start = lags_s, self._start + dropped

    def _lasting_shift_s(self, place: int) -> float:
        lags_s, recent = self._lags_s, max(place - self._behind, 0)
        before_s, after_s = lags_s[recent:place], lags_s[place : place + self.ahead]
        floor_s = before_s.min()
        if recent:  # a block stamped too early makes no gap as the stamps return
            floor_s = max(floor_s, lags_s[max(recent - self._behind, 0) : recent].min())
        shift_s, step_s = after_s.min() - floor_s, lags_s[place] - lags_s[place - 1]
        if shift_s <= self._gap_s / 2:
            return 0.0
        if len(after_s) < self.ahead and shift_s <= np.ptp(lags_s[:place][-self.ahead :]):
            return 0.0  # the file ends before the lag could return
        is_exact = max(np.ptp(before_s), np.ptp(after_s[:2])) < 0.5 / self._rate_hz
        return float(step_s if is_exact and abs(step_s - shift_s) < _DRIFT * _AHEAD_S else shift_s)


def are_counted(times_s: NDArray[np.float64], rate_hz: float) -> bool:
    """Whether they step by one sample or else by several whole ones, and so show every loss."""
    steps = np.diff(times_s) * rate_hz
    is_whole = (np.abs(steps - np.rint(steps)) < _WHOLE_SAMPLES) & (steps > 0.5)
    return bool(len(steps) > 2 and is_whole.all() and np.median(steps) < 1.5)


def overall_rate_hz(times_s: NDArray[np.float64]) -> float | None:
    """From steps so long that no jitter counts. A few gaps do not either, but many lower it."""
    count = max(len(times_s) // 8, 1)
    spans_s = times_s[count:] - times_s[:-count]
    usual_s = np.quantile(spans_s, 0.5, method="lower")
    if not usual_s > 0:
        return None
    # Bursts give two lengths of span, and only their mean is right.
    rate_hz = count / float(spans_s[np.abs(spans_s / usual_s - 1) < _USUAL_SPAN].mean())
    return float(round(rate_hz)) if abs(np.rint(rate_hz) / rate_hz - 1) < _ROUNDING else rate_hz


def rate_of(times_s: NDArray[np.float64]) -> tuple[float, bool] | None:
    """The rate that rising times show, and whether they are exact to the sample."""
    if (np.diff(times_s) < 0).any():  # packets that jitter overlap
        overall_hz = overall_rate_hz(times_s)
        return (overall_hz, False) if overall_hz else None
    changes = np.flatnonzero(np.diff(times_s) > 0) + 1
    if len(changes) == len(times_s) - 1 or len(changes) < 2:
        changes = np.insert(changes, 0, 0)  # otherwise the first stamp's run may be cut short
    if len(changes) < 2:
        return None
    counts, spans_s = np.diff(changes), np.diff(times_s[changes])
    steps_s = spans_s / counts
    long = steps_s > 1.5 * np.quantile(steps_s, 0.9, method="lower")
    places = np.flatnonzero(long)
    if len(places) > 10 and (
        spans_s[long].sum() > spans_s.sum() / 2 or np.ptp(np.diff(places)) <= 1
    ):  # no gaps, but the pauses between bursts, or the beat of rounding
        long = steps_s > 1.5 * np.quantile(steps_s[long], 0.9)
    counts, spans_s = counts[~long], spans_s[~long]
    rate_hz = float(counts.sum() / spans_s.sum())
    noise_s = float(np.ptp(spans_s - counts / rate_hz))
    doubt = min(2 * noise_s * (1 + long.sum()) / spans_s.sum() + 1e-6, 0.01)
    if rate_hz < 1e9 and abs(round(rate_hz) / rate_hz - 1) < doubt:
        rate_hz = float(round(rate_hz))
    is_exact = bool(counts.max() == 1 and noise_s < 0.5 / rate_hz)
    overall_hz = None if is_exact else overall_rate_hz(times_s)
    if overall_hz and overall_hz % 1 == 0 and abs(overall_hz / rate_hz - 1) < 0.01:
        rate_hz = overall_hz  # the pause after the last burst, or at a gap, was not counted
    return rate_hz, is_exact
