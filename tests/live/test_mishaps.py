"""Rare coincidences in a live run, each brought about on purpose."""

import json
import signal
import threading

import pytest

from rtspindle import Controller, Engine, Stimulator, detect, read_run, verify
from rtspindle.live.feed import Feed
from rtspindle.streams import lsl
from tests.helpers import PATIENCE_S, free_endpoint, only, until

PATIENT = {"protocol.channels": "Cz", "budget.pipeline_s": 1e4, "budget.spindle_s": 9}


def logged(folder):
    def refuse(constant):
        raise AssertionError(f"{constant} is not JSON")

    json.loads((folder / "run.json").read_bytes(), parse_constant=refuse)
    lines = (folder / "messages.jsonl").read_bytes().splitlines()
    return [json.loads(line, parse_constant=refuse) for line in lines]


@pytest.mark.parametrize("delay_s", [0, 0.6, 3])
def test_a_trigger_that_turns_late_while_it_is_processed_is_not_stimulated_on(
    serve, amplifier, name, night, tmp_path, monkeypatch, delay_s
):
    process, pull, feeds = Engine.process, Feed.pull, []
    clock = lsl.library().local_clock

    def pull_on_time(feed, timeout_s):
        feed.clock, feeds[:] = clock, [feed]
        return pull(feed, timeout_s)

    def process_slowly(engine, block):
        messages = process(engine, block)
        if only(messages, trial_type="spindle", status="trigger"):
            feeds[0].clock = lambda: clock() + 1e5
        return messages

    with monkeypatch.context() as patch:
        patch.setattr(Feed, "pull", pull_on_time)
        patch.setattr(Engine, "process", process_slowly)
        settings = PATIENT | {"protocol.delay_s": delay_s}
        running = serve(settings=settings, protocol="spindle", armed=True, duration_s=300)
        amplifier = amplifier(name, night.labels)
        amplifier.send(night.samples)
        running.finish()
    stimuli = read_run(tmp_path / "run").stimuli
    assert len(stimuli.query("status == 'active' or reason == 'held'")) > 3
    assert all(each["late"] for each in logged(tmp_path / "run") if each["topic"] == "stimulus")
    assert verify(tmp_path / "run")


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
    assert read_run(tmp_path / "run").info["ended_utc"]


def test_a_second_signal_among_the_markers_is_not_taken_for_the_eeg(
    serve, amplifier, name, night, tmp_path
):
    running = serve(settings={"stream.markers": f"{name}-other"})
    ours, other = amplifier(name, night.labels), amplifier(f"{name}-other", ["X"])
    ours.send(night.samples[:10000])
    other.send(night.samples[:100, :1])
    until(lambda: f"{name}-other".encode() in (tmp_path / "run/raw.xdf").read_bytes())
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
