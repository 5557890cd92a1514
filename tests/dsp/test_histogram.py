from functools import cache

import numpy as np
import pytest
from scipy import stats

from rtspindle.dsp import histogram as h
from rtspindle.dsp.jit import entry_point
from rtspindle.dsp.lanes import WIDTH, spread
from rtspindle.dsp.records import allocate, array_type

LANE = 5


def _summarise(histograms):
    return h.summarise(histograms[0], spread(1.0))[LANE]


@cache
def _compiled():
    return entry_point(_summarise, array_type(h.Histogram))


def filled(values):
    """The other lanes hold something else."""
    (histogram,) = histograms = allocate(h.Histogram)
    for index, value in enumerate(values):
        h.count(histogram, LANE, value, 1)
        h.count(histogram, (LANE + 1 + index % (WIDTH - 1)) % WIDTH, 3 * value, 1)
    assert _compiled()(histograms) == len(values)
    return histogram


@pytest.mark.parametrize("scale", [0.1, 7, 900])
def test_statistics_match_the_exact_ones_within_a_percent(scale):
    values = np.random.default_rng(0).rayleigh(scale, 5000)
    histogram = filled(values)
    median = h.quantile(histogram, LANE, 0.5)
    ours = (median, h.quantile(histogram, LANE, 0.9), h.median_deviation(histogram, LANE, median))
    exact = (*np.quantile(values, [0.5, 0.9]), stats.median_abs_deviation(values))
    assert ours == pytest.approx(exact, rel=0.01)
    plain, cubed = (h.mean_and_sd(histogram, LANE, median, exponent) for exponent in (1, 3))
    assert plain == pytest.approx((values.mean(), values.std()), rel=0.01)
    assert cubed[0] == pytest.approx((values**3).mean(), rel=0.01)


def test_the_outermost_quantiles_lie_at_the_values_and_not_in_empty_bins():
    histogram = filled([10, 20, 40])
    assert [h.quantile(histogram, LANE, share) for share in (0, 1)] == [10, 42]


def test_a_few_huge_values_hardly_move_the_sd():
    values = np.random.default_rng(0).rayleigh(5, 5000)
    histogram = filled([*values, 1e30, 1e4, 1e4])
    median = h.quantile(histogram, LANE, 0.5)
    assert h.mean_and_sd(histogram, LANE, median, 1)[1] < 1.1 * values.std()
