import json

import numpy as np
import pytest

from rtspindle import Hypnogram, UserError, detect, read_run, simulate
from rtspindle.analysis.gate_score import score_gate
from tests.helpers import night_as_edf, rtspindle

EPOCHS = ["W"] * 2 + ["N2"] * 11 + ["R"] * 2  # of 20 s, as the night was simulated


@pytest.fixture(scope="module")
def folder(night, tmp_path_factory):
    folder = tmp_path_factory.mktemp("scored")
    detect(night_as_edf(folder / "night.edf", night), "scalp-eeg", out=folder / "run")
    (folder / "stages.txt").write_text("\n".join(EPOCHS))
    return folder


@pytest.mark.parametrize(("offset_s", "end_s"), [(0, 300), (13, 300), (-25, 270)])
def test_the_shares_are_those_counted_sample_by_sample(folder, offset_s, end_s):
    run, times_s = read_run(folder / "run"), np.arange(max(offset_s, 0), end_s, 0.01) + 0.005
    states = run.states["trial_type"].to_numpy()[np.searchsorted(run.states["onset"], times_s) - 1]
    scored = np.array(EPOCHS)[((times_s - offset_s) // 20).astype(int)]
    result = score_gate(run, Hypnogram(folder / "stages.txt", 20, offset_s), end_s=end_s)
    assert {each.stage for each in result.stages} >= {"n2", "r"}
    for each in result.stages:
        own = states[(scored == each.stage.upper()) & (states != "warmup")]
        assert each.is_nrem == (each.stage == "n2")
        assert each.scored_s == pytest.approx(len(own) / 100, abs=0.05)
        assert each.open_share == pytest.approx(np.mean(own == "nrem"), abs=0.005)


def test_a_hypnogram_that_misses_the_run_is_refused(folder):
    with pytest.raises(UserError, match="--offset"):
        score_gate(read_run(folder / "run"), Hypnogram(folder / "stages.txt", 20, 3600))


def test_a_run_that_was_given_the_answer_is_named(folder):
    hypnogram = Hypnogram(folder / "stages.txt", 20)
    run = detect(folder / "night.edf", "scalp-eeg", hypnogram=hypnogram)
    assert "says nothing of the gate" in score_gate(run, hypnogram).notes[-1]


def test_the_command_takes_a_hypnogram_or_marks(folder):
    options = "--hypnogram", folder / "stages.txt", "--epoch", 20
    rows = json.loads(rtspindle("score", folder / "run", *options, "--json").stdout)["gate"]
    assert [row["stage"] for row in rows if row["open_share"] > 0.8] == ["n2"]
    assert "either files of marks" in rtspindle("score", folder / "run").stderr


def test_the_stages_are_compared_too(tmp_path):
    stages = [("wake", 180), ("n2", 300), ("n3", 300)]
    night = simulate(duration_s=780, stages=stages, artifacts_per_hour=0)
    run = detect(night.samples, rate_hz=night.rate_hz, labels=night.labels)

    def recognitions(*names):
        lines = (
            f"{name}\n" * (seconds // 30) for name, (_, seconds) in zip(names, stages, strict=True)
        )
        (tmp_path / "stages.txt").write_text("".join(lines))
        result = score_gate(run, Hypnogram(tmp_path / "stages.txt"))
        return {each.stage: (each.sensitivity, each.specificity) for each in result.recognitions}

    right, swapped = recognitions("W", "N2", "N3"), recognitions("W", "N3", "N2")
    assert set(right) == {"wake", "nrem", "n2", "n3"}
    assert min(min(pair) for pair in right.values()) > 0.8
    assert (swapped["n3"][0] < 0.1, swapped["nrem"]) == (True, pytest.approx(right["nrem"]))
