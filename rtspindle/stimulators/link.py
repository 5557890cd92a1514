"""A stimulus client's line to the service: it learns its clock, and reports deliveries."""

import math
import secrets
import threading
from collections import deque
from collections.abc import Mapping
from contextlib import closing
from typing import Any

from rtspindle.bus.remote import Keys, Remote
from rtspindle.errors import UserError
from rtspindle.stimulators.output import now_s

_CHECK_IN_S = 0.25
_TRIPS = 16  # the quickest of so many round trips sets the clock
_FIRST_TRIPS = 5
_FRESH_S = 3.0
_ANSWER_S = 1.0
_MOST_NEEDED_S = 10.0


class Link:
    """For one run. It works in a thread of its own, so that no pulse waits for the network."""

    def __init__(
        self,
        endpoint: str,
        heartbeat: Mapping[str, Any],
        keys: Keys,
        client: str,
        needs_s: float,
        is_testing: bool,
    ) -> None:
        self._remote, self._client = Remote(endpoint, heartbeat, keys), client
        self._instance, self._needs_s = secrets.token_hex(8), min(needs_s, _MOST_NEEDED_S)
        self._is_testing = is_testing
        self.run = self._remote.run
        self._trips: deque[tuple[float, float]] = deque(maxlen=_TRIPS)  # duration, offset
        self._offset_s, self._answered_s = 0.0, -math.inf
        self._reports: deque[dict[str, Any]] = deque()
        self._wake, self._closing = threading.Event(), False
        self._thread = threading.Thread(target=self._work, name="link", daemon=True)
        self._thread.start()

    @property
    def offset_s(self) -> float | None:
        """The service's clock less ours, or None if that is not known well enough."""
        known = len(self._trips) >= _FIRST_TRIPS and now_s() - self._answered_s < _FRESH_S
        return self._offset_s if known else None

    @property
    def last_offset_s(self) -> float:
        """The same, however old."""
        return self._offset_s

    def report(self, **fields: Any) -> None:
        self._reports.append(fields)
        self._wake.set()

    def close(self) -> None:
        """Send what is left to report first."""
        self._closing = True
        self._wake.set()
        self._thread.join()

    def _work(self) -> None:
        with closing(self._remote):
            while not self._closing or self._reports:
                self._wake.clear()
                try:
                    self._check_in()
                except UserError:
                    if self._closing:
                        return
                    self._wake.wait(_CHECK_IN_S / 10)
                    continue
                if not self._closing and len(self._trips) >= _FIRST_TRIPS:
                    self._wake.wait(_CHECK_IN_S)

    def _check_in(self) -> None:
        """Reports stay until they are answered, so that a pause of the run loses none."""
        reports = [self._reports[index] for index in range(min(len(self._reports), 100))]
        way_s = min(self._trips)[0] / 2 if self._trips else 0
        own = {"client": self._client, "instance": self._instance, "needs_s": self._needs_s + way_s}
        sent_s = now_s()
        clock_s = self._remote.ask(
            "check_in", _ANSWER_S, reports=reports, testing=self._is_testing, **own
        )["clock"]
        received_s = now_s()
        for _ in reports:
            self._reports.popleft()
        self._trips.append((received_s - sent_s, clock_s - (sent_s + received_s) / 2))
        trip_s, offset_s = min(self._trips)
        # On one computer the two are often the very same clock, which beats any estimate.
        self._offset_s = 0.0 if abs(offset_s) <= trip_s / 2 else offset_s
        self._answered_s = received_s
