"""Receive a run's messages, and control it. This is light enough for a stimulus script."""

import json
from collections import deque
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, closing, suppress
from time import monotonic, sleep
from typing import Any

import zmq

from rtspindle.bus import DEFAULT_ENDPOINT
from rtspindle.bus.remote import Keys, Remote, connect
from rtspindle.errors import UserError, listing

TOPICS = (
    *("event.spindle", "event.downstate", "event.theta_burst", "group.spindle", "group.downstate"),
    *("state", "stimulus", "health"),
)

_POLL_S = 0.25  # waits are cut into steps, so that Ctrl-C is heard on Windows too
_LOGGED_WITHIN_S = 2.0


class Subscriber(AbstractContextManager["Subscriber"]):
    """Messages as dictionaries. The service may start before or after it, or restart.

    `topics` are prefixes: "event" means all three kinds. Iterating ends when a run does. With
    `catch_up`, what was missed is fetched from the run's log, and comes in its place in its topic.
    That suits a logger, and never a stimulator. `keys` is this client's folder of keys.
    """

    def __init__(
        self,
        endpoint: str = DEFAULT_ENDPOINT,
        topics: str | Sequence[str] = "",
        *,
        catch_up: bool = False,
        keys: Keys = None,
    ) -> None:
        self._topics = (topics,) if isinstance(topics, str) else tuple(topics)
        for topic in self._topics:
            if not any(known.startswith(topic) for known in TOPICS):
                raise UserError(f'There is no topic "{topic}". There are: {listing(TOPICS)}.')
        self._endpoint, self._keys, self._catch_up = endpoint, keys, catch_up
        self._socket = connect(zmq.SUB, endpoint, keys)
        for topic in {*self._topics, "health"}:
            self._socket.subscribe(topic)
        self._last_seq: dict[tuple[str, str], int] = {}
        self._ready: deque[dict[str, Any]] = deque()
        self.health: dict[str, Any] | None = None
        """The latest heartbeat, whatever the topics."""
        self.missed = 0
        """How many messages on the chosen topics, heartbeats aside, are known to be lost."""

    def receive(self, timeout_s: float | None = None) -> dict[str, Any] | None:
        """The next message, or None if the time runs out or the run ends first."""
        deadline_s = None if timeout_s is None else monotonic() + timeout_s
        while not self._ready:
            left_s = _POLL_S if deadline_s is None else max(deadline_s - monotonic(), 0)
            if self._socket.poll(round(1000 * min(left_s, _POLL_S))):
                self._take()
                if self._says_ended and not self._ready:
                    return None
            elif not left_s:
                return None
        return self._ready.popleft()

    @property
    def ended(self) -> bool:
        """Whether the last run that was heard from is over, and all its messages are taken."""
        return self._says_ended and not self._ready

    def __iter__(self) -> Iterator[dict[str, Any]]:
        while message := self.receive():
            yield message
            if self.ended:
                return

    def close(self) -> None:
        self._socket.close()

    def __exit__(self, *_: object) -> None:
        self.close()

    @property
    def _says_ended(self) -> bool:
        return self.health is not None and self.health["status"] == "ended"

    def _take(self) -> None:
        frames = self._socket.recv_multipart()
        try:
            message: dict[str, Any] = json.loads(frames[1])
            run, topic, seq = message["run"], message["topic"], message["seq"]
        except (IndexError, ValueError, KeyError, TypeError):
            raise UserError("What publishes on this endpoint is not rtspindle.") from None
        if topic == "health":
            self.health = message
            for other, latest in message["last_seq"].items():
                self._fill(run, other, latest)
        elif self._catch_up and not (self.health and self.health["run"] == run):
            return  # only a heartbeat says where to fetch from, and then this is fetched too
        else:
            self._fill(run, topic, seq - 1)
            self._last_seq[run, topic] = seq
        if topic.startswith(self._topics):
            self._ready.append(message)

    def _fill(self, run: str, topic: str, last: int) -> None:
        """Fetch, or count as missed, what has not come up to a `seq`."""
        have = self._last_seq.get((run, topic), 0)
        if have >= last or not topic.startswith(self._topics):
            return
        if self._catch_up and self.health:
            deadline_s = monotonic() + _LOGGED_WITHIN_S
            with (
                closing(Remote(self._endpoint, self.health, self._keys)) as remote,
                suppress(UserError),
            ):
                while have < last and monotonic() < deadline_s:
                    found = remote.ask(
                        "fetch", _LOGGED_WITHIN_S, topic=topic, first=have + 1, last=last
                    )["messages"]
                    self._ready.extend(found)
                    have += len(found)
                    deadline_s = monotonic() + _LOGGED_WITHIN_S if found else deadline_s
                    sleep(0 if found else 0.05)
        self.missed += last - have
        self._last_seq[run, topic] = last


class Controller(AbstractContextManager["Controller"]):
    """Controls the run that publishes on `endpoint`.

    Each method returns a heartbeat once the command has taken effect, or raises `UserError`.
    """

    def __init__(
        self, endpoint: str = DEFAULT_ENDPOINT, *, keys: Keys = None, timeout_s: float = 5
    ) -> None:
        with Subscriber(endpoint, "health", keys=keys) as subscriber:
            heartbeat = subscriber.receive(timeout_s)
        if not heartbeat:
            raise UserError(f"No run is heard on {endpoint}. Check the endpoint, and any --keys.")
        self._remote, self._timeout_s = Remote(endpoint, heartbeat, keys), timeout_s

    def status(self) -> dict[str, Any]:
        return self._ask("status")

    def arm(self) -> dict[str, Any]:
        return self._ask("arm")

    def disarm(self) -> dict[str, Any]:
        """This also calls off any pulse that has not gone out."""
        return self._ask("disarm")

    def set(self, key: str, value: float) -> dict[str, Any]:
        """Change a threshold, by its dotted key."""
        return self._ask("set", key=key, value=float(value))

    def note(self, text: str) -> dict[str, Any]:
        return self._ask("note", text=text)

    def close(self) -> None:
        self._remote.close()

    def __exit__(self, *_: object) -> None:
        self.close()

    def _ask(self, op: str, **fields: Any) -> dict[str, Any]:
        heartbeat: dict[str, Any] = self._remote.ask(op, self._timeout_s, **fields)["health"]
        return heartbeat
