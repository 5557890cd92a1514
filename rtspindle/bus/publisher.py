"""The service's end of the bus. Sending never blocks, whatever a subscriber does."""

import ipaddress
import json
from typing import Any

import zmq

from rtspindle.bus.wire import VERSION
from rtspindle.errors import UserError

_QUEUED_MESSAGES = 100_000  # for each subscriber; a stalled one loses what comes after these
_LINGER_MS = 2000
_LARGEST_SUBSCRIPTION_BYTES = 1024


class Publisher:
    def __init__(self, endpoint: str, run_id: str) -> None:
        address = _on_this_machine(endpoint)
        self._run_id = run_id
        self._context = zmq.Context()
        self._socket = self._context.socket(zmq.PUB)
        self._socket.sndhwm, self._socket.linger = _QUEUED_MESSAGES, _LINGER_MS
        self._socket.maxmsgsize = _LARGEST_SUBSCRIPTION_BYTES
        try:
            self._socket.bind(address)
        except zmq.ZMQError as error:
            self.close()
            if error.errno == zmq.EADDRINUSE:
                raise UserError(
                    f"{endpoint} is already in use, perhaps by another run. "
                    "Stop that, or choose another port with --publish."
                ) from None
            raise UserError(
                f"Cannot publish on {endpoint}: {zmq.strerror(error.errno or 0)}."
            ) from None
        self.endpoint = self._socket.getsockopt_string(zmq.LAST_ENDPOINT)
        self.last_seq: dict[str, int] = {}

    def send(self, topic: str, fields: dict[str, Any]) -> bytes:
        """Publish a message, and return its JSON."""
        seq = self.last_seq[topic] = self.last_seq.get(topic, 0) + 1
        message = {"v": VERSION, "run": self._run_id, "topic": topic, "seq": seq, **fields}
        content = json.dumps(message, separators=(",", ":")).encode()
        self._socket.send(topic.encode(), zmq.SNDMORE)
        self._socket.send(content)
        return content

    def close(self) -> None:
        self._socket.close()
        self._context.term()


def _on_this_machine(endpoint: str) -> str:
    scheme, _, address = endpoint.partition("://")
    host, _, port = address.rpartition(":")
    if scheme == "ipc" and address:
        return endpoint
    if scheme != "tcp" or not (port == "*" or (port.isdecimal() and int(port) < 1 << 16)):
        raise UserError(f'"{endpoint}" is not an endpoint. Write it like tcp://127.0.0.1:5790.')
    host = "127.0.0.1" if host == "localhost" else host
    try:
        is_loopback = ipaddress.IPv4Address(host).is_loopback
    except ValueError:
        is_loopback = False
    if not is_loopback:
        raise UserError(
            f"{endpoint} would let other computers read the run. Publish on 127.0.0.1, "
            "and reach it from elsewhere through an SSH tunnel."
        )
    return f"tcp://{host}:{port}"
