"""The service's end of the bus. Sending never blocks, whatever a subscriber does."""

import json
from typing import Any

import zmq
from pydantic_core import PydanticSerializationError, to_json

from rtspindle.bus.server import Server
from rtspindle.bus.wire import VERSION

_QUEUED_MESSAGES = 100_000  # for each subscriber; a stalled one loses what comes after these


def _encode(message: dict[str, Any]) -> bytes:
    """In ASCII, so that a client need know no encoding."""
    try:  # several times faster than json
        return to_json(message, ensure_ascii=True, inf_nan_mode="null")
    except PydanticSerializationError:  # text that is not Unicode, as a file's name may be
        return json.dumps(message, separators=(",", ":")).encode()


class Publisher:
    def __init__(self, server: Server, endpoint: str, run_id: str) -> None:
        self.run_id = run_id
        self._socket = server.bind(zmq.PUB, endpoint, "--publish", _QUEUED_MESSAGES)
        self.endpoint = self._socket.getsockopt_string(zmq.LAST_ENDPOINT)
        self.last_seq: dict[str, int] = {}

    def send(self, topic: str, fields: dict[str, Any]) -> tuple[str, bytes]:
        """Publish a message, and return its topic and JSON."""
        seq = self.last_seq[topic] = self.last_seq.get(topic, 0) + 1
        content = _encode({"v": VERSION, "run": self.run_id, "topic": topic, "seq": seq, **fields})
        self._socket.send(topic.encode(), zmq.SNDMORE)
        self._socket.send(content)
        return topic, content

    def close(self) -> None:
        self._socket.close()
