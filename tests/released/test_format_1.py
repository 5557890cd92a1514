"""A live run that 0.1.0 wrote from simulated sleep, less its messages.jsonl."""

import json
import shutil
import socket
from pathlib import Path

import numpy as np
import pytest
import pyxdf

from rtspindle import UserError, detect, export_edf, read_run, report, verify
from tests.helpers import until


@pytest.fixture
def folder(tmp_path):
    return Path(shutil.copytree(Path(__file__).parent / "0.1.0/live", tmp_path / "run"))


def test_it_opens_reports_and_exports_and_its_events_come_out_again(folder, tmp_path):
    run = read_run(folder)
    assert (len(run.deliveries), run.info["format_version"]) == (5, 1)
    assert detect(folder).events.equals(run.events)
    assert "0.1.0" in " ".join(verify(folder).notes)
    report(folder)
    export_edf(folder, tmp_path / "night.edf")
    assert (
        min((folder / "report.html").stat().st_size, (tmp_path / "night.edf").stat().st_size) > 1e5
    )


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
    assert detect(folder / "raw.xdf", settings=settings).events.equals(events)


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
