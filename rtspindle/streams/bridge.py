"""Offer the UDP packets of Pinnacle's Python API as an LSL stream."""

import ipaddress
import socket
import threading
from collections import Counter
from collections.abc import Callable
from contextlib import suppress

from rtspindle.errors import UserError
from rtspindle.streams import lsl
from rtspindle.streams.outlet import MICROVOLTS, describe_stream
from rtspindle.streams.pinnacle import LABELS, PacketClock, PacketError, parse_packet

_LARGEST_DATAGRAM_BYTES = 1 << 16
_QUEUE_BYTES = 1 << 22
_POLL_S = 0.2
_SILENCE_S = 2.0
_RATES_HZ = (1, 30_000)


class PinnacleBridge:
    """It listens and offers its stream from when it is made. Port 0 takes any free one."""

    def __init__(self, rate_hz: float, *, name: str, host: str, port: int) -> None:
        if not _RATES_HZ[0] <= rate_hz <= _RATES_HZ[1]:
            raise UserError(f"--rate must be the amplifier's, as 400 or 2000, not {rate_hz:g}.")
        if not name:
            raise UserError("--name must not be empty.")
        self._lsl, self._clock = lsl.library(), PacketClock(rate_hz)
        self._socket, self._stopped = _listen(host, port), threading.Event()
        self.port: int = self._socket.getsockname()[1]
        self.is_local = ipaddress.ip_address(host).is_loopback
        info = describe_stream(name, LABELS, [MICROVOLTS] * len(LABELS), rate_hz)
        info.desc().append_child("rtspindle").append_child_value("stamps", "counted")
        self._outlet = self._lsl.StreamOutlet(info)
        self._sender: tuple[str, int] | None = None
        self._heard_s = 0.0
        self.samples = 0
        self.dropped: Counter[str] = Counter()
        """Packets, by reason."""

    def run(self, say: Callable[[str], None] = lambda text: None) -> None:
        """Pass packets on until `stop`. `say` hears of the sender, and of each kind of fault."""
        while not self._stopped.is_set():
            try:
                datagram, sender = self._socket.recvfrom(_LARGEST_DATAGRAM_BYTES)
            except TimeoutError:
                datagram = None
            now_s = self._lsl.local_clock()
            if self._sender and now_s - self._heard_s > _SILENCE_S:
                self._sender = None
                say(f"warning: no packet for {_SILENCE_S:g} s.")
            if datagram is not None:
                self._pass_on(datagram, sender, now_s, say)

    def stop(self) -> None:
        self._stopped.set()

    def close(self) -> None:
        self._socket.close()
        del self._outlet  # pylsl withdraws a stream only as it destroys its outlet

    def _pass_on(
        self, datagram: bytes, sender: tuple[str, int], now_s: float, say: Callable[[str], None]
    ) -> None:
        try:
            packet = parse_packet(datagram)
        except PacketError as error:
            return self._drop("malformed", str(error), say)
        if self._sender is None:
            self._sender = sender
            say(f"Receiving from {sender[0]}, port {sender[1]}.")
        if sender != self._sender:
            return self._drop("from a second sender", "give each amplifier its own --port", say)
        self._heard_s = now_s
        if (stamp_s := self._clock.stamp_s(packet, now_s)) is None:
            return self._drop("out of order", "later samples have already gone out", say)
        self._outlet.push_chunk(packet.samples, stamp_s)
        self.samples += len(packet.samples)
        return None

    def _drop(self, reason: str, detail: str, say: Callable[[str], None]) -> None:
        if not self.dropped[reason]:
            say(f"warning: dropping a packet that is {reason}: {detail}.")
        self.dropped[reason] += 1


def _listen(host: str, port: int) -> socket.socket:
    try:
        ipaddress.IPv4Address(host)
    except ValueError:
        raise UserError(f'--host takes an IPv4 address of this computer, not "{host}".') from None
    listener = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
    with suppress(OSError):  # some systems refuse, where others grant what they can
        listener.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, _QUEUE_BYTES)
    try:
        listener.bind((host, port))
    except (OSError, OverflowError) as error:
        listener.close()
        raise UserError(
            f"Cannot listen on {host}, port {port}: {error}. Choose another --port or --host."
        ) from None
    listener.settimeout(_POLL_S)
    return listener
