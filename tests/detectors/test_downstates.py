import pytest

from bench.downstates import k_complexes_found, per_minute_of_n2
from rtspindle import detect, simulate
from tests.helpers import noise, trough


def downstates(samples, **settings):
    events = detect(samples, rate_hz=200, settings={"downstate": settings}).events
    return events.query("trial_type == 'downstate' and amplitude_uv > 100")


@pytest.mark.parametrize(("sign", "polarity"), [(1, "negative"), (-1, "positive")])
def test_a_downstate_triggers_on_the_way_down_and_its_peak_is_its_trough(sign, polarity):
    trough(samples := noise(50), 200, 42, width_s=0.5, uv=200)
    (event,) = downstates(sign * samples, polarity=polarity).itertuples()
    assert event.status == "confirmed"
    assert 41.75 < event.trigger < 42
    assert (event.onset, event.duration, event.peak) == pytest.approx((41.75, 0.5, 42), abs=0.1)
    assert event.amplitude_uv == pytest.approx(200, rel=0.15)


def test_every_limit_must_hold():
    trough(samples := noise(50), 200, 42, uv=200)
    assert downstates(samples, min_depth_uv=300).query("status == 'confirmed'").empty
    assert downstates(samples, duration={"min_s": 1})["reason"].tolist() == ["too_short"]


def test_a_percentile_keeps_its_share_of_half_waves():
    def count(share):
        settings = {"downstate": {"min_multiple": 0, "deepest_share": share}, "gate.mode": "open"}
        events = detect(noise(1800), rate_hz=200, settings=settings).events
        return len(events.query("trial_type == 'downstate' and status == 'confirmed'"))

    assert count(0.2) / count(0.999) == pytest.approx(0.2, abs=0.03)


def test_a_channel_is_turned_over_where_gamma_drops_in_its_positive_waves():
    night = simulate("clinical-seeg", 600, stages=[("nrem", 600)], channels=2)
    run = detect(
        night.samples * [1, -1], "clinical-seeg", rate_hz=night.rate_hz, labels=night.labels
    )
    channels = run.info["summary"]["channels"].values()
    assert [channel["polarity"] for channel in channels] == ["negative", "positive"]
    assert all(channel["gamma_drop_db"] > 1 for channel in channels)


def test_marked_k_complexes_are_found_without_flooding_n2(data):
    found, marked = k_complexes_found(data / "k-complexes", {})
    assert marked == 15
    assert found >= 13
    assert 1 < per_minute_of_n2(data / "dynamo", {}) <= 8
