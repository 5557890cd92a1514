"""A TTL pulse from a serial trigger box, or from a serial port's own control line."""

from contextlib import suppress

import serial

from rtspindle.errors import UserError
from rtspindle.stimulators.output import CallbackOutput, Pulse, now_s, wait_until


class SerialOutput(CallbackOutput):
    """Writes the byte `code` for a pulse, and 0 at its end. With `line`, raises "rts" or "dtr"."""

    def __init__(
        self, port: str, *, baud: int = 115200, code: int = 1, line: str | None = None
    ) -> None:
        if line not in (None, "rts", "dtr") or not 1 <= code <= 255:
            raise UserError("The line is rts or dtr, and the code is from 1 to 255.")
        super().__init__(self._pulse)
        self._line, self._code = line, bytes([code])
        try:
            self._port = serial.Serial(baudrate=baud, write_timeout=1)
            self._port.port = port
            if line:  # or opening the port would raise it
                setattr(self._port, line, False)
            self._port.open()
            self._set(high=False)
        except (OSError, ValueError) as error:
            raise UserError(f"Cannot open the serial port {port}: {error}") from None
        self.description = f"TTL pulses on {port}."

    def close(self) -> None:
        with suppress(OSError):
            self._set(high=False)
        self._port.close()

    def _pulse(self, pulse: Pulse) -> None:
        end_s = now_s() + pulse["duration"]
        try:
            self._set(high=True)
            wait_until(end_s)
        finally:
            self._set(high=False)

    def _set(self, *, high: bool) -> None:
        if self._line:
            setattr(self._port, self._line, high)
        else:
            self._port.write(self._code if high else b"\0")
