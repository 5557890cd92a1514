"""A client's end of the control socket."""

import json
from collections.abc import Mapping
from os import PathLike
from typing import Any

import zmq

from rtspindle.bus import DEFAULT_ENDPOINT
from rtspindle.bus.keys import lock_client
from rtspindle.errors import UserError

Keys = str | PathLike[str] | None


def connect(kind: int, endpoint: str, keys: Keys) -> zmq.Socket[bytes]:
    socket: zmq.Socket[bytes] = zmq.Context.instance().socket(kind)
    socket.setsockopt(zmq.LINGER, 0)
    if kind == zmq.REQ:  # so that an unanswered request does not jam it
        socket.setsockopt(zmq.REQ_RELAXED, 1)
        socket.setsockopt(zmq.REQ_CORRELATE, 1)
    try:
        if keys:
            lock_client(socket, keys)
        socket.connect(endpoint)
    except zmq.ZMQError:
        socket.close()
        raise UserError(
            f'"{endpoint}" is not an endpoint. Write it like {DEFAULT_ENDPOINT}.'
        ) from None
    except UserError:
        socket.close()
        raise
    return socket


def announced(endpoint: str, other: str) -> str:
    """Where to reach another socket, which a heartbeat on `endpoint` has named."""
    if not other.startswith("tcp://"):
        return other
    # The service does not know by which address it is reached.
    host = endpoint.rpartition(":")[0] if endpoint.startswith("tcp://") else "tcp://127.0.0.1"
    return f"{host}:{other.rpartition(':')[2]}"


class Remote:
    """Talks to the run that sent a heartbeat on `endpoint`, and to no later one."""

    def __init__(self, endpoint: str, heartbeat: Mapping[str, Any], keys: Keys = None) -> None:
        self.run: str = heartbeat["run"]
        self._socket = connect(zmq.REQ, announced(endpoint, heartbeat["control"]), keys)

    def ask(self, op: str, timeout_s: float = 5, **fields: Any) -> dict[str, Any]:
        """Raise `UserError` if the request is refused, or not answered in time."""
        self._socket.setsockopt(zmq.SNDTIMEO, round(1000 * timeout_s))
        self._socket.setsockopt(zmq.RCVTIMEO, round(1000 * timeout_s))
        try:
            self._socket.send(json.dumps({"op": op, "run": self.run, **fields}).encode())
            answer: dict[str, Any] = json.loads(self._socket.recv())
        except zmq.Again:
            raise UserError(f"The run did not answer within {timeout_s:g} s.") from None
        if not answer["ok"]:
            raise UserError(answer["error"])
        return answer

    def close(self) -> None:
        self._socket.close()
