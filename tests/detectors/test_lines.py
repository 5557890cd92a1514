"""Steady lines other than the mains."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from rtspindle import Engine, detect, load_config, read_run, simulate, verify


@pytest.fixture(scope="module")
def sleep():
    return simulate(stages=[("n2", 600)], channels=1, rate_hz=200, artifacts_per_hour=0).samples


def with_lines(samples, *lines_hz, uv=10, from_s=0):
    times_s = np.arange(len(samples)) / 200
    lines = sum(uv * np.sin(2 * np.pi * hz * times_s + hz) for hz in lines_hz)
    return samples + (lines * (times_s >= from_s))[:, None].astype(np.float32)


def run_on(samples, **settings):
    return detect(samples, rate_hz=200, labels=["Fz", "EMG"], settings=settings)


def named(notes):
    return [float(note.split()[4]) for note in notes if note.startswith("A steady line at")]


def spindles(run):
    wanted = "trial_type == 'spindle' and status == 'confirmed' and state == 'nrem' and onset > 120"
    return len(run.events.query(wanted))


@pytest.mark.parametrize("lines_hz", [[22], [16.7, 33.4], [8.3], [13], [19.1, 27.7, 41.3]], ids=str)
def test_each_is_named_and_silences_neither_the_gate_nor_the_spindles(sleep, lines_hz):
    clean, run = run_on(sleep), run_on(with_lines(sleep, *lines_hz))
    assert sorted(named(run.info["notes"])) == pytest.approx(lines_hz, abs=0.11)
    assert spindles(run) == pytest.approx(spindles(clean), rel=0.2)


def test_one_that_starts_late_is_found_too(sleep):
    assert named(run_on(with_lines(sleep, 22, from_s=350)).info["notes"]) == [22]


def test_a_line_in_the_spindle_band_does_not_open_the_gate_in_wake():
    awake = simulate(stages=[("wake", 600)], channels=1, rate_hz=200).samples
    assert "nrem" not in set(run_on(with_lines(awake, 13, uv=20)).states["trial_type"])


@pytest.mark.parametrize("profile", ["scalp-eeg", "pinnacle-8202"])
def test_the_brains_own_rhythms_and_the_mains_are_no_lines(profile):
    night = simulate(profile, 900, stages=[("wake", 300), ("nrem", 300), ("rem", 300)], channels=2)
    run = detect(night.samples, profile, rate_hz=night.rate_hz, labels=night.labels)
    assert named(run.info["notes"]) == []


def test_the_search_can_be_turned_off(sleep):
    assert named(run_on(with_lines(sleep, 22), **{"mains.find_lines": False}).info["notes"]) == []


@settings(max_examples=10)
@given(st.lists(st.integers(0, 20000), max_size=12))
def test_the_notch_does_not_depend_on_how_blocks_are_cut(sleep, cuts):
    def heard(cuts):
        engine = Engine(load_config(), 200, ["Fz", "EMG"])
        blocks = np.split(with_lines(sleep[:20000], 22), cuts)
        return [message for block in blocks for message in engine.process(block)], engine.notes

    assert heard(sorted(cuts)) == heard([])


def test_a_live_run_names_it_and_comes_out_the_same_offline(
    serve, amplifier, name, sleep, tmp_path
):
    samples, running = with_lines(sleep[:60000], 22), serve(duration_s=300)
    amplifier = amplifier(name, ["Fz", "EMG"], rate_hz=200)
    amplifier.send(samples)
    running.finish()
    run = read_run(tmp_path / "run")
    assert named(run.info["notes"]) == [22]
    assert spindles(run) == spindles(run_on(samples)) > 3
    assert verify(tmp_path / "run")
