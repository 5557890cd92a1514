"""Triggers predict their verdicts, and can be tuned to a precision."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from bench import triggers
from rtspindle import Engine, detect, load_config, report, simulate
from rtspindle.config.load import built_in
from tests.helpers import burst, noise, write_edf

KINDS = ("spindle", "theta_burst", "downstate")


@cache
def faint_sleep(profile="scalp-eeg"):
    """Its events are near their thresholds, where a verdict is hard to predict."""
    options = {"channels": 3, "rate_hz": 200, "artifacts_per_hour": 0}
    return simulate(profile, 2400, stages=[("nrem", 2400)], strength=3.5, **options)


def run_on(night, profile="scalp-eeg", **options):
    return detect(night.samples, profile, rate_hz=night.rate_hz, labels=night.labels, **options)


@pytest.mark.parametrize("preset", built_in("preset"))
def test_under_every_preset_triggers_predict_the_verdicts_of_faint_events(preset):
    profile = "pinnacle-8202" if load_config(preset=preset).species == "mouse" else "scalp-eeg"
    night = faint_sleep(profile)
    settings = {"gate.mode": "open", "downstate.polarity": "negative", "hardware.rail_uv": None}
    for kind, own in triggers.by_kind([run_on(night, profile, preset=preset, settings=settings)]):
        assert min(own.precision, own.f1) > 0.5 or own.confirmed < 20, kind


def test_on_recorded_sleep_too(data):
    for name, own in triggers.rows(data):
        assert (own.precision >= 0.6, own.f1 >= 0.55) == (True, True), name
        if "downstate" in name:
            assert (own.f1 >= 0.75, own.after_peak_s <= 0) == (True, True), name
        else:
            most_s = 0.45 if "theta" in name else 0.7 if "mouse" in name else 0.55
            assert own.delay_s <= most_s, name


def test_a_burst_that_will_be_too_short_brings_no_trigger_and_a_long_one_only_one():
    burst(samples := noise(200), 200, 100, duration_s=0.3, uv=60)
    burst(samples, 200, 150, duration_s=2, uv=40)
    settings = {"gate.mode": "open", "spindle.vetoes.qualify": False}
    events = detect(samples, rate_hz=200, preset="andrillon2011", settings=settings).events
    triggers_s = events.query("trial_type == 'spindle'")["trigger"]
    assert [triggers_s.between(at_s, at_s + 2.5).sum() for at_s in (100, 150)] == [0, 1]


@pytest.mark.parametrize(
    ("kind", "wanted"),
    [
        ("spindle", 0.5),
        ("spindle", 0.8),
        ("theta_burst", 0.5),
        ("downstate", 0.6),
        ("downstate", 0.9),
    ],
)
def test_the_wanted_precision_is_reached(kind, wanted):
    run = run_on(faint_sleep(), settings={f"{kind}.trigger.precision": wanted})
    own = run.events.query("trial_type == @kind and state == 'nrem'").dropna(subset="trigger")[100:]
    is_right = (own["status"] == "confirmed") & (own["trigger"] <= own["onset"] + own["duration"])
    assert (len(own) > 60, is_right.mean()) == (True, pytest.approx(wanted, abs=0.07))
    assert not any("cannot be reached" in note for note in run.info["notes"])


def test_the_summary_and_the_report_say_what_it_cost(tmp_path):
    night = faint_sleep()
    source = write_edf(tmp_path / "n.edf", {"Cz": night.samples[:, 1]}, 200)
    ((_, plain),) = triggers.by_kind([detect(source)], ["downstate"], from_s=0)
    run = detect(source, out=tmp_path / "run", settings={"downstate.trigger.precision": 0.98})
    tuning = run.info["summary"]["tuning"]["downstate"]
    assert tuning["untuned_recall"] == pytest.approx(plain.recall, abs=0.05)
    assert tuning["untuned_delay_s"] == pytest.approx(plain.delay_s, abs=0.025)
    assert tuning["recall"] < tuning["untuned_recall"] - 0.05
    page = report(tmp_path / "run").read_text(encoding="utf-8")
    assert f"{100 * tuning['untuned_recall']:.0f} → {100 * tuning['recall']:.0f}" in page


def test_a_precision_out_of_reach_is_named_and_triggers_go_on():
    settings = {"spindle.trigger.precision": 0.99}
    run = run_on(faint_sleep(), preset="gonzalez2018-scalp", settings=settings)
    assert any("0.99 cannot be reached" in note for note in run.info["notes"])
    assert run.events.query("trial_type == 'spindle' and onset > 1800")["trigger"].count() > 10


@settings(max_examples=6)
@given(st.lists(st.integers(0, 40000), max_size=10))
def test_tuning_does_not_depend_on_how_blocks_are_cut(cuts):
    def heard(cuts):
        config = load_config(settings={f"{kind}.trigger.precision": 0.6 for kind in KINDS})
        engine, blocks = Engine(config, 200, night.labels), np.split(night.samples[:40000], cuts)
        return [message for block in blocks for message in engine.process(block)], engine.tuning()

    night = faint_sleep()
    assert heard(sorted(cuts)) == heard([])


@pytest.mark.parametrize("preset", ["human-scalp", "gonzalez2018-scalp"])
@pytest.mark.parametrize(
    "change",
    [
        {"theta_burst.band_hz": [80, 120], "theta_burst.filter.lookahead_s": 0.3},
        {"theta_burst.enabled": False},
        {"spindle.enabled": False},
        {"spindle.band_hz": [70, 90], "spindle.vetoes": {"control_bands": [], "peak_count": None}},
        {
            "spindle.vetoes.control_bands": [{"band_hz": [60, 90]}],
            "spindle.filter.lookahead_s": 0.4,
        },
        {"downstate.band_hz": [1, 3], "downstate.trigger.precision": 0.9},
    ],
    ids=lambda change: next(iter(change)),
)
def test_one_detectors_settings_leave_the_others_events_as_they_are(preset, change):
    night = simulate(duration_s=200, stages=[("nrem", 200)], channels=1, rate_hz=1000)
    changed = next(iter(change)).partition(".")[0]

    def others(settings):
        events = run_on(night, preset=preset, settings=settings).events
        events = events[events["trial_type"] != changed].reset_index(drop=True)
        return events.drop(columns=["downstate_id", "theta_burst_id"])

    pd.testing.assert_frame_equal(others(change), others({}), check_dtype=False)


def test_a_detector_in_a_high_band_still_finds_its_bursts():
    burst(samples := noise(100, 1000), 1000, 60, duration_s=0.6, hz=100, uv=20)
    ripples = {"band_hz": [85, 115], "filter": {"lookahead_s": 0.3}}
    events = detect(samples, rate_hz=1000, settings={"theta_burst": ripples}).events
    (event,) = events.query("trial_type == 'theta_burst' and status == 'confirmed'").itertuples()
    assert (event.peak, event.frequency_hz) == pytest.approx((60.3, 100), abs=0.1)
    assert 60 < event.trigger < 60.6
