import pytest

from rtspindle import detect
from tests.helpers import burst, noise, trough

LABELS = [f"E{number}" for number in range(12)]


def groups(plant, kind, **options):
    samples = noise(70, channels=12)
    plant(samples)
    run = detect(samples, rate_hz=200, labels=LABELS, **options)
    large = set(run.events.query("amplitude_uv > 35")["id"])
    return run.groups[
        (run.groups["trial_type"] == kind)
        & run.groups["members"].map(large.intersection).astype(bool)
    ]


@pytest.mark.parametrize(
    ("columns", "status", "extent", "region"),
    [
        (range(5), "confirmed", "local", "anterior"),
        (range(5, 12), "confirmed", "global", "posterior"),
        (range(2, 10), "confirmed", "global", "global"),
        (range(4), "rejected", "local", "anterior"),
    ],
)
def test_a_mouse_spindle_is_one_event_with_its_extent_and_region(columns, status, extent, region):
    def plant(samples):
        for column in columns:
            burst(samples[:, column:], 200, 60 + 0.01 * column, uv=80)

    (group,) = groups(plant, "spindle", preset="kim2015").itertuples()
    assert (group.status, group.extent, group.region) == (status, extent, region)
    assert sorted(group.channels) == sorted(LABELS[column] for column in columns)
    assert (group.onset, group.duration) == pytest.approx((60.05, 0.95), abs=0.2)


@pytest.mark.parametrize(("by", "count"), [("overlap", 1), ("onset", 2)])
def test_spindles_that_overlap_but_start_apart(by, count):
    def plant(samples):
        burst(samples, 200, 60, duration_s=1.5, uv=50)
        burst(samples[:, 1:], 200, 60.8, duration_s=1.5, uv=50)

    assert len(groups(plant, "spindle", settings={"grouping.spindles_by": by})) == count


def test_a_travelling_slow_wave_lists_its_channels_in_order():
    def plant(samples):
        for step, column in enumerate((7, 2, 9)):
            trough(samples[:, column:], 200, 60 + 0.1 * step, uv=400)

    (channels,) = groups(plant, "downstate", settings={"downstate.min_depth_uv": 200})["channels"]
    assert channels == ["E7", "E2", "E9"]


def test_a_spindle_names_the_downstate_and_the_theta_burst_before_it():
    samples = noise(70)
    burst(samples, 200, 49.5, duration_s=0.7, hz=6.3, uv=40)
    trough(samples, 200, 50)
    burst(samples, 200, 50.4, uv=40)
    burst(samples, 200, 60, uv=40)
    events = (
        detect(samples, rate_hz=200)
        .events.query("status == 'confirmed' and amplitude_uv > 30 and onset > 49")
        .set_index("id")
    )
    first, alone = events.query("trial_type == 'spindle'").itertuples()
    assert events.loc[
        [first.downstate_id, first.theta_burst_id], "onset"
    ].tolist() == pytest.approx([49.75, 49.5], abs=0.2)
    assert events.loc[[alone.Index], ["downstate_id", "theta_burst_id"]].isna().all(axis=None)
