"""CURVE keys. The service admits only the clients whose public keys it holds.

A set of keys is a folder with one folder for the service and one for each client. Each of those is
all that its computer needs.
"""

import asyncio
import re
import threading
from collections.abc import Iterable
from os import PathLike
from pathlib import Path

import zmq
from zmq.auth import Authenticator, load_certificate

from rtspindle.errors import UserError

SERVICE = "service"

_POLL_MS = 50


def make_keys(folder: Path, clients: Iterable[str]) -> None:
    """Make the service's keys if it has none, and a pair for each new client."""
    clients = list(dict.fromkeys(clients))
    for name in clients:
        if not re.fullmatch(r"\w[\w-]*", name, re.ASCII) or name.lower() == SERVICE:
            raise UserError(f'"{name}" cannot name a client. Use letters, digits and dashes.')
        if (folder / name).exists():
            raise UserError(f"{folder / name} exists, and keys are never overwritten.")
    service = folder / SERVICE
    if not service.exists():
        _make_pair(service)
        (service / "allowed").mkdir()
    for name in clients:
        _write(service / "allowed" / f"{name}.key", _make_pair(folder / name))
        _write(folder / name / "service.key", _read(service / "own.key_secret")[0])


class Doorkeeper:
    """Checks every client of a context's sockets. Without this, CURVE would admit anyone.

    pyzmq's own thread for this needs an event loop of a kind that Windows does not make.
    """

    def __init__(self, context: zmq.Context[zmq.Socket[bytes]], keys: str | PathLike[str]) -> None:
        allowed = Path(keys, "allowed")
        if not list(allowed.glob("*.key")):
            raise UserError(
                f'{keys} allows no client. Give the "service" folder from `rtspindle keys`.'
            )
        self._authenticator, self._closing = Authenticator(context), False
        self._authenticator.configure_curve(location=allowed)
        self._authenticator.start()
        self._thread = threading.Thread(target=self._work, name="doorkeeper", daemon=True)
        self._thread.start()

    def close(self) -> None:
        self._closing = True
        self._thread.join()
        self._authenticator.stop()

    def _work(self) -> None:
        requests = self._authenticator.zap_socket
        with asyncio.Runner() as runner:  # it only steps a coroutine, and watches no socket
            while not self._closing:
                if requests.poll(_POLL_MS):
                    runner.run(self._authenticator.handle_zap_message(requests.recv_multipart()))


def lock_service(socket: zmq.Socket[bytes], keys: str | PathLike[str]) -> None:
    socket.curve_publickey, socket.curve_secretkey = _read(Path(keys, "own.key_secret"))
    socket.setsockopt(zmq.CURVE_SERVER, 1)


def lock_client(socket: zmq.Socket[bytes], keys: str | PathLike[str]) -> None:
    socket.curve_publickey, socket.curve_secretkey = _read(Path(keys, "own.key_secret"))
    socket.curve_serverkey = _read(Path(keys, "service.key"))[0]


def _make_pair(folder: Path) -> bytes:
    folder.mkdir(mode=0o700, parents=True)
    public, secret = zmq.curve_keypair()
    _write(folder / "own.key_secret", public, secret)
    return public


def _write(path: Path, public: bytes, secret: bytes | None = None) -> None:
    """As a ZeroMQ certificate, which other languages' bindings read too."""
    lines = [b"curve", b'    public-key = "%s"' % public]
    if secret:
        lines.append(b'    secret-key = "%s"' % secret)
    path.touch(mode=0o600, exist_ok=False)
    path.write_bytes(b"\n".join(lines) + b"\n")


def _read(path: Path) -> tuple[bytes, bytes]:
    try:
        public, secret = load_certificate(path)
    except (OSError, ValueError):
        public, secret = b"", None
    if len(public) != 40 or (path.suffix == ".key_secret" and len(secret or b"") != 40):
        raise UserError(
            f"{path} is missing or is no key. --keys takes a folder from `rtspindle keys`."
        )
    return public, secret or b""
