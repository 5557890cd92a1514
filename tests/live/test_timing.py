import numpy as np
import pytest

from rtspindle.live.timing import BlockWatch, PaceWatch


@pytest.mark.parametrize(("block_s", "warned"), [(0.04, 0), (2, 1)])
def test_blocks_longer_than_the_budget_are_named_once(block_s, warned):
    watch = BlockWatch(budget_s=0.05)
    arrivals_s = np.add.outer(np.arange(0, 10, block_s), [0, 0.0002, 0.003]).ravel()  # in parts
    warnings = [warning for arrival_s in arrivals_s if (warning := watch.observe(arrival_s))]
    assert watch.block_s == pytest.approx(block_s, abs=0.004)
    assert len(warnings) == warned


@pytest.mark.parametrize(
    ("count_pace", "stamp_pace", "wrong_rate_hz", "wrong_stamps"),
    [
        (1, 1, None, False),
        (2, 1, 400, False),
        (0.5, 1, 100, False),
        (1, 1000, None, True),
        (1, 0, None, True),
    ],
)
def test_a_wrong_rate_is_told_from_wrong_stamps(
    count_pace, stamp_pace, wrong_rate_hz, wrong_stamps
):
    watch = PaceWatch(200)
    for time_s in np.arange(0, 20, 0.25):
        watch.observe(time_s, round(200 * count_pace * time_s), stamp_pace * time_s)
    assert (watch.wrong_rate_hz, watch.stamps_are_wrong) == (wrong_rate_hz, wrong_stamps)
