import secrets
import socket
import struct
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from types import SimpleNamespace
from unittest.mock import Mock

import numpy as np
import pytest

from rtspindle import UserError, load_config, read_run
from rtspindle.config.signal import Stream
from rtspindle.streams import lsl
from rtspindle.streams.bridge import PinnacleBridge
from rtspindle.streams.inlet import Inlet
from rtspindle.streams.pinnacle import Packet, PacketClock, PacketError, parse_packet
from tests.helpers import PATIENCE_S, noise, until

WALL_NS, PERIOD_NS = 1_700_000_000 * 10**9, 2_500_000
SAMPLES = noise(1, 400, channels=3).astype(np.float32)


@pytest.fixture
def bridged():
    """A bridge at 400 Hz, and an open inlet on its stream."""
    name = f"pinnacle-{secrets.token_hex(4)}"
    bridge = PinnacleBridge(400, name=name, host="127.0.0.1", port=0)
    with closing(bridge), ThreadPoolExecutor(1) as pool:
        running = pool.submit(bridge.run)
        try:
            with closing(Inlet(lsl.find_stream(Stream(name=name), lambda: True))) as inlet:
                inlet.open()
                yield bridge, inlet
        finally:
            bridge.stop()
        running.result()


def pull(inlet, count):
    samples, stamps_s, got = np.empty((count, 3), np.float32), np.empty(count), 0
    while got < count:
        new = inlet.pull(samples[got:], stamps_s[got:], PATIENCE_S)
        assert new
        got += new
    return samples, stamps_s


def batch(start, samples):
    return struct.pack("<QH", WALL_NS + start * PERIOD_NS, len(samples)) + samples.tobytes()


@pytest.mark.filterwarnings("ignore")  # Pinnacle's package warns as it is imported
@pytest.mark.parametrize(("device", "size"), [("Pod8206HR", 1), ("Pod8206", 10)])
def test_pinnacles_own_sink_reaches_an_inlet_with_its_losses_as_gaps(bridged, device, size):
    sinks = pytest.importorskip("Morelia.Stream.sink", reason="needs ptech-morelia")
    devices = pytest.importorskip("Morelia.Devices", reason="needs ptech-morelia")
    (bridge, inlet), before_s = bridged, lsl.library().local_clock()
    kept = np.r_[0:40, 120:160]
    with sinks.UDPSink(bridge.port, Mock(getattr(devices, device), sample_rate=400)) as sink:
        for start in kept[::size].tolist():
            values = SAMPLES[start] if size == 1 else SAMPLES[start : start + size].T
            fields = dict(zip(("ch0", "ch1", "ch2"), values.tolist(), strict=True))
            sink.flush(WALL_NS + start * PERIOD_NS, SimpleNamespace(sample_count=size, **fields))
        samples, stamps_s = pull(inlet, len(kept))
    np.testing.assert_array_equal(samples, SAMPLES[kept])
    np.testing.assert_allclose(stamps_s - stamps_s[0], kept / 400, atol=1e-3)
    assert before_s - 0.1 < stamps_s[0] < lsl.library().local_clock()
    assert [(each.label, each.unit, each.rate_hz) for each in inlet.header.channels] == [
        (label, "microvolts", 400) for label in ("EEG1", "EEG2", "EMG")
    ]
    assert inlet.header.type == load_config("pinnacle-8202").stream.type


def test_rubbish_and_late_packets_are_counted_and_the_rest_go_on(bridged):
    bridge, inlet = bridged
    first, second, third = (batch(at, SAMPLES[at : at + 10]) for at in (0, 10, 20))
    with socket.socket(type=socket.SOCK_DGRAM) as sender:
        for datagram in (b"", first, first, first[:-1], third, second):
            sender.sendto(datagram, ("127.0.0.1", bridge.port))
    np.testing.assert_array_equal(pull(inlet, 20)[0], SAMPLES[np.r_[0:10, 20:30]])
    until(lambda: bridge.dropped == {"malformed": 2, "out of order": 2})


def test_the_command_feeds_a_run_on_the_pinnacle_profile(start, tmp_path):
    name, sent = f"pinnacle-{secrets.token_hex(4)}", iter(range(0, 10**7, 4))
    bridge = start("bridge", "pinnacle", "--rate", 400, "--port", 0, "--name", name)
    port = int(next(line for line in bridge.stderr if "Offering" in line).split()[-1].strip("."))
    options = ("--stream", name, "--duration", 1, "--publish", "tcp://127.0.0.1:*")
    run = start("run", "--profile", "pinnacle-8202", *options, "--out", tmp_path / "run")
    with socket.socket(type=socket.SOCK_DGRAM) as sender:

        def has_ended():
            at = next(sent)
            sender.sendto(batch(at, SAMPLES[at % 400 :][:4]), ("127.0.0.1", port))
            return run.poll() is not None

        until(has_ended)
    assert run.returncode == 0, run.stderr.read()
    info = read_run(tmp_path / "run").info
    assert info["source"]["scales_uv"] == {"EEG1": 1, "EEG2": 1, "EMG": 1}
    assert list(info["summary"]["channels"]) == ["EEG1", "EEG2"]


@pytest.mark.parametrize("jump_s", [0, 3600, -3600])
@pytest.mark.parametrize("drift", [5e-4, -5e-4])
def test_stamps_stay_on_the_lsl_clock_through_drift_and_a_clock_being_set(drift, jump_s):
    clock, taken_s = PacketClock(400), 50 + np.arange(20000) * 0.1 * (1 + drift)
    arrivals_s = taken_s + np.random.default_rng(0).exponential(0.003, len(taken_s))
    stamps_s = [
        clock.stamp_s(Packet(WALL_NS + n * 10**8 + jump_s * 10**9 * (n > 9999), SAMPLES[:40]), at_s)
        for n, at_s in enumerate(arrivals_s)
    ]
    np.testing.assert_allclose(stamps_s, taken_s, atol=0.02, rtol=0)


def test_a_wrong_rate_is_named():
    clock = PacketClock(1000)
    packets = (parse_packet(batch(at, SAMPLES[:10])) for at in range(0, 4000, 10))
    with pytest.raises(UserError, match="about 400 Hz, not 1000"):
        list(map(clock.stamp_s, packets, np.arange(400) / 40))


def test_a_four_channel_amplifier_is_named():
    with pytest.raises(PacketError, match="four channels"):
        parse_packet(struct.pack("<Q4f", WALL_NS, 1, 2, 3, 4))


def test_a_port_in_use_is_named(bridged):
    with pytest.raises(UserError, match="another --port"):
        PinnacleBridge(400, name="second", host="127.0.0.1", port=bridged[0].port)
