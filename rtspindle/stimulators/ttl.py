"""A TTL pulse from a serial trigger box, or from a serial port's own control line."""

import logging
import sys
from contextlib import suppress

import serial

from rtspindle.errors import UserError
from rtspindle.stimulators.output import Output, Pulse, now_s, wait_until


def opening_warning(port: str, line: str | None) -> str | None:
    """Only Windows opens a port with its control lines as they were asked for."""
    if line not in ("rts", "dtr") or sys.platform == "win32":
        return None
    return (
        f"This system raises RTS and DTR for a moment as it opens {port}, which would fire "
        "whatever is wired to them. Keep the stimulator off or unplugged until the port is open."
    )


class SerialOutput(Output):
    """Writes the byte `code` for a pulse, and 0 at its end. With `line`, raises "rts" or "dtr"."""

    keeps_own_time = False

    def __init__(
        self, port: str, *, baud: int = 115200, code: int = 1, line: str | None = None
    ) -> None:
        if line not in (None, "rts", "dtr") or not 1 <= code <= 255:
            raise UserError("The line is rts or dtr, and the code is from 1 to 255.")
        self._line, self._code = line, bytes([code])
        if warning := opening_warning(port, line):
            logging.getLogger("rtspindle").warning(warning)
        try:
            self._port = serial.Serial(baudrate=baud, write_timeout=1)
            self._port.port = port
            if line:  # a box that takes bytes may draw its power from these, so they stay high
                self._port.rts = self._port.dtr = False
            self._port.open()
            self._set(high=False)
        except (OSError, ValueError) as error:
            raise UserError(f"Cannot open the serial port {port}: {error}") from None
        self.description = f"TTL pulses on {port}."

    def close(self) -> None:
        with suppress(OSError):
            self._set(high=False)
        self._port.close()

    def deliver(self, pulse: Pulse, due_s: float, expires_s: float) -> float | None:
        wait_until(due_s)
        if now_s() > expires_s:
            return None
        try:
            self._set(high=True)
            fired_s = now_s()  # only now, since a port can keep its writer waiting
            wait_until(fired_s + pulse["duration"])
        finally:
            self._set(high=False)
        return fired_s

    def _set(self, *, high: bool) -> None:
        if self._line:
            setattr(self._port, self._line, high)
        else:
            self._port.write(self._code if high else b"\0")
