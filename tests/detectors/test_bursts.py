import numpy as np
import pytest

from bench import recordings
from bench.fit_spindles import score_all
from rtspindle import detect
from tests.helpers import burst, noise, trough

RATE_HZ = 200


def spindles(samples, preset=None, **settings):
    events = detect(samples, rate_hz=RATE_HZ, preset=preset, settings={"spindle": settings}).events
    return events.query("trial_type == 'spindle' and onset > 39")


def test_a_spindle_is_triggered_while_it_lasts_and_then_measured():
    burst(samples := noise(46), RATE_HZ, 40, duration_s=1.5, hz=13.4, uv=60, chirp=-0.8)
    (event,) = spindles(samples).itertuples()
    assert (event.status, event.subtype) == ("confirmed", "fast")
    assert 40 < event.trigger < 40.45
    assert (event.onset, event.peak) == pytest.approx((40, 40.75), abs=0.2)
    assert event.duration == pytest.approx(1.5, abs=0.4)
    assert event.frequency_hz == pytest.approx(13.4, abs=0.1)
    assert event.chirp_hz_per_s == pytest.approx(-0.8, abs=0.25)
    assert event.amplitude_uv == pytest.approx(60, rel=0.1)


def test_a_slow_spindle_is_told_from_a_fast_one():
    burst(samples := noise(46), RATE_HZ, 40, hz=11.6, uv=40)
    assert spindles(samples)[["status", "subtype"]].values.tolist() == [["confirmed", "slow"]]


def test_amplitude_leaves_out_the_slow_wave_underneath():
    burst(samples := noise(46), RATE_HZ, 40, duration_s=1.4, uv=40)
    plain = spindles(samples)["amplitude_uv"].item()
    trough(samples, RATE_HZ, 40.2, uv=150)
    assert spindles(samples)["amplitude_uv"].item() == pytest.approx(plain, rel=0.02)


@pytest.mark.parametrize(("duration_s", "reason"), [(0.4, "too_short"), (4, "too_long")])
def test_a_burst_of_the_wrong_length_is_rejected_with_the_reason(duration_s, reason):
    burst(samples := noise(50), RATE_HZ, 40, duration_s, uv=60)
    assert spindles(samples, "andrillon2011").query("amplitude_uv > 30")["reason"].tolist() == [
        reason
    ]


def test_an_endless_burst_gets_its_verdicts_in_time():
    samples = noise(120)
    samples[8000:, 0] += 60 * np.sin(2 * np.pi * 13 * np.arange(16000) / RATE_HZ)
    first = spindles(samples).iloc[0]
    assert first["reason"] == "too_long"
    assert first["decided"] < 53


@pytest.mark.parametrize(("merge_s", "confirmed"), [(0, 2), (1, 1)])
def test_near_bursts_are_merged_if_so_set(merge_s, confirmed):
    samples = noise(50)
    burst(samples, RATE_HZ, 40, uv=50)
    burst(samples, RATE_HZ, 41.6, uv=50)
    events = spindles(samples, merge_s=merge_s, duration={"max_s": 5}).query("trigger < 43")
    assert events["status"].tolist().count("confirmed") == confirmed
    assert events["reason"].tolist().count("merged") == 2 - confirmed


def impostor(kind, samples):
    span = samples[40 * RATE_HZ : 42 * RATE_HZ, 0]
    if kind == "alpha":
        burst(samples, RATE_HZ, 40, duration_s=2, hz=9.7, uv=50)
    elif kind == "muscle":
        span += 80 * np.hanning(len(span)) * np.random.default_rng(1).standard_normal(len(span))
    else:
        span[100:107] += 300 * np.hanning(7)


@pytest.mark.parametrize("kind", ["alpha", "muscle", "spike"])
def test_what_fools_a_plain_sigma_threshold_gives_no_trigger(kind):
    impostor(kind, samples := noise(46))
    plain = {"terms": [{}], "threshold": 0.3, "release": 0.3, "confirm": None}
    assert spindles(samples, trigger=plain).query("trigger < 42.5").size
    assert spindles(samples).query("trigger < 42.5").empty


def test_more_sensitivity_triggers_earlier():
    burst(samples := noise(46), RATE_HZ, 40, duration_s=1.5)
    triggers = [spindles(samples, sensitivity=s)["trigger"].min() for s in (-2, 0, 2)]
    assert triggers[0] > triggers[1] > triggers[2] > 40


def test_the_subjects_own_frequency_is_found_and_favoured():
    samples = noise(300)
    for onset_s in range(30, 280, 6):
        burst(samples, RATE_HZ, onset_s, hz=12, uv=30)
    burst(samples, RATE_HZ, 290, hz=15, uv=30)
    run = detect(samples, rate_hz=RATE_HZ)
    assert run.info["summary"]["channels"]["Ch1"]["spindle_hz"] == pytest.approx(12, abs=0.3)
    tuned, plain = (
        spindles(samples, trigger={"tuning": t})["evidence"].dropna().to_numpy() for t in (1, 0)
    )
    assert tuned[-1] < plain[-1] - 2
    assert tuned[-2] == pytest.approx(plain[-2], abs=0.5)


def test_on_scored_recordings_spindles_meet_the_targets(data):
    by_trigger, by_overlap = score_all(recordings.dreams(data / "dreams"), {})
    assert by_trigger.marked == 180
    assert by_trigger.f1 >= 0.68
    assert by_trigger.median_delay_s <= 0.5
    assert by_overlap.f1 >= 0.72
