"""`calibrate --marks`, for a lab that marks only the clear spindles."""

import numpy as np
import pytest

from rtspindle import UserError, calibrate, detect, score
from tests.helpers import burst, noise, rtspindle, write_edf

ONSETS_S = np.arange(40, 880, 7.0)


def scored_night(seed):
    samples, sizes_uv = noise(900, seed=seed), np.random.default_rng(seed).uniform(8, 45, 120)
    for onset_s, uv in zip(ONSETS_S, sizes_uv, strict=True):
        burst(samples, 200, onset_s, 1.2, uv=uv)
    return samples, [(onset_s, 1.2) for onset_s in ONSETS_S[sizes_uv > 30]]


@pytest.mark.parametrize("preset", ["human-scalp", "gonzalez2018-scalp"])
def test_the_fit_holds_on_another_night(preset, tmp_path):
    (first, first_marks), (second, marks) = scored_night(1), scored_night(2)
    options = {"rate_hz": 200, "preset": preset, "settings": {"gate.mode": "open"}}
    settings = calibrate(first, out=tmp_path / "lab.toml", marks=first_marks, **options)
    before, after = (
        score(detect(second, files=files, **options), marks)
        for files in ((), tmp_path / "lab.toml")
    )
    assert (settings["spindle"]["sensitivity"] < 0) == (preset == "human-scalp")
    assert after.by_trigger.f1 > before.by_trigger.f1 + 0.15
    assert (after.by_overlap.f1 > before.by_overlap.f1 + 0.15) == (preset == "human-scalp")


def test_the_command_keeps_to_the_marked_stretch_and_says_how_well_it_agrees(tmp_path):
    samples, marks = scored_night(1)
    source = write_edf(tmp_path / "n.edf", {"Cz": samples[:, 0]}, 200)
    (tmp_path / "m.csv").write_text("".join(f"{at},{for_s}\n" for at, for_s in marks if at < 450))
    flags = "--profile", "scalp-eeg", "--set", "gate.mode=open", "--out", tmp_path / "lab.toml"
    assert "describe --marks" in rtspindle("calibrate", source, *flags, "--end", 9).stderr
    done = rtspindle("calibrate", source, *flags, "--marks", tmp_path / "m.csv")
    assert float(done.stdout.partition("agree with them at F1 ")[2][:4]) > 0.8, done.stderr


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"marks": [(50, 1)] * 3}, "at least 10 marks"),
        ({"marks": [(1000 * at, 1000) for at in ONSETS_S]}, "not samples or ms"),
        ({"marks": [(at, 1) for at in ONSETS_S], "trial_type": "ripple"}, "--type"),
    ],
)
def test_marks_that_cannot_serve_are_refused_and_nothing_is_written(options, words, tmp_path):
    with pytest.raises(UserError, match=words):
        calibrate(
            scored_night(1)[0],
            rate_hz=200,
            settings={"gate.mode": "open"},
            out=tmp_path / "a",
            **options,
        )
    assert not (tmp_path / "a").exists()
