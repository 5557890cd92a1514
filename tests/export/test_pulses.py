"""Pulses in annotations, EDF+ and BIDS, as MNE and the BIDS validator see them."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import mne
import mne_bids
import numpy as np
import pytest

from rtspindle import UserError, detect, export_annotations, export_bids, export_edf, read_run
from tests.helpers import night_as_edf, rtspindle

RELEASED = Path(__file__).parents[1] / "released/0.1.0/live"
SETTINGS = {
    "protocol.channels": "Cz",
    "protocol.min_amplitude_uv": 30,
    "protocol.conditions.sham_share": 0.4,
    "protocol.stimuli": [{"name": "鐘"}, {"name": "猫"}, {"name": "a/b,c"}],
    "subject": "S_01",
}


@pytest.fixture
def stimulated(night, tmp_path):
    def stimulated(profile="scalp-eeg", out="night-2", **more):
        source = night_as_edf(tmp_path / "night.edf", night)
        detect(source, profile, protocol="ngo2013", settings=SETTINGS | more, out=tmp_path / out)
        return tmp_path / out

    return stimulated


@pytest.mark.parametrize("way", ["edf", "bids", "annotations"])
def test_mne_cuts_epochs_at_the_pulses_samples(stimulated, night, tmp_path, way):
    folder = stimulated()
    with mne.use_log_level("error"):
        if way == "bids":
            raw = mne_bids.read_raw_bids(
                mne_bids.get_bids_path_from_fname(export_bids(folder, tmp_path / "bids")[0])
            )
        elif way == "edf":
            export_edf(folder, tmp_path / "out.edf")
            raw = mne.io.read_raw_edf(tmp_path / "out.edf")
        else:
            export_annotations(folder, tmp_path / "out.txt")
            raw = mne.io.read_raw_edf(tmp_path / "night.edf")
            raw.set_annotations(mne.read_annotations(tmp_path / "out.txt"))
        events, names = mne.events_from_annotations(raw, regexp="stimulus/")
        epochs = mne.Epochs(raw, events, names, -0.2, 0.4, baseline=None, preload=True)
    rows = read_run(folder).stimuli
    for status in ("active", "sham"):
        at = np.rint(250 * rows["onset"][rows["status"] == status].to_numpy()).astype(int)
        own = epochs[f"stimulus/{status}"]
        assert len(at) > 5
        np.testing.assert_array_equal(own.events[:, 0], at)
        expected = night.samples[at[:, None] + np.arange(-50, 101), 1]
        np.testing.assert_allclose(own.get_data("Cz", units="uV")[:, 0], expected, atol=0.05)
    assert len({name.split("/")[2] for name in names}) == 3
    assert len(epochs["pulse2"]) == len(rows.query("pulse == 2 and status != 'withheld'"))


def test_a_blinded_run_exports_no_condition_unless_unblinded(stimulated, tmp_path):
    folder = stimulated(**{"protocol.blinded": True})
    for name, flags in (("hidden", ()), ("shown", ("--unblind",))):
        (out := tmp_path / name).mkdir()
        places = ("--annotations", out / "a.txt", "--edf", out / "a.edf", "--bids", out / "bids")
        assert rtspindle("export", folder, *places, *flags).returncode == 0
        for path in (
            out / "a.txt",
            out / "a.edf",
            *out.rglob("*_events.tsv"),
            *out.rglob("*_eeg.edf"),
        ):
            found = [word in path.read_bytes() for word in (b"/sham", b"/active", b"/blinded")]
            assert found == ([True, True, False] if flags else [False, False, True])


def test_a_live_pulse_is_exported_as_it_was_delivered(tmp_path):
    folder = Path(shutil.copytree(RELEASED, tmp_path / "run"))
    head, dropped, _, *rest = (folder / "deliveries.tsv").read_text().splitlines(keepends=True)
    (folder / "deliveries.tsv").write_text(
        "".join([head, dropped.replace("delivered", "dropped"), *rest])
    )
    export_annotations(folder, tmp_path / "a.txt")
    found = mne.read_annotations(tmp_path / "a.txt")
    pulses = [
        each for each in found if each["description"].startswith(("stimulus/a", "stimulus/d"))
    ]
    kinds = [each["description"].replace("/pulse2", "") for each in pulses]
    assert kinds == ["stimulus/dropped", "stimulus/active/unconfirmed", *["stimulus/active"] * 3]
    fired_s = read_run(folder).deliveries["onset"][1:]
    np.testing.assert_allclose([each["onset"] for each in pulses[2:]], fired_s, atol=1e-6)


def test_the_bids_validator_passes_a_dataset_of_scalp_depth_and_live_nights(stimulated, tmp_path):
    if not (validator := shutil.which("bids-validator-deno", path=Path(sys.executable).parent)):
        pytest.skip("bids-validator-deno is not installed")
    root, folder = tmp_path / "bids", stimulated()
    path, notes = export_bids(folder, root)
    assert path.name == "sub-S01_ses-2_task-sleep_eeg.edf"
    assert notes == ['The subject is "S01" in BIDS.']
    export_bids(RELEASED, root, subject="S02", session="1")
    depth = {"montage.bipolar": [], "subject": "P1"}
    export_bids(stimulated("clinical-seeg", "night-1", **depth), root)
    with pytest.raises(UserError, match="never overwrites"):
        export_bids(folder, root)
    assert "EMG\tEMG" in next(root.glob("sub-S01/*/eeg/*_channels.tsv")).read_text(encoding="utf-8")
    quiet = os.environ | {"DENO_NO_UPDATE_CHECK": "1", "DENO_DIR": str(tmp_path / "deno")}
    done = subprocess.run([validator, root, "--json"], capture_output=True, env=quiet)
    verdict = json.loads(done.stdout)
    assert [each for each in verdict["issues"]["issues"] if each["severity"] == "error"] == []
    assert (done.returncode, sorted(verdict["summary"]["subjects"])) == (0, ["P1", "S01", "S02"])


def test_blinded_pulses_with_random_delays_have_no_times(stimulated, tmp_path):
    folder = stimulated(**{"protocol.blinded": True, "protocol.conditions.random_share": 0.5})
    assert "random delays" in " ".join(export_edf(folder, tmp_path / "a.edf"))
    assert b"stimulus/" not in (tmp_path / "a.edf").read_bytes()
