"""Survey the signal, half a minute and a few channels at a time, for what the kernel cannot see.

It has each steady line notched, and the sign of NREM weighed. The looks come after fixed numbers of
samples, so they do not depend on how blocks are cut.
"""

import sys
from typing import Any

import numpy as np

from rtspindle.detectors.common.clock import State
from rtspindle.detectors.health.flags import Flag
from rtspindle.detectors.health.lines import WINDOW_S, WINDOWS, Line, find_lines
from rtspindle.dsp.fir import RING
from rtspindle.dsp.lanes import WIDTH
from rtspindle.engine.machine import MOST_LINES, Machine
from rtspindle.engine.uprightness import Uprightness

_TILES_AT_ONCE = 2  # a look must not hold up a live run, however many channels it has
_EAGER_SURVEYS = 5  # each of these looks for lines
_SURVEYS_APART = 3  # between the later ones that do
_WIDE_HZ, _NARROW_HZ = 2.0, 0.3  # a notch within a detector's band must spare its events
_WIDE_FROM_HZ = 21  # above any species' spindles
_MAINS_WITHIN_HZ = 1.0


class Surveyor:
    def __init__(self, machine: Machine, brain_channels: int, uprightness: Uprightness) -> None:
        self._machine, self._clock, self._channels = machine, machine.core.clock, brain_channels
        self._tick_hz = float(self._clock.tick_hz)
        self._samples_per_tick = int(self._clock.samples_per_tick)
        self._window = round(WINDOW_S * self._tick_hz)
        self._signal = np.empty(
            (WINDOWS * self._window, min(brain_channels, _TILES_AT_ONCE * WIDTH))
        )
        self._uprightness = uprightness
        self._was_asleep = np.ones(self._signal.shape[1], bool)  # and unflagged, at every look
        self._surveys = self._next_for_lines = self._filled = self._tick = 0
        self._notched_hz: list[float] = []
        self.notes: list[str] = []
        self.room = sys.maxsize
        """How many samples the kernel may take before the next look."""
        if machine.config.mains.find_lines or uprightness.wants(range(brain_channels)):
            self._begin(machine.config.health.recovery_s)

    def look(self) -> None:
        """Call when there is no more room. It copies what is new in the kernel's rings."""
        ticks = np.arange(self._tick, self._clock.tick)[: len(self._signal) - self._filled]
        first = self._first_channel()
        width = min(self._signal.shape[1], self._channels - first)
        for start in range(0, width, WIDTH):
            lanes = min(WIDTH, width - start)
            tile: Any = self._machine.place(first + start)[0]
            ring = np.asarray(tile.channels.history)
            rows = slice(self._filled, self._filled + len(ticks))
            self._signal[rows, start : start + lanes] = ring[ticks % RING, :lanes]
            sound_from_s = tile.channels.each["sound_from_s"][:lanes]
            self._was_asleep[start : start + lanes] &= sound_from_s < self._began_s
        self._was_asleep &= (
            self._clock.state == State.NREM and self._clock.settled_s < self._began_s
        )
        self._tick, self._filled = self._tick + len(ticks), self._filled + len(ticks)
        if self._filled < len(self._signal):
            self._wait()
            return
        windows = self._signal.reshape(WINDOWS, self._window, -1)
        if self._machine.config.mains.find_lines and self._surveys >= self._next_for_lines:
            usable = [index for index in range(width) if self._is_eeg(first + index)]
            for line in find_lines(windows[..., usable], self._tick_hz):
                self._notch(line)
            is_eager = self._channels > windows.shape[2] or self._surveys < _EAGER_SURVEYS
            self._next_for_lines = self._surveys + (1 if is_eager else _SURVEYS_APART)
        asleep = np.flatnonzero(self._was_asleep[:width])
        if self._uprightness.wants(channels := (first + asleep).tolist()):
            self._uprightness.weigh(windows[..., asleep], channels)
        self._surveys += 1
        self._begin(0)

    def _begin(self, after_s: float) -> None:
        self._tick, self._filled = int(self._clock.tick) + round(after_s * self._tick_hz), 0
        self._began_s, self._was_asleep[:] = float(self._clock.time_s) + after_s, True
        self._wait()

    def _wait(self) -> None:
        until = self._tick + min(RING - 2, len(self._signal) - self._filled)
        self.room = (until - int(self._clock.tick)) * self._samples_per_tick

    def _first_channel(self) -> int:
        firsts = range(0, self._channels, _TILES_AT_ONCE * WIDTH)
        return firsts[self._surveys % len(firsts)]

    def _is_eeg(self, channel: int) -> bool:
        tile, lane = self._machine.place(channel)
        return bool(tile.health.each[lane].flag in (Flag.OK, Flag.ARTIFACT))

    def _notch(self, line: Line) -> None:
        hz = round(line.hz, 2)
        width_hz = _NARROW_HZ if hz < _WIDE_FROM_HZ else _WIDE_HZ
        is_known = any(abs(hz - other) < width_hz / 2 for other in self._notched_hz)
        if is_known or self._is_of_mains(hz):
            return
        found = f"A steady line at {hz:.1f} Hz, of {line.amplitude_uv:.2g} µV, is interference"
        if len(self._notched_hz) < MOST_LINES:
            self._machine.add_notch(len(self._notched_hz), hz, width_hz)
            self.notes.append(f"{found}. It is notched out from {self._clock.time_s:.0f} s on.")
        elif len(self._notched_hz) == MOST_LINES:
            self.notes.append(f"{found} too, but no more can be notched. Look for their source.")
        self._notched_hz.append(hz)

    def _is_of_mains(self, hz: float) -> bool:
        """Its harmonics are to be expected, and lie above all that is listened to."""
        return any(
            abs(hz - mains_hz * max(round(hz / mains_hz), 1)) < _MAINS_WITHIN_HZ
            for mains_hz in self._machine.config.mains.frequencies_hz
        )
