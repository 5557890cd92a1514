"""Fixtures for live tests: a real LSL outlet, and a service in a thread."""

import secrets
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from rtspindle import Service, load_config
from rtspindle.streams import lsl
from tests.helpers import PATIENCE_S, until


@pytest.fixture
def name():
    return f"amp-{secrets.token_hex(4)}"


class Amplifier:
    """A plain LSL outlet, which stamps its samples by count unless told otherwise."""

    def __init__(
        self, name, labels, rate_hz=250, form="float32", describe=lambda desc: None, id=None
    ):
        self._lsl, self._rate_hz = lsl.library(), rate_hz
        info = self._lsl.StreamInfo(name, "EEG", len(labels), rate_hz, form, id or name)
        if any(labels):
            info.set_channel_labels(list(labels))
            info.set_channel_units("microvolts")
        describe(info.desc())
        self._outlet, self._stamp_s = self._lsl.StreamOutlet(info), None

    def wait_for_consumer(self):
        assert self._outlet.wait_for_consumers(PATIENCE_S)

    def send(self, samples, ending_now=False, stamp_s=None):
        """With `ending_now`, the stamps jump so that the last sample is the present one."""
        self.wait_for_consumer()
        self._stamp_s = (self._stamp_s or self._lsl.local_clock()) + len(samples) / self._rate_hz
        self._stamp_s = self._lsl.local_clock() if ending_now else self._stamp_s
        self._outlet.push_chunk(np.array(samples), stamp_s or self._stamp_s)

    def unplug(self):
        del self._outlet


class Running:
    """A service in a thread of this process."""

    def __init__(self, service, future):
        self.service, self._future = service, future

    def reaches(self, **fields):
        def reached():
            if self._future.done():
                self._future.result()
            return all(getattr(self.service.status, key) == value for key, value in fields.items())

        until(reached)

    def finish(self):
        return self._future.result(PATIENCE_S)

    def stop(self):
        self.service.stop()
        return self.finish()


@pytest.fixture
def serve(name, tmp_path):
    services = []

    def serve(
        profile="scalp-eeg",
        settings=None,
        out="run",
        protocol=None,
        preset=None,
        files=(),
        **options,
    ):
        config = profile and load_config(
            profile,
            preset=preset,
            protocol=protocol,
            files=files,
            settings={"stream.name": name, **(settings or {})},
        )
        options = {"publish": "tcp://127.0.0.1:*", "wait_s": PATIENCE_S} | options
        services.append(Service(config, tmp_path / out, **options))
        return Running(services[-1], pool.submit(services[-1].run))

    with ThreadPoolExecutor() as pool:
        yield serve
        for service in services:
            service.stop()


@pytest.fixture
def amplifier():
    return Amplifier
