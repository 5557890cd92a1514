import edfio
import mne
import numpy as np
import pytest

from rtspindle import UserError, detect, export_annotations, export_edf
from rtspindle.export import bids
from tests.helpers import night_as_edf, noise, rtspindle, write_xdf


def test_the_command_writes_both_for_mne_and_never_overwrites(night, tmp_path):
    run = detect(night_as_edf(tmp_path / "night.edf", night), out=(out := tmp_path / "run"))
    assert rtspindle("export", out).returncode == 0
    raw = mne.io.read_raw_edf(out / "recording.edf", verbose="error")
    np.testing.assert_allclose(raw.get_data(list(night.labels)).T * 1e6, night.samples, atol=0.05)
    spindles = run.events.query("status == 'confirmed' and trial_type == 'spindle'")
    expected = spindles.query("channel == 'Cz'")[["onset", "duration"]].values
    assert len(expected) > 3
    for annotations in (raw.annotations, mne.read_annotations(out / "annotations.txt")):
        own = annotations[annotations.description == "spindle/Cz"]
        np.testing.assert_allclose(np.c_[own.onset, own.duration], expected, atol=1e-5)
    content = (out / "recording.edf").read_bytes()
    again = rtspindle("export", out, "--edf", out / "recording.edf")
    assert (again.returncode, "never overwrites" in again.stderr) == (2, True)
    assert (out / "recording.edf").read_bytes() == content


@pytest.mark.parametrize("rate_hz", [200, 305.17578125, 999.412, 1000 / 3])
def test_gaps_and_odd_rates_keep_every_sample_at_its_time(tmp_path, rate_hz):
    samples, index = noise(25.005).astype(np.float32), np.arange(5001)
    index[3000:] += 777
    samples[10] = np.nan
    detect(
        write_xdf(tmp_path / "a.xdf", samples, index / rate_hz, 100, rate_hz), out=tmp_path / "r"
    )
    assert "not numbers" in export_edf(tmp_path / "r", tmp_path / "a.edf")[0]
    edf = edfio.read_edf(tmp_path / "a.edf")
    assert edf.is_continuous
    assert edf.signals[0].sampling_frequency == pytest.approx(rate_hz, rel=1e-8)
    np.testing.assert_allclose(edf.signals[0].data[index], np.nan_to_num(samples[:, 0]), atol=0.01)
    spans = {each.text: np.array(each[:2]) * rate_hz for each in edf.annotations}
    assert spans["BAD_gap"] == pytest.approx([3000, 777], abs=0.01)
    assert spans["BAD_padding"][0] == pytest.approx(5778, abs=0.01)


def test_a_run_on_an_array_has_annotations_whatever_its_labels_but_no_edf(night, tmp_path):
    run = detect(night.samples[:, 0], rate_hz=250, labels="Zoë, #2", out=tmp_path / "run")
    export_annotations(run, tmp_path / "a.txt")
    assert "spindle/Zo__ _2" in mne.read_annotations(tmp_path / "a.txt").description.tolist()
    with pytest.raises(UserError, match="made from an array"):
        export_edf(tmp_path / "run", tmp_path / "a.edf")
    assert not (tmp_path / "a.edf").exists()


def test_a_long_recording_gets_the_same_bids_files(night, tmp_path, monkeypatch):
    np.save(tmp_path / "a.npy", night.samples[:, :2])
    run = detect(tmp_path / "a.npy", rate_hz=250)

    def files(root):
        bids.export_bids(run, root, subject="1")
        return {path.name: path.read_bytes() for path in (root / "sub-1").rglob("*.*")}

    usual = files(tmp_path / "usual")
    monkeypatch.setattr(bids, "LONG_SAMPLES", 0)
    assert files(tmp_path / "long") == usual
    assert b"spindle/" in usual["sub-1_task-sleep_events.tsv"]
