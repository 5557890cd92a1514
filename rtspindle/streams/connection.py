"""One amplifier's stream, followed from one outlet to the next.

A sender that has lost its power, its cable or its wits closes nothing: it only falls silent. So
silence is what starts a search. The old inlet stays open meanwhile, and keeps its place if it
speaks again first.
"""

import time
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rtspindle.config.signal import Stream
from rtspindle.errors import UserError
from rtspindle.streams import lsl
from rtspindle.streams.inlet import Inlet, StreamLostError

_SEARCH_S = 1.5  # after which a stream that has not answered is taken to be gone
_REDIAL_S = 3.0  # of silence, before the same outlet is tried on a new connection
_LAST_CHANCE_S = 0.3  # for the old inlet, once a new one has samples


class Connection:
    def __init__(self, wanted: Stream, keep_waiting: Callable[[], bool]) -> None:
        """Find the stream. Samples flow after `open`."""
        self.inlet = _first_inlet(wanted, keep_waiting)
        self.header = header = self.inlet.header
        """That of the first outlet. Every later one has the same channels."""
        if not header.is_signal:
            raise UserError(
                f'The stream "{header.name}" has no numbers at a regular rate. '
                "Choose with --stream."
            )
        # If this amplifier dies, the one next door must not take its place.
        self._wanted = wanted.model_copy(update={"name": header.name, "host": header.host})
        self._clock: Callable[[], float] = lsl.library().local_clock
        self._received, self._heard_s = 0, self._clock()
        self._resolver: Any = None
        self._searched_from_s = 0.0
        self._candidates: dict[str, Inlet] = {}  # by uid
        self._ready_s: float | None = None  # when a candidate first had samples
        self._changed: dict[str, str] = {}  # what is wrong with each, by uid
        self._played_out: set[str] = set()
        self.is_gone = False
        """Whether the stream is silent and no longer answers."""
        self.trouble: str | None = None
        """Why a stream that is there is not being taken."""

    def open(self) -> None:
        self._heard_s = self._clock()
        with suppress(StreamLostError):  # the silence will bring a search
            self.inlet.open()

    def pull(self, samples: NDArray[Any], stamps: NDArray[np.float64], timeout_s: float) -> int:
        count = self.inlet.pull(samples, stamps, timeout_s)
        if count:
            self._received, self._heard_s = self._received + count, self._clock()
            if self._resolver:
                self._end_search()
            if self._received == self.inlet.header.replay_samples:
                self._played_out.add(self.inlet.header.uid)
                self.inlet.close()  # which tells the replay that nothing is left in flight
        return count

    def search(self, *, at_once: bool = False) -> bool:
        """Call again and again during a silence. Return whether `inlet` is now another.

        With `at_once`, nothing new is tried, and the old inlet gets no last chance.
        """
        if not at_once:
            self._look_around()
        ready = [each for each in self._candidates.values() if each.has_samples]
        ours = [each for each in ready if each.header.source_id == self.inlet.header.source_id]
        ready = ours or ready
        if not ready:
            self._ready_s = None
            return False
        self._ready_s = self._ready_s or self._clock()
        if self._clock() - self._ready_s < _LAST_CHANCE_S and not at_once:
            return False
        if len(ready) > 1:
            self.trouble = (
                f"{len(ready)} streams could be the one that went silent, so none is being "
                "recorded. Close all but your subject's."
            )
            return False
        if self.inlet.has_samples:
            return False
        self.inlet.close()
        self.inlet, self._received = self._candidates.pop(ready[0].header.uid), 0
        self._end_search()
        return True

    def close(self) -> None:
        self._end_search()
        self.inlet.close()

    def _look_around(self) -> None:
        if not self._resolver:
            self._resolver, self._searched_from_s = lsl.search(), self._clock()
        found = (info for info in self._resolver.results() if lsl.is_wanted(info, self._wanted))
        listed = {info.uid(): info for info in found if info.uid() not in self._played_out}
        searched = self._clock() - self._searched_from_s > _SEARCH_S
        self.is_gone = searched and self.inlet.header.uid not in listed
        for uid, inlet in list(self._candidates.items()):
            if uid not in listed and not inlet.has_samples:
                self._candidates.pop(uid).close()
        for uid, info in listed.items():
            if uid not in self._candidates and uid not in self._changed and self._may_be_ours(info):
                with suppress(StreamLostError):  # it is still listed for a moment after it has gone
                    self._try(info)
        self.trouble = next((why for uid, why in self._changed.items() if uid in listed), None)

    def _may_be_ours(self, info: Any) -> bool:
        """A stream that ran beside ours under another id is someone else's."""
        old = self.inlet
        if info.uid() == old.header.uid:
            return not old.is_open or self._clock() - self._heard_s > _REDIAL_S
        is_newer = info.created_at() + (old.clock_offset_s or 0) > self._heard_s
        return is_newer or self.is_gone or bool(info.source_id() == old.header.source_id)

    def _try(self, info: Any) -> None:
        try:
            inlet = Inlet(info)
        except UserError as error:
            self._changed[info.uid()] = str(error)
            return
        old, new = self.header, inlet.header
        if (new.dtype, new.channels) == (old.dtype, old.channels):
            inlet.open()
            self._candidates[new.uid] = inlet
        else:
            self._changed[new.uid] = (
                f"The stream came back changed, with {len(new.channels)} channels at "
                f"{new.rate_hz:g} Hz where it had {len(old.channels)} at {old.rate_hz:g} Hz, or "
                "other labels or units. It is not being recorded: restore it, or start a new run."
            )

    def _end_search(self) -> None:
        while self._candidates:
            self._candidates.popitem()[1].close()
        self._resolver = self._ready_s = self.trouble = None
        self.is_gone = False


def _first_inlet(wanted: Stream, keep_waiting: Callable[[], bool]) -> Inlet:
    while True:
        try:
            return Inlet(lsl.find_stream(wanted, keep_waiting))
        except StreamLostError:
            if not keep_waiting():
                raise UserError("The stream is listed, but does not answer.") from None
            time.sleep(0.1)
