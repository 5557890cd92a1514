"""What users stored with 0.1.0 still opens whole. That release wrote it from simulated sleep."""

import json
import re
import shutil
import socket
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import pyxdf

from rtspindle import (
    UserError,
    analyse,
    detect,
    export_annotations,
    export_edf,
    load_config,
    read_run,
    report,
    verify,
)
from tests.helpers import until

RELEASED = Path(__file__).parent / "0.1.0"


def assert_same_events(found, released):
    """The arithmetic has changed, so a measure's last digits or an estimated onset may differ."""
    assert found[["trigger", "decided"]].equals(released[["trigger", "decided"]])
    pd.testing.assert_frame_equal(found, released, rtol=0, atol=0.01)


@pytest.fixture
def folder(tmp_path):
    return Path(shutil.copytree(RELEASED / "live", tmp_path / "run"))


def test_a_live_run_opens_and_its_events_come_out_again(folder):
    run = read_run(folder)
    assert (len(run.deliveries), run.info["format_version"]) == (5, 1)
    assert_same_events(detect(folder).events, run.events)
    assert "0.1.0" in " ".join(verify(folder).notes)


@pytest.mark.parametrize("kind", ["live", "offline"])
def test_a_run_opens_whole_and_is_reported_analysed_and_exported(kind, tmp_path):
    run = read_run(shutil.copytree(RELEASED / kind, tmp_path / kind))
    shutil.copy(RELEASED / "night.edf", tmp_path)  # the offline run names a path that has gone
    stored = json.loads((RELEASED / kind / "run.json").read_bytes())
    assert run.info | {"config": None} == stored | {"config": None}
    for table in (RELEASED / kind).glob("*.tsv"):
        assert len(getattr(run, table.stem)) == len(table.read_bytes().splitlines()) - 1
    page = report(run).read_text(encoding="utf-8")
    assert "rtspindle 0.1.0" in page
    assert "need the samples are left out" not in page
    assert len(analyse(run)["onset_phase"]) == 3
    export_annotations(run, tmp_path / "events.txt")
    assert "stimulus/active" in (tmp_path / "events.txt").read_text(encoding="utf-8")
    export_edf(run, tmp_path / "again.edf")
    assert (tmp_path / "again.edf").stat().st_size > 1e5


@pytest.mark.parametrize(
    ("profile", "protocol", "files", "labels"),
    [
        ("scalp-eeg", "ngo2013", ["study.toml", "calibration.toml"], ["Fz", "Cz", "Pz", "EMG"]),
        ("pinnacle-8202", "rodent-trough", ["starter.toml"], ["EEG1"]),
    ],
)
def test_its_calibration_and_configurations_start_a_run(
    profile, protocol, files, labels, serve, amplifier, name, night
):
    paths = [RELEASED / each for each in files]
    running = serve(profile, protocol=protocol, files=paths, duration_s=100, armed=True)
    amplifier = amplifier(name, labels)
    amplifier.send(night.samples[:25000, : len(labels)])
    info = running.finish()
    assert (info["summary"]["duration_s"], info["config"]["protocol"]["name"]) == (100, protocol)
    assert bool(info["config"]["calibration"]["channels"]) == ("calibration.toml" in files)


def test_every_line_of_its_starter_file_is_still_a_setting(tmp_path):
    text = re.sub(
        r"(?m)^# (?=.* = .|\[)", "", (RELEASED / "starter.toml").read_text(encoding="utf-8")
    )
    (path := tmp_path / "all.toml").write_text(text, encoding="utf-8")
    assert len(re.findall(r"(?m)^[\w.]+ = ", text)) > 30
    config = load_config("pinnacle-8202", protocol="rodent-trough", files=path)
    assert (config.hardware.lead_s, config.protocol.train.pulses) == (0.05, 4)


def test_the_manuals_file_brings_back_its_detection(tmp_path):
    manual = (Path(__file__).parents[2] / "docs/upgrading.md").read_text(encoding="utf-8")
    (path := tmp_path / "old.toml").write_text(re.search("(?s)```toml(.*?)```", manual)[1])
    now = detect(
        RELEASED / "night.edf", files=path, protocol="ngo2013", settings={"protocol.channels": "Fz"}
    )
    before = read_run(RELEASED / "offline")
    assert_same_events(now.events, before.events)
    assert now.states.equals(before.states)


def test_a_carriage_return_in_a_clients_name_is_read_past(folder):
    client = read_run(folder).deliveries["client"][0]
    table = folder / "deliveries.tsv"
    table.write_bytes(table.read_bytes().replace(client.encode(), b"ttl\r"))
    assert read_run(folder).deliveries["client"].tolist() == ["ttl "] * 5


def test_without_its_run_json_the_message_says_how_to_read_it(folder):
    events, config = (run := read_run(folder)).events, run.info["config"]
    groups = ("spindle", "theta_burst", "downstate", "baseline", "gate", "calibration", "spikes")
    settings = {group: config[group] for group in groups} | {
        "theta_burst.vetoes.oscillation": False
    }
    (folder / "run.json").write_bytes(b"")
    with pytest.raises(UserError, match=r"rtspindle detect .*raw\.xdf"):
        read_run(folder)
    assert_same_events(detect(folder / "raw.xdf", settings=settings).events, events)


def test_it_resumes(folder, serve, amplifier, night):
    info = json.loads((folder / "run.json").read_bytes())
    info["source"]["host"] = socket.gethostname()
    (folder / "run.json").write_text(json.dumps(info))
    before = pyxdf.load_xdf(folder / "raw.xdf", dejitter_timestamps=False)[0][0]
    running, amplifier = serve(None), amplifier("Amp", night.labels, rate_hz=125)
    amplifier.send(night.samples[:2500])
    until(lambda: running.service.status.signal_s > 220)
    running.stop()
    after = pyxdf.load_xdf(folder / "raw.xdf", dejitter_timestamps=False)[0][0]
    np.testing.assert_array_equal(
        after["time_series"], np.vstack([before["time_series"], night.samples[:2500]])
    )
    assert np.all(np.diff(after["time_stamps"]) > 0)
    assert list(read_run(folder).clock) == ["onset", "duration", "utc"]
    assert verify(folder)
