"""What `calibrate` learns of the gate, tried on a night that it did not see."""

import tomllib

import pytest

from rtspindle import Hypnogram, calibrate, detect
from tests.detectors.test_stager import share, sleeper

CYCLES = 2 * [("wake", 360), ("n2", 600), ("n3", 300), ("rem", 360)]
NOISY = {"noise_uv": 10, "channels": 1}


def on(night, function, **options):
    return function(night.samples[:, :-1], rate_hz=200, labels=night.labels[:-1], **options)


def opened(night, files=()):
    states = on(night, detect, files=files).states
    return {stage: share(states, "nrem", night, stage) for stage in ("wake", "rem", "n2", "n3")}


@pytest.fixture(scope="module")
def hypnogram(tmp_path_factory):
    path = tmp_path_factory.mktemp("scored") / "stages.txt"
    path.write_text("".join(f"{stage}\n" * (seconds // 30) for stage, seconds in CYCLES))
    return Hypnogram(path)


def test_with_a_hypnogram_it_wins_back_the_sleep_that_noise_had_hidden(hypnogram, tmp_path):
    on(sleeper(CYCLES, seed=1, **NOISY), calibrate, out=tmp_path / "s.toml", hypnogram=hypnogram)
    next_night = sleeper(CYCLES, seed=2, **NOISY)
    before, after = opened(next_night), opened(next_night, tmp_path / "s.toml")
    assert before["n2"] < 0.7 < 0.85 < min(after["n2"], after["n3"])
    assert max(after["wake"], after["rem"]) < 0.1


@pytest.mark.parametrize("amplifier", [{}, {"low_pass_hz": 30}, {"noise_uv": 2}], ids=str)
def test_without_one_it_learns_from_the_clearest_stretches(amplifier, tmp_path):
    on(sleeper(CYCLES, seed=1, **amplifier), calibrate, out=tmp_path / "s.toml")
    assert tomllib.loads((tmp_path / "s.toml").read_text())["gate"]["stager"]["nrem"]
    after = opened(sleeper(CYCLES, seed=2, **amplifier), tmp_path / "s.toml")
    assert min(after["n2"], after["n3"]) > 0.85
    assert max(after["wake"], after["rem"]) < 0.05


def test_a_recording_of_sleep_alone_leaves_the_gate_as_it_is(tmp_path):
    on(sleeper([("n2", 600)]), calibrate, out=tmp_path / "s.toml")
    assert "gate" not in tomllib.loads((tmp_path / "s.toml").read_text())
