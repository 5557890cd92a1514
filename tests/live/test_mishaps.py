"""Rare coincidences in a live run, each brought about on purpose."""

import json
import signal
import threading

import pytest
import pyxdf

from rtspindle import Controller, Engine, Stimulator, detect, read_run, verify
from tests.helpers import PATIENCE_S, free_endpoint, until

PATIENT = {"protocol.channels": "Cz", "budget.pipeline_s": 1e4, "budget.spindle_s": 9}


def logged(folder):
    def refuse(constant):
        raise AssertionError(f"{constant} is not JSON")

    json.loads((folder / "run.json").read_bytes(), parse_constant=refuse)
    lines = (folder / "messages.jsonl").read_bytes().splitlines()
    return [json.loads(line, parse_constant=refuse) for line in lines]


def test_another_source_under_the_same_name_disarms_the_run(serve, amplifier, name, night):
    running = serve(settings=PATIENT, protocol="spindle", armed=True)
    ours = amplifier(name, night.labels)
    ours.send(night.samples[:250])
    running.reaches(signal_s=1)
    ours.unplug()
    neighbours = amplifier(name, night.labels, id="next door")
    neighbours.send(night.samples[:250])
    running.reaches(armed=False)
    assert "same amplifier" in " ".join(running.service.status.alarms)
    with Controller(running.service.endpoint, timeout_s=PATIENCE_S) as controller:
        assert "same amplifier" not in " ".join(controller.arm()["alarms"])


def test_a_run_that_ends_just_after_reconnecting_writes_valid_json(
    serve, amplifier, name, night, tmp_path
):
    trigger_s = detect(night.samples, rate_hz=250, labels=night.labels).events["trigger"].max()
    running, first = serve(), amplifier(name, night.labels)
    first.send(night.samples[: (count := round(250 * trigger_s) + 1)])
    running.reaches(signal_s=count / 250)
    first.unplug()
    running.reaches(status="lost")
    second = amplifier(name, night.labels)
    second.wait_for_consumer()
    running.stop()
    assert "truncated" in {each.get("reason") for each in logged(tmp_path / "run")}


def test_an_error_at_the_end_still_closes_the_folder(
    serve, amplifier, name, night, tmp_path, monkeypatch
):
    monkeypatch.setattr(Engine, "finish", lambda engine: 1 / 0)
    running, amplifier = serve(duration_s=1), amplifier(name, night.labels)
    amplifier.send(night.samples[:250])
    with pytest.raises(ZeroDivisionError):
        running.finish()
    assert len(pyxdf.load_xdf(tmp_path / "run/raw.xdf")[0][0]["time_series"]) == 250
    assert not (tmp_path / "run/run.lock").exists()
    monkeypatch.undo()
    assert verify(tmp_path / "run")


def test_a_second_signal_among_the_markers_is_not_taken_for_the_eeg(
    serve, amplifier, name, night, tmp_path
):
    running = serve(settings={"stream.markers": f"{name}-other"})
    ours, other = amplifier(name, night.labels), amplifier(f"{name}-other", ["X"])
    ours.send(night.samples[:10000])
    running.reaches(signal_s=40)
    other.send(night.samples[:100, :1])
    until(lambda: f"<name>{name}-other".encode() in (tmp_path / "run/raw.xdf").read_bytes())
    running.stop()
    assert verify(tmp_path / "run")


def test_one_stimulator_does_not_hide_that_another_has_gone(serve):
    running = serve(settings=PATIENT, protocol="spindle", armed=True)
    clients = [Stimulator(print, running.service.endpoint, name=name) for name in (None, "ttl")]
    threads = [threading.Thread(target=client.run, daemon=True) for client in clients]
    for thread in threads:
        thread.start()
    until(lambda: len(running.service.status.stimulators) == 2)
    clients[1].stop()
    until(lambda: "ttl HAS GONE" in " ".join(running.service.status.alarms))
    running.stop()
    for thread in threads:
        thread.join(PATIENCE_S)
    assert not any(thread.is_alive() for thread in threads)


@pytest.mark.skipif(not hasattr(signal, "SIGHUP"), reason="there is no SIGHUP here")
def test_a_run_outlives_its_terminal(start, amplifier, name, night, tmp_path):
    options = "--stream", name, "--publish", free_endpoint(), "--out", tmp_path / "run"
    run = start("run", "--profile", "scalp-eeg", "--duration", 4, "--wait", 600, *options)
    amplifier = amplifier(name, night.labels)
    amplifier.wait_for_consumer()
    run.send_signal(signal.SIGHUP)
    amplifier.send(night.samples[:1000])
    assert run.wait(PATIENCE_S) == 0
    assert read_run(tmp_path / "run").info["summary"]["duration_s"] == 4
