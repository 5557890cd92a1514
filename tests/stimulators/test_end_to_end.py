"""Amplifier, service and `stim`, through real LSL and ZeroMQ to real outputs."""

import json

import numpy as np
import pytest
import tomli_w
from scipy.io import wavfile

from rtspindle import Controller, Subscriber, detect, read_run, verify
from rtspindle.config.load import overrides
from rtspindle.streams import lsl
from tests.helpers import PATIENCE_S, free_endpoint, rtspindle, until

# Nothing here may hang on speed, so no budget or gap holds a pulse back, and none expires.
SETTINGS = {
    "protocol": {
        "channels": "Cz",
        "tolerance_s": 60,
        "max_per_night": 1,
        "train": {"pulses": 3, "interval_s": 0.5},
        "level": {"start": 0.5},
    },
    "budget.pipeline_s": 1e6,
    "stream.gap_s": 1e6,
    "hardware.lead_s": 0.1,
}


@pytest.fixture(scope="module")
def cuts(night):
    """The samples after which each pulse of the night's one train is decided."""
    rows = detect(
        night.samples, rate_hz=250, labels=night.labels, protocol="ngo2013", settings=SETTINGS
    ).stimuli
    return [0, *(round(250 * at_s) + 1 for at_s in rows.query("status == 'active'")["decided"])]


@pytest.fixture
def rig(serve, amplifier, name, night, cuts, start):
    class Rig:
        def __init__(self):
            self.running = serve(settings=SETTINGS, protocol="ngo2013", armed=True)
            self.amplifier = amplifier(name, night.labels)

        def connect(self, *output, **options):
            client = start("stim", self.running.service.endpoint, *output, **options)
            until(lambda: self.running.service.status.stimulators)
            return client

        def pulse(self, number):
            """Stamp the block as if its last sample were taken now."""
            self.amplifier.send(night.samples[cuts[number - 1] : cuts[number]], ending_now=True)
            self.running.reaches(pulses=number)

    return Rig()


def statuses(folder):
    return read_run(folder).deliveries["status"].tolist()


def test_a_train_reaches_a_serial_port_and_is_reported_back(rig, terminal, tmp_path):
    client = rig.connect("--serial", terminal.port, "--code", 7)
    for number in (1, 2, 3):
        rig.pulse(number)
        until(lambda number=number: terminal.pulses() == number)
    until(lambda: len(statuses(tmp_path / "run")) == 3)
    rig.running.stop()
    assert client.wait(PATIENCE_S) == 0
    deliveries = read_run(tmp_path / "run").deliveries
    assert deliveries[["pulse", "status"]].values.tolist() == [[n, "delivered"] for n in (1, 2, 3)]
    assert (deliveries["error_s"] >= 0).all()
    assert terminal.pulses() == 3


def test_a_pulse_reaches_an_lsl_marker_inlet_no_sooner_than_due(rig, name):
    rig.connect("--marker", f"{name}-stim")
    pylsl = lsl.library()
    inlet = pylsl.StreamInlet(pylsl.resolve_byprop("name", f"{name}-stim", timeout=PATIENCE_S)[0])
    inlet.open_stream(PATIENCE_S)
    with Subscriber(rig.running.service.endpoint, "stimulus") as subscriber:
        until(lambda: subscriber.receive(0.01) or subscriber.health)
        rig.pulse(1)
        ordered = subscriber.receive(PATIENCE_S)
    (marker,), stamp_s = inlet.pull_sample(PATIENCE_S)
    assert json.loads(marker) == {
        "id": ordered["id"],
        "trial_type": "ngo2013",
        "pulse": 1,
        "duration": 0.05,
        "level": 0.5,
    }
    assert stamp_s >= ordered["due"] - 0.01


@pytest.mark.parametrize("kind", ["noise", "wav"])
def test_a_pulse_reaches_portaudio(rig, speaker, tmp_path, kind):
    wavfile.write(wav := tmp_path / "cue.wav", 44100, np.full(2205, 16384, np.int16))
    rig.connect(*(["--sound"] if kind == "noise" else ["--wav", wav]), env=speaker.env)
    assert not speaker.heard().any()
    rig.pulse(1)
    until(lambda: np.count_nonzero(speaker.heard()) > 4000 and statuses(tmp_path / "run"))
    heard = (frames := speaker.heard())[frames != 0]
    assert statuses(tmp_path / "run") == ["delivered"]
    assert set(heard) == {0.25} if kind == "wav" else 0.05 < np.abs(heard).max() <= 0.5


def test_a_client_killed_in_mid_train_is_replaced_without_a_repeat(rig, terminal, tmp_path):
    client = rig.connect("--serial", terminal.port, "--code", 7)
    rig.pulse(1)
    until(lambda: terminal.pulses() and statuses(tmp_path / "run"))
    client.kill()
    until(lambda: "NO STIMULATOR" in " ".join(rig.running.service.status.alarms))
    rig.pulse(2)
    rig.connect("--serial", terminal.port, "--code", 7)
    rig.pulse(3)
    until(lambda: len(statuses(tmp_path / "run")) >= 2 and terminal.pulses() == 2)
    rig.running.stop()
    assert read_run(tmp_path / "run").deliveries.sort_values("pulse")["status"].tolist() == [
        "delivered",
        "unreported",
        "delivered",
    ]
    assert terminal.pulses() == 2


def test_a_source_killed_in_mid_train_ends_the_train(
    rig, terminal, amplifier, name, night, cuts, tmp_path
):
    client = rig.connect("--serial", terminal.port, "--code", 7)
    rig.pulse(1)
    until(terminal.pulses)
    rig.amplifier.unplug()
    rig.running.reaches(status="lost")
    again = amplifier(name, night.labels)
    again.send(night.samples[cuts[1] : cuts[1] + 5000])
    until(lambda: rig.running.service.status.signal_s > cuts[1] / 250 + 20)
    rig.running.stop()
    client.wait(PATIENCE_S)
    assert read_run(tmp_path / "run").stimuli.query("pulse > 1")["reason"].tolist() == [
        "gap",
        "gap",
    ]
    assert terminal.pulses() == 1
    assert verify(tmp_path / "run")


def test_a_service_killed_in_mid_train_sends_no_more_even_when_resumed(
    start, terminal, amplifier, name, night, cuts, tmp_path
):
    (config := tmp_path / "own.toml").write_text(tomli_w.dumps(overrides((), SETTINGS)))
    endpoint, amplifier = free_endpoint(), amplifier(name, night.labels)
    command = (
        "run",
        "--profile",
        "scalp-eeg",
        "--protocol",
        "ngo2013",
        "--config",
        config,
        "--armed",
        "--stream",
        name,
        "--publish",
        endpoint,
        "--out",
        tmp_path / "run",
    )
    service = start(*command)
    client = start("stim", endpoint, "--serial", terminal.port, "--code", 7)
    with Controller(endpoint, timeout_s=PATIENCE_S) as controller:
        until(lambda: controller.status()["stimulators"])
    amplifier.send(night.samples[: cuts[1]], ending_now=True)
    until(lambda: terminal.pulses() and "active" in (tmp_path / "run/stimuli.tsv").read_text())
    service.kill()
    service.wait(PATIENCE_S)
    start(*command, "--resume")
    with Controller(endpoint, timeout_s=PATIENCE_S) as controller:
        until(lambda: (status := controller.status())["stimulators"] and status["stream"])
        amplifier.send(night.samples[cuts[1] : cuts[1] + 5000])
        until(lambda: controller.status()["signal_s"] > cuts[1] / 250 + 20)
    assert (client.poll(), terminal.pulses()) == (None, 1)


def test_test_pulses_and_a_trigger_channel_measure_the_outputs_delay(
    serve, amplifier, name, terminal, start, tmp_path
):
    running, amplifier = serve(), amplifier(name, ["Cz", "TRIG"], rate_hz=1000)
    amplifier.send(np.zeros((1000, 2)), ending_now=True)
    running.reaches(signal_s=1)
    client = start(
        "stim", running.service.endpoint, "--serial", terminal.port, "--code", 7, "--test", 2
    )
    assert "deliveries.tsv" in client.communicate(timeout=PATIENCE_S)[0]
    onsets_s = until(
        lambda: len(rows := read_run(tmp_path / "run").deliveries) == 2 and rows["onset"].tolist()
    )
    samples = np.zeros((round(1000 * onsets_s[-1]), 2))
    for onset_s in onsets_s:
        samples[round(1000 * (onset_s - 1)) + 37 :][:50, 1] = 255
    amplifier.send(samples)
    running.reaches(signal_s=(1000 + len(samples)) / 1000)
    running.stop()
    shown = rtspindle("delay", tmp_path / "run", "--channel", "TRIG").stdout
    assert "Found 2 of 2 pulses" in shown
    assert float(shown.rpartition("=")[2]) == pytest.approx(0.037, abs=0.0015)
    assert terminal.pulses() == 2
