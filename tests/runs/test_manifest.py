import json
import os
import sys
from datetime import datetime

import pytest

from rtspindle import UserError, detect, read_run
from rtspindle.runs.folder import read_manifest, save_manifest
from tests.helpers import night_as_edf


@pytest.fixture
def stored(night, tmp_path):
    detect(night.samples[:15000], rate_hz=250, out=tmp_path)
    return json.loads((tmp_path / "run.json").read_bytes())


def test_a_runs_info_is_its_run_json(stored, tmp_path):
    assert read_run(tmp_path).info == stored
    assert "endpoints" not in stored
    manifest = read_manifest(tmp_path)
    assert manifest.started_utc == datetime.fromisoformat(stored["started_utc"])
    assert (manifest.totals.duration_s, manifest.settings().preset) == (60, "human-scalp")


def test_what_a_lab_has_added_survives_a_rewriting(stored, tmp_path):
    stored["room"], stored["source"]["cap"] = 7, {"size": "M"}
    (tmp_path / "run.json").write_text(json.dumps(stored))
    save_manifest(tmp_path, read_manifest(tmp_path))
    assert json.loads((tmp_path / "run.json").read_bytes()) == stored


def test_a_spoiled_field_is_named(stored, tmp_path):
    stored["source"]["rate_hz"] = "fast"
    (tmp_path / "run.json").write_text(json.dumps(stored))
    with pytest.raises(UserError, match=r"run\.json is damaged at source\.rate_hz"):
        read_run(tmp_path)


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux takes any bytes as a file's name")
def test_a_recordings_name_need_not_be_unicode(night, tmp_path):
    path = night_as_edf(tmp_path / os.fsdecode(b"nacht-\xe4.edf"), night)
    assert detect(path, channels=["Cz"]).info["source"]["path"] == str(path)
