import errno
import os
import threading
from datetime import UTC, datetime, timedelta

import numpy as np
import pytest
import pyxdf

from rtspindle import Controller, Engine, Service, UserError, detect, read_run, verify
from rtspindle.live.resume import Survivor
from rtspindle.runs.folder import read_manifest
from tests.helpers import PATIENCE_S, free_endpoint, until

SETTINGS = [
    "protocol.channels=Cz",
    "budget.pipeline_s=1e6",
    "hardware.lead_s=0.01",
    "protocol.conditions.sham_share=0.5",
    "protocol.max_per_night=20",
]


@pytest.mark.parametrize("ending", ["kill", "terminate"])
def test_a_night_goes_on_disarmed_with_its_baselines_and_limits(
    start, serve, amplifier, name, night, tmp_path, ending
):
    folder, endpoint = tmp_path / "run", free_endpoint()
    settings = [part for setting in SETTINGS for part in ("--set", setting)]
    first = start(
        "run",
        "--profile",
        "scalp-eeg",
        "--protocol",
        "slow-wave-phase",
        "--armed",
        "--stream",
        name,
        "--publish",
        endpoint,
        "--out",
        folder,
        *settings,
    )
    amplifier = amplifier(name, night.labels)
    amplifier.send(night.samples[:50000])
    until(
        lambda: (
            (folder / "raw.xdf").exists()
            and night.samples[49999].tobytes() in (folder / "raw.xdf").read_bytes()
        )
    )
    with pytest.raises(UserError, match="still going"):
        Service(None, folder)
    getattr(first, ending)()
    first.wait(PATIENCE_S)
    with (folder / "raw.xdf").open("ab") as file:
        file.write(b"\x04\xff\xff\0\0\x03\0cut off")
    np.testing.assert_array_equal(
        pyxdf.load_xdf(folder / "raw.xdf")[0][0]["time_series"], night.samples[:50000]
    )

    running = serve(None)
    with pytest.raises(UserError, match="still going"):
        Service(None, folder)
    running.reaches(stream=name)
    with Controller(running.service.endpoint, timeout_s=PATIENCE_S) as controller:
        assert controller.status()["armed"] is False
        controller.arm()
    amplifier.send(np.tile(night.samples[15000:55000], (2, 1)))
    until(lambda: running.service.status.signal_s > 520)
    running.stop()

    run = read_run(folder)
    (gap,) = run.states.query("trial_type == 'gap'").itertuples()
    assert gap.onset == 200
    assert (
        run.events.query("onset > @gap.onset + @gap.duration")["onset"].min()
        < 200 + gap.duration + 10
    )
    assert len(run.stimuli.query("status != 'withheld'")) == 20
    assert (run.stimuli["status"] == "sham").sum() == 10
    assert len(pyxdf.load_xdf(folder / "raw.xdf")[0][0]["time_series"]) == 50000 + 80000
    assert verify(folder)
    assert run.info["summary"]["deliveries"] == {"unreported": 10}
    assert running.service.status.pulses == 20


def test_the_gap_reaches_back_to_the_last_sample_and_not_to_the_last_write(
    serve, amplifier, name, night, tmp_path
):
    running, amplifier = serve(), amplifier(name, night.labels)
    amplifier.send(night.samples[:250], ending_now=True)
    running.reaches(signal_s=1)
    running.stop()
    (utc,) = read_run(tmp_path / "run").clock["utc"]
    assert abs(datetime.now(UTC) - datetime.fromisoformat(utc)).total_seconds() < 3 * PATIENCE_S
    clock, long_ago = tmp_path / "run/clock.tsv", datetime.fromisoformat(utc) - timedelta(hours=5)
    clock.write_text(clock.read_text().replace(utc, long_ago.isoformat()))

    endpoint, running = running.service.endpoint, serve(None, publish=None)
    assert running.service.endpoint == endpoint
    running.reaches(stream=name)
    amplifier.send(night.samples[250:500], ending_now=True)
    until(lambda: running.service.status.signal_s > 1)
    running.stop()
    gaps_s = read_run(tmp_path / "run").states.query("trial_type == 'gap'")["duration"]
    assert gaps_s.sum() == pytest.approx(5 * 3600, abs=5 * PATIENCE_S)
    assert read_run(tmp_path / "run").info["latency"]["stages_s"]["block"]["max"] < 3600


@pytest.fixture
def stopped(serve, amplifier, name, night, tmp_path):
    """The folder of a run of a minute in which the volume was lowered, and its amplifier."""
    running = serve(settings={"protocol.channels": "Cz"}, protocol="spindle")
    amplifier = amplifier(name, night.labels)
    amplifier.send(night.samples[:15000])
    running.reaches(signal_s=60)
    with Controller(running.service.endpoint, timeout_s=PATIENCE_S) as controller:
        controller.set("protocol.level.ceiling", 0.2)
    running.stop()
    return tmp_path / "run", amplifier


def test_the_stamps_age_is_saved_during_the_run_and_handed_to_the_resumption(
    serve, amplifier, name, night, tmp_path
):
    def is_saved():
        amplifier.send(night.samples[:25])
        return read_manifest(tmp_path / "run").source.stamp_age_s is not None

    running, amplifier = serve(), amplifier(name, night.labels)
    amplifier.send(night.samples[:25])
    running.reaches(stream=name)
    until(is_saved)
    running.stop()
    survivor = Survivor(tmp_path / "run", None)
    survivor.lock.close()
    assert survivor.join_clocks(0)[0].age_s == 0


def contents(folder):
    return {path: path.is_file() and path.read_bytes() for path in folder.rglob("*")}


@pytest.mark.parametrize("obstacle", ["no stream", "other channels", "a table cannot be moved"])
def test_a_resumption_that_cannot_succeed_changes_nothing(
    stopped, serve, amplifier, name, obstacle, monkeypatch
):
    folder, old = stopped
    before, rename = contents(folder), type(folder).rename

    def refuse_one(path, target):
        if path == folder / "stimuli.tsv":
            raise OSError(errno.EIO, "Input/output error", str(path))
        return rename(path, target)

    monkeypatch.setattr(type(folder), "rename", refuse_one)
    if obstacle != "a table cannot be moved":
        old.unplug()
    _other = amplifier(name, ["Fz"]) if obstacle == "other channels" else None
    with pytest.raises(UserError, match=r"No stream found|other channels|Nothing was changed"):
        serve(None, wait_s=1 if obstacle == "no stream" else PATIENCE_S).finish()
    assert contents(folder) == before


def test_samples_are_saved_during_a_resumption_even_one_that_is_interrupted(
    stopped, serve, night, monkeypatch
):
    (folder, amplifier), free, process = stopped, threading.Event(), Engine.process
    with monkeypatch.context() as patch:
        patch.setattr(Engine, "process", lambda *own: free.wait(PATIENCE_S) and process(*own))
        running = serve(None)
        until(lambda: list(folder.glob("before-*")))
        amplifier.send(night.samples[15000:30000])
        until(lambda: night.samples[29999].tobytes() in (folder / "raw.xdf").read_bytes())
        running.service.stop()
        free.set()
        running.finish()
    (signal, _), _ = pyxdf.load_xdf(folder / "raw.xdf")
    np.testing.assert_array_equal(signal["time_series"], night.samples[:30000])
    assert np.all(np.diff(signal["time_stamps"]) > 0)
    assert verify(folder)


@pytest.mark.parametrize("mishap", [os.unlink, lambda path: os.truncate(path, 100)])
def test_a_night_without_its_run_json_still_opens_and_resumes(stopped, serve, name, mishap, caplog):
    folder, _ = stopped
    events = read_run(folder).events
    mishap(folder / "run.json")
    assert read_run(folder).events.equals(events)
    assert "raw.xdf" in caplog.text
    assert verify(folder)
    alone = detect(folder / "raw.xdf")
    assert alone.events.equals(events)
    assert "protocol.level.ceiling does not apply" in " ".join(alone.info["notes"])
    running = serve(None)
    running.reaches(stream=name, signal_s=60)
    assert running.stop()["config"]["protocol"]["name"] == "spindle"


def test_a_duration_that_has_passed_is_refused_and_changes_nothing(stopped):
    before = contents(folder := stopped[0])
    with pytest.raises(UserError, match="first sample"):
        Service(None, folder, duration_s=30)
    assert contents(folder) == before


def test_a_run_that_never_got_a_sample_resumes(serve, amplifier, name, night, tmp_path):
    running = serve(settings={"protocol.channels": "Cz"}, protocol="spindle", armed=True)
    amplifier = amplifier(name, night.labels)
    running.reaches(stream=name)
    running.stop()
    running = serve(None, duration_s=20)
    running.reaches(stream=name)
    until(lambda: amplifier.send(night.samples[:250]) or running.service.status.signal_s)
    running.stop()
    assert verify(tmp_path / "run").rows["commands.tsv"] > 3
    assert verify(tmp_path / "run")
