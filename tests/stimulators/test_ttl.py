import sys

import pytest
import serial

from rtspindle import SerialOutput


@pytest.mark.parametrize("line", ["rts", "dtr"])
def test_a_port_opens_with_both_lines_low_and_after_a_warning_where_that_cannot_hold(
    line, monkeypatch, caplog
):
    openings = []
    monkeypatch.setattr(
        serial.Serial, "open", lambda port: openings.append((port.rts, port.dtr, caplog.text))
    )
    SerialOutput("some-port", line=line).close()
    ((rts, dtr, said),) = openings
    assert (rts, dtr) == (False, False)
    assert ("raises RTS and DTR" in said) == (sys.platform != "win32")
