"""A signal that looks upside down is named, and never turned over unasked."""

from functools import cache

import numpy as np
import pytest

from bench import recordings
from rtspindle import Arm, Engine, calibrate, detect, load_config, simulate
from rtspindle.config.load import parse_assignments


@cache
def sleep(profile="scalp-eeg"):
    options = {"channels": 2, "rate_hz": 200, "artifacts_per_hour": 0}
    return simulate(profile, 900, stages=[("nrem", 900)], **options).samples[:, :2]


def warnings(samples, profile="scalp-eeg", rate_hz=200, **options):
    labels = ["Fz", "Cz"][: samples.reshape(len(samples), -1).shape[1]]
    run = detect(samples, profile, rate_hz=rate_hz, labels=labels, **options)
    return [note for note in run.info["notes"] if "inverted" in note], run


@pytest.mark.parametrize("profile", ["scalp-eeg", "pinnacle-8202"])
@pytest.mark.parametrize("signs", [(-1, -1), (1, -1)], ids=["amplifier", "channel"])
def test_it_is_named_with_a_setting_that_mends_it(profile, signs):
    (nothing, upright), (told, run) = (
        warnings(sleep(profile) * each, profile) for each in (1, signs)
    )
    assert nothing == []
    assert {each["polarity"] for each in run.info["summary"]["channels"].values()} == {"negative"}
    settings = parse_assignments([told[-1].partition("--set ")[2].strip('"')])
    nothing, mended = warnings(sleep(profile) * signs, profile, settings=settings)
    troughs = (each.events.query("trial_type == 'downstate'")["peak"] for each in (mended, upright))
    assert nothing == []
    np.testing.assert_allclose(*troughs, atol=1e-4)


@pytest.mark.parametrize(("protocol", "alarms"), [("slow-wave-phase", True), ("spindle", False)])
def test_an_armed_protocol_that_follows_slow_waves_raises_an_alarm(protocol, alarms):
    engine = Engine(load_config(protocol=protocol), 200, ["Fz"])
    engine.process(-sleep()[:, 0])
    assert engine.alarms == ()
    engine.command(Arm())
    assert any("inverted" in alarm for alarm in engine.alarms) == alarms


def test_calibrate_says_so_and_leaves_the_sign_as_set(tmp_path):
    night = simulate(duration_s=900, stages=[("nrem", 900)], channels=1, artifacts_per_hour=0)
    settings = calibrate(-night.samples, rate_hz=250, labels=night.labels, out=tmp_path / "s.toml")
    assert settings["calibration"]["channels"]["Fz"]["polarity"] == "negative"
    assert "--set downstate.polarity=positive" in (tmp_path / "s.toml").read_text(encoding="utf-8")


def test_recorded_sleep_brings_a_warning_only_when_it_is_turned_over(data):
    dynamo = recordings.dynamo(data / "dynamo")
    for night in (*recordings.dreams(data / "dreams"), dynamo):
        assert warnings(night.uv, rate_hz=night.rate_hz)[0] == []
    assert warnings(-dynamo.uv, rate_hz=dynamo.rate_hz)[0]
