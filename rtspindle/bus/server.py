"""The service's sockets, bound to this machine unless there are keys."""

import ipaddress
from os import PathLike

import zmq

from rtspindle.bus import keys as curve
from rtspindle.errors import UserError

MAX_REQUEST_BYTES = 1 << 16

_LINGER_MS = 2000


class Server:
    """Close the sockets before this."""

    def __init__(self, keys: str | PathLike[str] | None = None) -> None:
        self._keys, self._context = keys, zmq.Context()
        self._doorkeeper = None
        try:
            self._doorkeeper = curve.Doorkeeper(self._context, keys) if keys else None
        except UserError:
            self.close()
            raise

    def bind(self, kind: int, endpoint: str, flag: str, queued: int) -> zmq.Socket[bytes]:
        """`flag` is how the user chooses another endpoint. `queued` is the limit for each peer."""
        address = _checked(endpoint, beyond_loopback=bool(self._keys))
        socket = self._context.socket(kind)
        socket.sndhwm, socket.linger, socket.maxmsgsize = queued, _LINGER_MS, MAX_REQUEST_BYTES
        try:
            if self._keys:
                curve.lock_service(socket, self._keys)
            socket.bind(address)
        except zmq.ZMQError as error:
            socket.close()
            if error.errno == zmq.EADDRINUSE:
                raise UserError(
                    f"{endpoint} is already in use, perhaps by another run. "
                    f"Stop that, or choose another port with {flag}."
                ) from None
            raise UserError(f"Cannot bind {endpoint}: {zmq.strerror(error.errno or 0)}.") from None
        except UserError:
            socket.close()
            raise
        return socket

    def close(self) -> None:
        if self._doorkeeper:
            self._doorkeeper.close()
        self._context.term()


def beside(endpoint: str) -> str:
    """An endpoint for a second socket: any free port on the same interface."""
    return f"{endpoint.rpartition(':')[0]}:*"


def _checked(endpoint: str, *, beyond_loopback: bool) -> str:
    scheme, _, address = endpoint.partition("://")
    host, _, port = address.rpartition(":")
    if scheme != "tcp" or not (port == "*" or (port.isdecimal() and int(port) < 1 << 16)):
        raise UserError(f'"{endpoint}" is not an endpoint. Write it like tcp://127.0.0.1:5790.')
    host = "127.0.0.1" if host == "localhost" else host
    try:
        is_loopback = ipaddress.IPv4Address(host).is_loopback
    except ValueError:
        is_loopback = False
    if not (is_loopback or beyond_loopback):
        raise UserError(
            f"{endpoint} would let other computers read and control the run. That needs --keys: "
            "make them with `rtspindle keys`."
        )
    return f"tcp://{host}:{port}"
