import errno
import json
import threading

import jsonschema
import numpy as np
import pytest
import pyxdf

from rtspindle import Replay, Subscriber, UserError, detect, read_run, verify
from rtspindle.bus.wire import json_schemas
from rtspindle.runs.append import AppendFile
from tests.helpers import until

HASTY = {"baseline.warmup_s": 3}


def published(folder):
    return [json.loads(line) for line in (folder / "messages.jsonl").read_text().splitlines()]


def test_a_run_publishes_what_it_logs_in_the_promised_form(serve, amplifier, name, night, tmp_path):
    running = serve(duration_s=300)
    with Subscriber(running.service.endpoint) as subscriber:
        first = until(lambda: subscriber.receive(1))
        amplifier = amplifier(name, night.labels)
        amplifier.send(night.samples)
        received = [first, *subscriber]
    running.finish()
    logged = published(tmp_path / "run")
    assert received == logged[-len(received) :]
    validator = jsonschema.Draft202012Validator(json_schemas()["wire"])
    for topic in ("event.spindle", "event.downstate", "event.theta_burst", "state", "health"):
        own = [message for message in logged if message["topic"] == topic]
        assert [message["seq"] for message in own] == list(range(1, len(own) + 1))
        validator.validate(own[0])
        validator.validate(own[-1])
    for message in (m for m in logged if "latency_s" in m):
        on_the_way_s = sum(
            message["latency_s"][stage] for stage in ("block", "transport", "processing")
        )
        assert message["lsl_published"] - message["lsl_time"] == pytest.approx(on_the_way_s)
    events = [message for message in logged if message["topic"].startswith("event.")]
    verdicts = {event["id"] for event in events if event["status"] != "trigger"}
    assert verdicts == set(read_run(tmp_path / "run").events["id"])


@pytest.mark.parametrize(
    ("budget", "late"),
    [
        ({"pipeline_s": 1e4}, set()),
        ({"pipeline_s": 1e4, "spindle_s": 0.01}, {("spindle", "trigger")}),
    ],
)
def test_a_message_over_budget_is_still_published_and_marked(
    serve, amplifier, name, night, tmp_path, budget, late
):
    running = serve(
        settings={"budget": {"downstate_s": 9, "theta_burst_s": 9} | budget}, duration_s=300
    )
    amplifier = amplifier(name, night.labels)
    amplifier.send(night.samples)
    notes = " ".join(running.finish()["notes"])
    assert {
        (m["trial_type"], m["status"]) for m in published(tmp_path / "run") if m.get("late")
    } == late
    assert ("budget.spindle_s (10 ms) cannot be met" in notes) == bool(late)


def test_neuroscans_counts_are_scaled_and_its_trigger_is_only_recorded(
    serve, amplifier, name, night, tmp_path
):
    counts = np.column_stack(
        [night.samples[:, :2] / 0.05, np.full(len(night.samples), 65535)]
    ).astype(np.int32)
    running = serve("synamps2", duration_s=300)
    amplifier = amplifier(
        name,
        [""] * 3,
        form="int32",
        describe=lambda desc: desc.append_child("settings").append_child_value(
            "Resolusion", "0.05"
        ),
    )
    amplifier.send(counts)
    assert list(running.finish()["summary"]["channels"]) == ["Ch1", "Ch2"]
    (signal, _), _ = pyxdf.load_xdf(tmp_path / "run/raw.xdf")
    np.testing.assert_array_equal(signal["time_series"], counts)
    assert read_run(tmp_path / "run").events.equals(
        detect(counts[:, :2] * 0.05, "synamps2", rate_hz=250, labels=["Ch1", "Ch2"]).events
    )
    assert verify(tmp_path / "run")


def test_a_stream_that_stalls_dies_and_returns_is_one_run_with_a_gap(
    serve, amplifier, name, night, tmp_path
):
    running, first = serve(), amplifier(name, night.labels)
    first.send(night.samples[:30000])
    running.reaches(signal_s=120, status="stalled")
    first.unplug()
    running.reaches(status="lost")
    changed = amplifier(name, night.labels, rate_hz=500)
    until(lambda: "came back changed" in " ".join(running.service.status.alarms))
    changed.unplug()
    second = amplifier(name, night.labels)
    second.send(night.samples[30000:])
    until(lambda: running.service.status.signal_s > 300)
    running.stop()
    run = read_run(tmp_path / "run")
    assert run.states.query("trial_type == 'gap'")["onset"].tolist() == [120]
    assert run.events.query("onset > 125 and status == 'confirmed'").size
    assert verify(tmp_path / "run")


def test_a_files_gap_is_replayed_at_its_very_sample(serve, name, night, tmp_path):
    times_s = np.arange(30000) / 250 + 7 * (np.arange(30000) >= 17777)
    np.savetxt(
        path := tmp_path / "night.csv",
        np.column_stack([times_s, night.samples[10000:40000, 0]]),
        "%.4f",
        ",",
        header="time,Fz",
        comments="",
    )
    running = serve(duration_s=127)
    Replay(path, name=name, speed=1000).play()
    running.finish()
    detect(path, out=tmp_path / "offline")
    for table in ("events.tsv", "states.tsv"):
        assert (tmp_path / "run" / table).read_bytes() == (
            tmp_path / "offline" / table
        ).read_bytes()
    assert "71.108000\t7.000000\tgap" in (tmp_path / "run/states.tsv").read_text()


def test_a_full_disk_raises_an_alarm_and_loses_nothing_once_there_is_room(
    serve, amplifier, name, night, tmp_path, monkeypatch
):
    full, flush = threading.Event(), AppendFile.flush

    def flush_unless_full(file):
        if full.is_set():
            raise OSError(errno.ENOSPC, "No space left on device")
        flush(file)

    monkeypatch.setattr(AppendFile, "flush", flush_unless_full)
    running, amplifier = serve(), amplifier(name, night.labels)
    amplifier.send(night.samples[:250])
    running.reaches(signal_s=1)
    full.set()
    amplifier.send(night.samples[250:])
    running.reaches(signal_s=300)
    until(lambda: "No space left" in " ".join(running.service.status.alarms))
    assert running.service.status.confirmed["spindle"] > 0
    full.clear()
    running.stop()
    assert verify(tmp_path / "run").rows["events.tsv"] > 50


def test_two_streams_that_match_are_an_error_that_lists_them(serve, amplifier, name, tmp_path):
    both = [amplifier(name, ["Cz"]), amplifier(name, ["Cz", "Pz"])]
    with pytest.raises(UserError, match=r"(?s)2 streams match.*1 channels.*2 channels"):
        serve().finish()
    assert len(both) == 2
    assert list((tmp_path / "run").iterdir()) == []


def test_a_name_with_quotes_and_markup_is_only_a_name(serve, amplifier, name, night, tmp_path):
    odd = f"{name}' or \"1\"='1' <b>&"
    running, amplifier = (
        serve(settings={"stream.name": odd}, duration_s=1),
        amplifier(odd, ["<a&b>"]),
    )
    amplifier.send(night.samples[:250, :1])
    info = running.finish()
    assert (info["source"]["name"], list(info["summary"]["channels"])) == (odd, ["<a&b>"])
    assert verify(tmp_path / "run")


def test_it_starts_and_stops_cleanly_many_times(serve, amplifier, name, night):
    amplifier = amplifier(name, night.labels)
    for count in range(5):
        running = serve(out=str(count))
        until(
            lambda running=running: (
                amplifier.send(night.samples[:10]) or running.service.status.signal_s
            )
        )
        assert running.stop()["ended_utc"]
