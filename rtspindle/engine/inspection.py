"""Judge the channels of unknown type every few seconds, and have the kernel flag what is not EEG.

The looks come after fixed numbers of samples, so they do not depend on how blocks are cut.
"""

import sys
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from rtspindle.detectors.health.likeness import WINDOW_S, Likeness
from rtspindle.engine.machine import Machine
from rtspindle.engine.montage import Montage

_NO_MORE_LOOKS = sys.maxsize


class Inspector:
    def __init__(self, machine: Machine, labels: Sequence[str], montage: Montage) -> None:
        self._machine, self._labels = machine, labels
        self._columns = np.flatnonzero([label in montage.doubted for label in labels])
        rate_hz = float(machine.core.clock.rate_hz)
        has_known_eeg = any(each.plus not in montage.doubted for each in montage.brain)
        self._likeness = Likeness(len(self._columns), rate_hz, has_known_eeg=has_known_eeg)
        self._window = round(WINDOW_S * rate_hz)
        self.notes: list[str] = []
        self._begin_window()

    def passed(self, samples: NDArray[np.float32]) -> None:
        """The kernel has taken these."""
        self._pieces.append(samples[:, self._watched])
        self.room -= len(samples)
        if self.room:
            return
        for index, is_foreign in self._likeness.take(np.concatenate(self._pieces)):
            column = int(self._columns[index])
            self._machine.set_foreign(column, is_foreign)
            note = (
                f"{self._labels[column]} does not look like EEG, and is left out while that "
                'lasts. To use it anyway, call it "eeg" in montage.types.'
            )
            if is_foreign and note not in self.notes:
                self.notes.append(note)
        self._begin_window()

    def _begin_window(self) -> None:
        self._pieces: list[NDArray[np.float32]] = []
        self._watched = self._columns[self._likeness.unsettled]
        self.is_looking = bool(len(self._watched))
        self.room = self._window if self.is_looking else _NO_MORE_LOOKS
        """How many samples the kernel may take before the next look."""
