"""Real devices' far ends: a pseudo-terminal for a serial port, and a pipe for PortAudio."""

import ctypes.util
import os
import sys
import threading
from contextlib import suppress

import numpy as np
import pytest


class Terminal:
    """The far end of a serial cable."""

    def __init__(self):
        self._ours, self._theirs = os.openpty()
        self._open = [self._ours, self._theirs]
        os.set_blocking(self._ours, False)
        self.port, self._bytes = os.ttyname(self._theirs), b""

    def read(self):
        """All that has come so far."""
        with suppress(BlockingIOError):
            self._bytes += os.read(self._ours, 100)
        return self._bytes

    def pulses(self):
        return self.read().count(b"\x07\0")

    def close(self):
        while self._open:
            os.close(self._open.pop())


@pytest.fixture
def terminal():
    if sys.platform == "win32":
        pytest.skip("it needs a pseudo-terminal")
    yield (terminal := Terminal())
    terminal.close()


class Speaker:
    """ALSA's file device, for a process that is started with `env`."""

    RATE_HZ = 44100

    def __init__(self, folder):
        os.mkfifo(path := folder / "speaker")
        (config := folder / "asound.conf").write_text(
            f'pcm.default {{ type file slave.pcm {{ type null }} file "{path}" format raw }}'
        )
        self.env = os.environ | {"ALSA_CONFIG_PATH": str(config)}
        self._pipe, self._bytes = os.open(path, os.O_RDWR | os.O_NONBLOCK), bytearray()
        self._closing, self._thread = threading.Event(), threading.Thread(target=self._listen)
        self._thread.start()

    def heard(self, channels=2):
        whole = len(self._bytes) // (4 * channels) * 4 * channels
        return np.frombuffer(self._bytes[:whole], np.float32).reshape(-1, channels)

    def close(self):
        self._closing.set()
        self._thread.join()
        os.close(self._pipe)

    def _listen(self):
        while not self._closing.wait(0.005):  # a full pipe holds the device to about real time
            with suppress(BlockingIOError):
                self._bytes += os.read(self._pipe, 2048)


@pytest.fixture
def speaker(tmp_path):
    if sys.platform != "linux" or not ctypes.util.find_library("portaudio"):
        pytest.skip("it needs PortAudio on ALSA")
    yield (speaker := Speaker(tmp_path))
    speaker.close()
