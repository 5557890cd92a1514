"""A TTL pulse or a message for a serial trigger box, or a pulse on the port's own control line."""

import logging
import sys
import threading
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress

import serial

from rtspindle.config.stimuli import message_bytes
from rtspindle.errors import UserError
from rtspindle.stimulators.output import SPIN_S, Output, Pulse, now_s, wait_until
from rtspindle.stimulators.programme import Programme

_SHORTEST_S = 0.01  # a box might miss a pulse that is ended any sooner


def opening_warning(port: str, line: str | None) -> str | None:
    """Only Windows opens a port with its control lines as they were asked for."""
    if line not in ("rts", "dtr") or sys.platform == "win32":
        return None
    return (
        f"This system raises RTS and DTR for a moment as it opens {port}, which would fire "
        "whatever is wired to them. Keep the stimulator off or unplugged until the port is open."
    )


class SerialOutput(Output):
    r"""Writes the byte `code` for a pulse, and 0 at its end. With `line`, raises "rts" or "dtr".

    With `message`, such as r"mh\x01\x00", it writes that and nothing more. A stimulus's own code
    or message goes before either.
    """

    keeps_own_time, waits_for_end = False, True

    def __init__(
        self,
        port: str,
        *,
        baud: int = 115200,
        code: int = 1,
        line: str | None = None,
        message: str | None = None,
    ) -> None:
        if line not in (None, "rts", "dtr") or not 1 <= code <= 255:
            raise UserError("The line is rts or dtr, and the code is from 1 to 255.")
        if line and message:
            raise UserError("A port raises a line or writes a message, not both.")
        self._line, self._usual = line, _writes(code, message)
        self._has_end = False  # a message has none
        self._own: dict[str, tuple[bytes, bytes]] = {}
        if warning := opening_warning(port, line):
            logging.getLogger("rtspindle").warning(warning)
        try:
            self._port = serial.Serial(baudrate=baud, write_timeout=1)
            self._port.port = port
            if line:  # a box that takes bytes may draw its power from these, so they stay high
                self._port.rts = self._port.dtr = False
            self._port.open()
        except (OSError, ValueError) as error:
            raise UserError(
                f"Cannot open the serial port {port}: {error}. "
                "To list the ports: python -m serial.tools.list_ports"
            ) from None
        self._ender, self._ending_early = ThreadPoolExecutor(1, "ttl"), threading.Event()
        self._ending: Future[None] = self._ender.submit(self._set, self._usual[1], high=False)
        self._ending.result()
        self.description = f"{'Messages' if message else 'TTL pulses'} on {port}."

    def prepare(self, programme: Programme) -> None:
        self._own = {
            each["name"]: _writes(each["code"], each["message"])
            for each in programme.stimuli
            if each["code"] or each["message"]
        }

    def deliver(self, pulse: Pulse, due_s: float, expires_s: float) -> float | None:
        """A named stimulus may be ended early, so this returns as soon as one has begun."""
        self._ending.result()
        self._ending_early.clear()
        start, end = self._own.get(pulse.get("stimulus") or "", self._usual)
        wait_until(due_s)
        if now_s() > expires_s:
            return None
        self._set(start, high=True)
        self._has_end = bool(end)
        fired_s = now_s()  # only now, since a port can keep its writer waiting
        self._ending = self._ender.submit(self._end, end, fired_s, pulse["duration"])
        if not pulse.get("stimulus"):
            self._ending.result()
        return fired_s

    def end_early(self) -> bool:
        self._ending_early.set()
        return self._has_end

    def check(self) -> None:
        if self._ending.done():
            self._ending.result()
        try:
            if self._port.in_waiting:  # which fails once the port is unplugged
                self._port.read(self._port.in_waiting)
        except OSError as error:
            raise self._lost(error) from None

    def close(self) -> None:
        self._ender.shutdown()
        with suppress(OSError):
            self._set(self._usual[1], high=False)
        self._port.close()

    def _end(self, content: bytes, fired_s: float, duration_s: float) -> None:
        if self._ending_early.wait(max(fired_s + duration_s - SPIN_S - now_s(), 0)):
            duration_s = min(duration_s, _SHORTEST_S)
        wait_until(fired_s + duration_s)
        self._set(content, high=False)

    def _set(self, content: bytes, *, high: bool) -> None:
        try:
            if self._line:
                setattr(self._port, self._line, high)
            elif content:
                self._port.write(content)
        except OSError as error:
            raise self._lost(error) from None

    def _lost(self, error: OSError) -> OSError:
        why = error.strerror or error
        return OSError(f"The serial port {self._port.port} has failed: {why}. Look at its cable")


def _writes(code: int, message: str | None) -> tuple[bytes, bytes]:
    """What is written at a pulse's start, and at its end."""
    try:
        return (bytes([code]), b"\0") if message is None else (message_bytes(message), b"")
    except ValueError as error:
        raise UserError(f'Bad message "{message}": {error}.') from None
