import numpy as np
import pytest
from scipy import stats

from rtspindle.dsp import histogram as h
from rtspindle.dsp.records import allocate


def filled(values):
    (histogram,) = allocate(h.Histogram)
    for value in values:
        h.count(histogram, value)
    assert h.summarise(histogram, 1.0) == len(values)
    return histogram


@pytest.mark.parametrize("scale", [0.1, 7, 900])
def test_statistics_match_the_exact_ones_within_a_percent(scale):
    values = np.random.default_rng(0).rayleigh(scale, 5000)
    histogram = filled(values)
    median = h.quantile(histogram, 0.5)
    ours = (median, h.quantile(histogram, 0.9), h.median_deviation(histogram, median))
    exact = (*np.quantile(values, [0.5, 0.9]), stats.median_abs_deviation(values))
    assert ours == pytest.approx(exact, rel=0.01)
    assert h.mean_and_sd(histogram, median, 1) == pytest.approx(
        (values.mean(), values.std()), rel=0.01
    )
    assert h.mean_and_sd(histogram, median, 3)[0] == pytest.approx((values**3).mean(), rel=0.01)


def test_a_few_huge_values_hardly_move_the_sd():
    values = np.random.default_rng(0).rayleigh(5, 5000)
    histogram = filled([*values, 1e30, 1e4, 1e4])
    assert h.mean_and_sd(histogram, h.quantile(histogram, 0.5), 1)[1] < 1.1 * values.std()
