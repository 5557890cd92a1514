"""Python objects in place of paths, and recordings that have moved."""

import json
import shutil
import subprocess
import sys
from datetime import UTC, datetime
from pathlib import Path

import edfio
import mne
import numpy as np
import pytest

import rtspindle
from rtspindle import UserError, analyse, detect, export_edf, read_run, report, verify
from tests.helpers import night_as_edf

RELEASED = Path(__file__).parents[1] / "released/0.1.0/live"


def test_a_raw_brings_its_types_its_bad_channels_and_its_start(night):
    kinds = ["eeg", "eeg", "ecg", "emg"]
    raw = mne.io.RawArray(
        night.samples.T * 1e-6, mne.create_info(list("ABCD"), 250, kinds), verbose="error"
    )
    raw.set_meas_date(datetime(2024, 2, 1, 23, tzinfo=UTC))
    raw.info["bads"] = ["A"]
    run, same = detect(raw), detect(night.samples[:, [1, 3]], rate_hz=250, labels=["B", "EMG"])
    assert set(run.events["channel"]) == {"B"}
    np.testing.assert_allclose(run.events["onset"], same.events["onset"], atol=0.005)
    assert "Marked as bad, and left out unless picked by name: A." in " ".join(run.info["notes"])
    assert set(detect(raw, channels=["A"]).events["channel"]) == {"A"}
    assert detect(raw.copy().crop(60)).start == datetime(2024, 2, 1, 23, 1)


def test_neither_library_is_imported_unless_it_is_needed():
    code = (
        "import sys, numpy, rtspindle\n"
        "rtspindle.detect(numpy.ones(500), rate_hz=100)\n"
        "assert not {'mne', 'yasa'} & set(sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


def test_whatever_takes_a_runs_folder_takes_the_run(tmp_path):
    folder = Path(shutil.copytree(RELEASED, tmp_path / "run"))
    run = read_run(folder)
    assert verify(run) == verify(folder)
    assert detect(run).events.equals(detect(folder).events)
    assert report(run) == folder / "report.html"
    assert len(analyse(run)["sigma_bins"])
    assert export_edf(run, tmp_path / "a.edf") == export_edf(folder, tmp_path / "b.edf")
    assert rtspindle.export_bids(run, tmp_path / "bids", subject="1")[0].exists()
    with pytest.raises(UserError, match="no channel"):
        rtspindle.measure_delay(run, "absent")


def test_a_run_in_memory_needs_a_place_only_for_what_is_written(night, tmp_path):
    run = detect(night_as_edf(tmp_path / "night.edf", night))
    assert report(run, out=tmp_path / "a.html").stat().st_size > 1e5
    with pytest.raises(UserError, match="not kept in a folder"):
        report(run)


def test_a_recording_that_has_moved_is_told_and_taken_at_its_new_path(night, tmp_path):
    (old := tmp_path / "old").mkdir()
    detect(night_as_edf(old / "night.edf", night), out=old / "run")
    new = old.rename(tmp_path / "new")
    export_edf(new / "run", tmp_path / "beside.edf")
    elsewhere = (new / "night.edf").rename(tmp_path / "renamed.edf")
    with pytest.raises(UserError, match=r"has moved.*night\.edf.*--source"):
        export_edf(new / "run", tmp_path / "a.edf")
    assert "has moved" in " ".join(analyse(new / "run")["notes"]["note"])
    export_edf(new / "run", tmp_path / "a.edf", source=elsewhere)
    assert (tmp_path / "a.edf").read_bytes() == (tmp_path / "beside.edf").read_bytes()


def test_an_edf_is_written_in_the_local_time_of_its_night(tmp_path):
    folder = Path(shutil.copytree(RELEASED, tmp_path / "run"))
    info = json.loads((folder / "run.json").read_bytes())
    (folder / "run.json").write_text(json.dumps(info | {"utc_offset_s": -5 * 3600}))
    (folder / "clock.tsv").write_text("onset\tduration\tutc\n10\t0\t2024-02-02T03:00:10+00:00\n")
    export_edf(folder, tmp_path / "a.edf")
    assert edfio.read_edf(tmp_path / "a.edf").startdatetime == datetime(2024, 2, 1, 22)
    export_edf(detect(tmp_path / "a.edf"), tmp_path / "b.edf")
    assert edfio.read_edf(tmp_path / "b.edf").startdatetime == datetime(2024, 2, 1, 22)
