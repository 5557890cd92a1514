import numpy as np
import pytest

from rtspindle.live.latency import BlockWatch


@pytest.mark.parametrize(("block_s", "warned"), [(0.04, 0), (2, 1)])
def test_blocks_longer_than_the_budget_are_named_once(block_s, warned):
    watch = BlockWatch(budget_s=0.05)
    arrivals_s = np.add.outer(np.arange(0, 10, block_s), [0, 0.0002, 0.003]).ravel()  # in parts
    warnings = [warning for arrival_s in arrivals_s if (warning := watch.observe(arrival_s))]
    assert watch.block_s == pytest.approx(block_s, abs=0.004)
    assert len(warnings) == warned
