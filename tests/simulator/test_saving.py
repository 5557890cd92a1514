import pytest

from rtspindle import UserError, detect, score
from rtspindle.simulator.saving import save_night


@pytest.mark.parametrize("profile", ["scalp-eeg", "pinnacle-8202"])
def test_a_saved_nights_stages_and_marks_are_true_to_its_signal(profile, tmp_path):
    recording, stages, marks = save_night(tmp_path / "night.edf", profile, 700.5, seed=1)
    run = detect(recording, profile, hypnogram=stages)
    assert run.stages["trial_type"].iloc[-1] in ("n2", "nrem")
    assert score(run, marks).by_overlap.recall > 0.8


def test_nothing_is_overwritten(tmp_path):
    (own := tmp_path / "night-marks.csv").write_text("mine")
    with pytest.raises(UserError, match=r"night-marks\.csv exists"):
        save_night(tmp_path / "night.edf", "scalp-eeg", 10, seed=0)
    assert (list(tmp_path.iterdir()), own.read_text()) == ([own], "mine")


def test_marks_on_channels_that_a_run_lacks_do_not_stand_in_the_way_of_one_that_is_named(tmp_path):
    recording, _, marks = save_night(tmp_path / "night.edf", "scalp-eeg", 500, seed=1)
    run = detect(recording, channels=["Cz"])
    assert score(run, marks, channel="Cz").by_overlap.recall > 0.8
    with pytest.raises(UserError, match="has no channel"):
        score(run, marks)
