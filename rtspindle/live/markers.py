"""Collect other LSL streams' markers for raw.xdf, in a thread that the engine never waits for."""

import logging
import threading
from collections import deque
from collections.abc import Sequence
from typing import Any

from rtspindle.runs.raw import Markers
from rtspindle.streams import lsl

_ROUND_S = 0.1
_CONNECT_S = 2.0

log = logging.getLogger("rtspindle")


class MarkerCollector:
    """The streams may come and go. Each connection is a stream of its own in the file."""

    def __init__(self, names: Sequence[str], into: deque[Markers]) -> None:
        self._names, self._into, self._lsl = set(names), into, lsl.library()
        self._inlets: dict[str, tuple[Any, str]] = {}  # with their headers, by uid
        self._closed = threading.Event()
        self.missing = sorted(self._names)
        """The names of which no stream is connected."""
        self._thread = threading.Thread(target=self._work, name="markers")
        if names:
            self._thread.start()

    def close(self) -> None:
        self._closed.set()
        if self._names:
            self._thread.join()

    def _work(self) -> None:
        resolver, names = self._lsl.ContinuousResolver(forget_after=2.0), {}
        failures = (self._lsl.util.LostError, self._lsl.util.TimeoutError)
        closing = False
        while not closing:
            closing = self._closed.wait(_ROUND_S)
            for info in resolver.results():
                if info.name() in self._names:
                    names[info.uid()] = info
            for uid, info in list(names.items()):
                try:
                    self._collect(uid, info)
                except failures:
                    del names[uid]
                    self._inlets.pop(uid, None)
            self.missing = sorted(self._names - {info.name() for info in names.values()})
        self._inlets.clear()

    def _collect(self, uid: str, info: Any) -> None:
        if uid not in self._inlets:
            inlet = self._lsl.StreamInlet(info, recover=False)
            inlet.open_stream(_CONNECT_S)
            self._inlets[uid] = inlet, inlet.info(_CONNECT_S).as_xml()
            log.info('Recording the markers of "%s".', info.name())
        inlet, xml = self._inlets[uid]
        values, stamps = inlet.pull_chunk(0.0, as_numpy=True)
        if len(stamps):
            self._into.append(Markers(xml, values, stamps, inlet.time_correction(_CONNECT_S)))
