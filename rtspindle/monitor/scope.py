"""The monitor's end of the traces socket. It subscribes to the channels that pages ask for."""

import json
import threading
from collections import deque
from collections.abc import Collection
from time import perf_counter
from typing import Any

import zmq

from rtspindle.bus.remote import Keys, connect
from rtspindle.bus.traces import LAYOUT_TOPIC, MOST_TRACED, trace_topic

_WANTED_FOR_S = 3.0
_KEPT_TRACES = 100 * MOST_TRACED


class Scope:
    """One run's traces. `listen` and `close` belong to one thread, and the rest to any."""

    def __init__(self, run: str, endpoint: str, keys: Keys) -> None:
        self.run = run
        self.layout: dict[str, Any] | None = None
        self._socket = connect(zmq.SUB, endpoint, keys)
        self._socket.subscribe(LAYOUT_TOPIC)
        self._lock, self._taken = threading.Lock(), 0
        self._asked_s: dict[int, float] = {}
        self._subscribed: set[int] = set()
        self._traces: deque[tuple[int, dict[str, Any]]] = deque(maxlen=_KEPT_TRACES)

    def traces(self, channels: Collection[int], after: int) -> dict[str, Any]:
        """What has come since the `cursor` of an earlier answer. Asking keeps a channel coming."""
        with self._lock:
            self._asked_s |= dict.fromkeys(channels, perf_counter())
            new = (trace for number, trace in self._traces if number > after)
            return {"cursor": self._taken, "traces": [t for t in new if t["channel"] in channels]}

    def listen(self) -> None:
        self._resubscribe()
        while self._socket.poll(0):
            message = json.loads(self._socket.recv_multipart()[1])
            if message["topic"] == LAYOUT_TOPIC:
                self.layout = self.layout or message
            else:
                with self._lock:
                    self._taken += 1
                    self._traces.append((self._taken, message))

    def close(self) -> None:
        self._socket.close()

    def _resubscribe(self) -> None:
        with self._lock:
            since_s = perf_counter() - _WANTED_FOR_S
            self._asked_s = {each: at_s for each, at_s in self._asked_s.items() if at_s > since_s}
            wanted = set(self._asked_s)
        for channel in wanted - self._subscribed:
            self._socket.subscribe(trace_topic(channel))
        for channel in self._subscribed - wanted:
            self._socket.unsubscribe(trace_topic(channel))
        self._subscribed = wanted
