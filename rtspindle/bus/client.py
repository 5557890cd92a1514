"""Receive a run's messages. This is light enough to run inside a stimulus script."""

import json
from collections.abc import Iterator, Sequence
from time import monotonic
from types import TracebackType
from typing import Any, Self

import zmq

from rtspindle.bus import DEFAULT_ENDPOINT
from rtspindle.errors import UserError, listing

TOPICS = (
    "event.spindle",
    "event.downstate",
    "event.theta_burst",
    "group.spindle",
    "group.downstate",
    "state",
    "health",
)

_POLL_S = 0.25  # waits are cut into steps, so that Ctrl-C is heard on Windows too


class Subscriber:
    """Messages as dictionaries. The service may start before or after it, or restart.

    `topics` are prefixes: "event" means all three kinds. Iterating ends when a run does.
    """

    def __init__(self, endpoint: str = DEFAULT_ENDPOINT, topics: str | Sequence[str] = "") -> None:
        self._topics = (topics,) if isinstance(topics, str) else tuple(topics)
        for topic in self._topics:
            if not any(known.startswith(topic) for known in TOPICS):
                raise UserError(f'There is no topic "{topic}". There are: {listing(TOPICS)}.')
        self._socket: zmq.Socket[bytes] = zmq.Context.instance().socket(zmq.SUB)
        self._socket.setsockopt(zmq.LINGER, 0)
        for topic in {*self._topics, "health"}:
            self._socket.subscribe(topic)
        try:
            self._socket.connect(endpoint)
        except zmq.ZMQError:
            self.close()
            raise UserError(
                f'"{endpoint}" is not an endpoint. Write it like {DEFAULT_ENDPOINT}.'
            ) from None
        self._last_seq: dict[tuple[str, str], int] = {}
        self.health: dict[str, Any] | None = None
        """The latest heartbeat, whatever the topics."""
        self.missed = 0
        """How many messages on the chosen topics are known not to have arrived."""

    def receive(self, timeout_s: float | None = None) -> dict[str, Any] | None:
        """The next message, or None if the time runs out or the run ends first."""
        deadline_s = None if timeout_s is None else monotonic() + timeout_s
        while True:
            left_s = _POLL_S if deadline_s is None else max(deadline_s - monotonic(), 0)
            if self._socket.poll(round(1000 * min(left_s, _POLL_S))):
                message = self._take()
                if message["topic"].startswith(self._topics):
                    return message
                if self.ended:
                    return None
            elif not left_s:
                return None

    @property
    def ended(self) -> bool:
        """Whether the last run that was heard from has said that it is over."""
        return self.health is not None and self.health["status"] == "ended"

    def __iter__(self) -> Iterator[dict[str, Any]]:
        while message := self.receive():
            yield message
            if message is self.health and self.ended:
                return

    def close(self) -> None:
        self._socket.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(
        self,
        kind: type[BaseException] | None,
        error: BaseException | None,
        trace: TracebackType | None,
    ) -> None:
        self.close()

    def _take(self) -> dict[str, Any]:
        frames = self._socket.recv_multipart()
        try:
            message: dict[str, Any] = json.loads(frames[1])
            run, topic, seq = message["run"], message["topic"], message["seq"]
        except (IndexError, ValueError, KeyError, TypeError):
            raise UserError("What publishes on this endpoint is not rtspindle.") from None
        if topic == "health":
            self.health = message
            for other, latest in message["last_seq"].items():
                self._account(run, other, latest, arrived=0)
        else:
            self._account(run, topic, seq, arrived=1)
        return message

    def _account(self, run: str, topic: str, seq: int, arrived: int) -> None:
        if topic.startswith(self._topics):
            self.missed += seq - self._last_seq.get((run, topic), 0) - arrived
            self._last_seq[run, topic] = seq
