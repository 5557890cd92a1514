"""The service's control socket, answered from a thread of its own."""

import json
import math
import threading
import time
from collections.abc import Callable
from typing import Any

import zmq
from pydantic import TypeAdapter, ValidationError

from rtspindle.bus.requests import Order, Request
from rtspindle.bus.server import Server
from rtspindle.errors import UserError

_POLL_MS = 50
_QUEUED_ANSWERS = 100
_PAUSE_S = 2.0
_AFTER_PAUSE_S = 0.5  # for what was sent during a pause to come in


class ControlSocket:
    def __init__(self, server: Server, endpoint: str, run_id: str) -> None:
        self._socket = server.bind(zmq.ROUTER, endpoint, "--control", _QUEUED_ANSWERS)
        self.endpoint = self._socket.getsockopt_string(zmq.LAST_ENDPOINT)
        self._run_id, self._closing = run_id, False
        self._requests: TypeAdapter[Request] = TypeAdapter(Request)
        self._is_stale = False
        self._thread: threading.Thread | None = None

    def serve(self, answer: Callable[[Request], dict[str, Any]]) -> None:
        """`answer` may raise `UserError`, which goes back to the client."""
        self._thread = threading.Thread(target=self._work, args=(answer,), name="control")
        self._thread.start()

    def close(self) -> None:
        self._closing = True
        if self._thread:
            self._thread.join()
        self._socket.close()

    def _work(self, answer: Callable[[Request], dict[str, Any]]) -> None:
        looked_s = stale_until_s = time.perf_counter()
        while not self._closing:
            has_request, now_s = self._socket.poll(_POLL_MS), time.perf_counter()
            if now_s - looked_s > _PAUSE_S:
                stale_until_s = now_s + _AFTER_PAUSE_S
            looked_s, self._is_stale = now_s, now_s < stale_until_s
            if has_request:
                *envelope, content = self._socket.recv_multipart()
                self._socket.send_multipart(
                    [*envelope, json.dumps(self._reply(content, answer)).encode()]
                )

    def _reply(self, content: bytes, answer: Callable[[Request], dict[str, Any]]) -> dict[str, Any]:
        try:
            request = self._requests.validate_json(content)
            if request.run not in (None, self._run_id):
                raise UserError("That run is over, and another has taken its place.")
            if self._is_stale and isinstance(request, Order) and request.expires is None:
                request.expires = -math.inf  # it may have waited for longer than its sender did
            return {"ok": True, **answer(request)}
        except ValidationError as error:
            problem = error.errors(include_input=False)[0]
            where = ".".join(map(str, problem["loc"]))
            return {"ok": False, "error": f"Not a request: {where[:100]}: {problem['msg'][:200]}."}
        except (UserError, OSError) as error:
            return {"ok": False, "error": str(error)}
        except Exception as error:  # the thread must live on, or no disarm would be heard
            return {"ok": False, "error": f"The request failed with {error!r}."}
