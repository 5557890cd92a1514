"""Collect other LSL streams' markers for raw.xdf, in a thread that the engine never waits for."""

import logging
import threading
from collections import deque
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from rtspindle.errors import UserError
from rtspindle.runs.raw import Markers
from rtspindle.streams import lsl
from rtspindle.streams.inlet import Inlet, StreamLostError

_ROUND_S = 0.1
_BETWEEN_CLOCK_READINGS_S = 5.0
_FORGET_S = 60.0  # until then, a cable that is put back still brings what was sent meanwhile

log = logging.getLogger("rtspindle")


@dataclass
class _Source:
    inlet: Inlet
    listed_s: float
    read_clock_s: float = -np.inf


class MarkerCollector:
    """The streams may come and go. Each outlet is a stream of its own in the file."""

    def __init__(self, names: Sequence[str]) -> None:
        self._names, self._clock = set(names), lsl.library().local_clock
        self._sources: dict[str, _Source] = {}  # by uid
        self._closed = threading.Event()
        self.collected: deque[Markers] = deque()
        self.missing = sorted(self._names)
        """The names of which no stream is connected."""
        self._thread = threading.Thread(target=self._work, name="markers")
        if names:
            self._thread.start()

    def close(self) -> None:
        """What has reached this computer is collected first."""
        self._closed.set()
        if self._names:
            self._thread.join()

    def _work(self) -> None:
        resolver = lsl.search()
        while not self._closed.wait(_ROUND_S):
            listed = {each.uid(): each for each in resolver.results() if each.name() in self._names}
            for uid, info in listed.items():
                if uid not in self._sources:
                    with suppress(StreamLostError, UserError):
                        (inlet := Inlet(info)).open()
                        self._sources[uid] = _Source(inlet, self._clock())
                        log.info('Recording the markers of "%s".', info.name())
            for uid, source in list(self._sources.items()):
                self._collect(source)
                if uid in listed:
                    source.listed_s = self._clock()
                    self._read_clock(source)
                if not source.inlet.is_open or self._clock() - source.listed_s > _FORGET_S:
                    self._sources.pop(uid).inlet.close()
            present = {listed[uid].name() for uid in self._sources if uid in listed}
            self.missing = sorted(self._names - present)
        for source in self._sources.values():
            self._collect(source, _ROUND_S)  # one may have been sent just as the run was ended
            self._read_clock(source)
            source.inlet.close()

    def _collect(self, source: _Source, timeout_s: float = 0) -> None:
        values, stamps = source.inlet.pull_markers(timeout_s)
        while len(stamps):
            self.collected.append(Markers(source.inlet.header.xml, values, stamps, None))
            values, stamps = source.inlet.pull_markers(0)

    def _read_clock(self, source: _Source) -> None:
        now_s, offset_s, nothing = self._clock(), source.inlet.clock_offset_s, np.empty(0)
        if offset_s is not None and now_s - source.read_clock_s > _BETWEEN_CLOCK_READINGS_S:
            source.read_clock_s, clock = now_s, (now_s - offset_s, offset_s)
            self.collected.append(Markers(source.inlet.header.xml, nothing, nothing, clock))
