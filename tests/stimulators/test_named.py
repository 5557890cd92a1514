"""Named stimuli, asked for from outside, through a live run to a sound, a serial port and a log."""

import json

import numpy as np
import pytest

from rtspindle import Controller, UserError, read_run, verify
from rtspindle.streams import lsl
from tests.helpers import PATIENCE_S, rtspindle, until, write_tone

# Nothing here may hang on speed, so no budget or gap holds a pulse back, and none expires.
SETTINGS = {
    "protocol": {"channels": "Cz", "tolerance_s": 60, "level": {"start": 0.1}},
    "gate.mode": "open",
    "budget.pipeline_s": 1e6,
    "stream.gap_s": 1e6,
    "hardware.lead_s": 0.1,
}


@pytest.fixture
def rig(serve, amplifier, name, night):
    class Rig:
        def __init__(self, **settings):
            self.running = serve(settings=SETTINGS | settings, protocol="on-request", armed=True)
            self.endpoint, self._sent = self.running.service.endpoint, 0
            self._amplifier = amplifier(name, night.labels)
            self.send(60)

        def send(self, seconds):
            start, self._sent = self._sent, self._sent + round(250 * seconds)
            self._amplifier.send(night.samples[start : self._sent], ending_now=True)
            self.running.reaches(signal_s=self._sent / 250)

        def ask(self, control, stimulus=None):
            """The stream counts as stalled between these blocks, so it may take a second try."""
            while True:
                self.send(0.004)
                try:
                    reason = control.stimulate(stimulus, within_s=PATIENCE_S)
                except UserError as error:
                    if "No samples" not in str(error):
                        raise
                else:
                    self.send(0.004)
                    return reason

        def flows_until(self, condition):
            return until(lambda: self.send(0.004) or condition())

    return Rig


def test_one_client_plays_the_runs_sounds_with_a_trigger_and_fades_on_disarming(
    rig, start, speaker, terminal, tmp_path
):
    short = write_tone(tmp_path / "short.wav", 0.5, (500, 1500), rate_hz=32000)
    long = write_tone(tmp_path / "long.wav", 55, rate_hz=8000)
    stimuli = [
        {"name": "=short", "wav": short, "message": "S"},
        {"name": "long", "wav": long, "code": 7},
    ]
    rig = rig(**{"protocol.stimuli": stimuli})
    short.unlink()  # the client gets its sounds from the run
    start("stim", rig.endpoint, "--sound", "--serial", terminal.port, env=speaker.env)
    until(lambda: rig.running.service.status.stimulators)
    with Controller(rig.endpoint, timeout_s=PATIENCE_S) as control:
        assert rig.ask(control, "=short") is None
        rig.flows_until(lambda: speaker.heard().any() and not speaker.heard()[-5000:].any())
        (first, *_, last) = np.flatnonzero(speaker.heard().any(axis=1))
        sound = speaker.heard()[first : last + 1]
        assert len(sound) == pytest.approx(0.5 * speaker.RATE_HZ, abs=2)
        assert (2 * abs(np.fft.rfft(sound, axis=0)).argmax(axis=0)).tolist() == [500, 1500]
        assert abs(sound).max() == pytest.approx(0.05, rel=0.15)

        rig.send(5)
        assert rig.ask(control, "long") is None
        rig.flows_until(lambda: speaker.heard()[-100:].any())
        control.disarm()
        until(lambda: terminal.pulses() and not speaker.heard()[-5000:].any())
        until(lambda: len(read_run(tmp_path / "run").deliveries) == 3)
        assert control.status()["delivery"]["delivered"] == 2
    rig.running.stop()
    run = read_run(tmp_path / "run")
    assert terminal.read().startswith(b"\0S\x07\0")
    assert sorted(run.deliveries[["stimulus", "status"]].values.tolist()) == [
        ["=short", "delivered"],
        ["long", "delivered"],
        ["long", "faded"],
    ]
    assert run.deliveries.query("status == 'faded'")["reason"].tolist() == ["disarmed"]
    assert run.commands.query("trial_type == 'request'")["value"].tolist() == ["=short", "long"]
    assert verify(tmp_path / "run")


@pytest.mark.parametrize("blinded", [False, True])
def test_the_log_stream_has_every_pulse_and_no_condition_if_blinded(rig, name, blinded, tmp_path):
    wanted = {"conditions": {"sham_share": 0.5}, "blinded": blinded, "stimuli": [{"name": "a"}]}
    rig = rig(
        **{f"protocol.{key}": value for key, value in wanted.items()},
        **{"outputs.log": f"{name}-log"},
    )
    pylsl = lsl.library()
    inlet = pylsl.StreamInlet(pylsl.resolve_byprop("name", f"{name}-log", timeout=PATIENCE_S)[0])
    inlet.open_stream(PATIENCE_S)
    with Controller(rig.endpoint, timeout_s=PATIENCE_S) as control:
        for _ in range(8):
            rig.send(3)
            assert rig.ask(control) is None
        rig.send(0.5)
        assert rig.ask(control) == (None if blinded else "refractory")
        control.disarm()
        assert rig.ask(control) == "disarmed"
    status = rtspindle("ctl", "status", "--json", "--endpoint", rig.endpoint).stdout
    assert ("delivery" in json.loads(status)) != blinded
    logged = [json.loads(inlet.pull_sample(PATIENCE_S)[0][0]) for _ in range(8)]
    rig.running.stop()
    rows = read_run(tmp_path / "run").stimuli.query("status != 'withheld'")
    assert set(rows["status"]) == {"active", "sham"}
    if blinded:
        assert logged == [{"id": id, "pulse": 1} for id in rows["id"]]
    else:
        fields = ["id", "status", "stimulus"]
        assert [[each[key] for key in fields] for each in logged] == rows[fields].values.tolist()
