"""Survey the signal for steady lines, and have the kernel notch each one that is found.

The looks come after fixed numbers of samples, so they do not depend on how blocks are cut.
"""

import sys

import numpy as np

from rtspindle.detectors.health.flags import Flag
from rtspindle.detectors.health.lines import WINDOW_S, WINDOWS, Line, find_lines
from rtspindle.dsp.fir import RING
from rtspindle.dsp.lanes import WIDTH
from rtspindle.engine.machine import MOST_LINES, Machine

_TILES_AT_ONCE = 2  # a look must not hold up a live run, however many channels it has
_EAGER_SURVEYS = 6  # these follow one another at once
_REST_S = 64  # between the later ones
_WIDE_HZ, _NARROW_HZ = 2.0, 0.3  # a notch within a detector's band must spare its events
_WIDE_FROM_HZ = 16
_MAINS_WITHIN_HZ = 1.0


class Surveyor:
    def __init__(self, machine: Machine, brain_channels: int) -> None:
        self._machine, self._clock, self._channels = machine, machine.core.clock, brain_channels
        self._tick_hz = float(self._clock.tick_hz)
        self._samples_per_tick = int(self._clock.samples_per_tick)
        self._window = round(WINDOW_S * self._tick_hz)
        self._signal = np.empty(
            (WINDOWS * self._window, min(brain_channels, _TILES_AT_ONCE * WIDTH))
        )
        self._surveys = self._filled = self._tick = 0
        self._notched_hz: list[float] = []
        self.notes: list[str] = []
        self.room = sys.maxsize
        """How many samples the kernel may take before the next look."""
        if machine.config.mains.find_lines:
            self._begin(machine.config.health.recovery_s)

    def look(self) -> None:
        """Call when there is no more room. It copies what is new in the kernel's rings."""
        ticks = np.arange(self._tick, self._clock.tick)[: len(self._signal) - self._filled]
        first = self._first_channel()
        width = min(self._signal.shape[1], self._channels - first)
        for start in range(0, width, WIDTH):
            lanes = min(WIDTH, width - start)
            ring = np.asarray(self._machine.place(first + start)[0].channels.history)
            rows = slice(self._filled, self._filled + len(ticks))
            self._signal[rows, start : start + lanes] = ring[ticks % RING, :lanes]
        self._tick, self._filled = self._tick + len(ticks), self._filled + len(ticks)
        if self._filled < len(self._signal):
            self._wait()
            return
        usable = [index for index in range(width) if self._is_eeg(first + index)]
        windows = self._signal[:, usable].reshape(WINDOWS, self._window, len(usable))
        for line in find_lines(windows, self._tick_hz):
            self._notch(line)
        self._surveys += 1
        is_wide = self._channels > self._signal.shape[1]
        self._begin(0 if is_wide or self._surveys < _EAGER_SURVEYS else _REST_S)

    def _begin(self, after_s: float) -> None:
        self._tick, self._filled = int(self._clock.tick) + round(after_s * self._tick_hz), 0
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
        config, hz = self._machine.config, round(line.hz, 2)
        is_detected = any(
            each.band_hz[0] - _WIDE_HZ < hz < each.band_hz[1] + _WIDE_HZ
            for each in config.detectors.values()
        )
        width_hz = _NARROW_HZ if is_detected or hz < _WIDE_FROM_HZ else _WIDE_HZ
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
