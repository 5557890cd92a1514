"""The papers' headline results come out where they are planted, and not where they are absent."""

import numpy as np
import pandas as pd
import pytest

from rtspindle import analyse, detect
from rtspindle.analysis.measures import coupling, density, spindles, timing
from tests.analysis.test_measures import LENGTH_S, RATE_HZ, TIMES_S, spans, trace_of
from tests.helpers import burst, noise, trough, write_edf

ONSETS_S = np.arange(30, LENGTH_S - 10, 8) + np.random.default_rng(0).uniform(0, 3, 95)
FRONT, BACK = ["F1", "F2"], ["P1", "P2"]


@pytest.fixture(scope="module", params=[True, False], ids=["planted", "absent"])
def night(request, tmp_path_factory):
    """Fast spindles at the back, slow ones at the front, and waves that all four channels have."""
    is_planted, columns, rng = request.param, {}, np.random.default_rng(1)
    troughs_s = ONSETS_S + (-0.4 if is_planted else rng.uniform(-4, 4, len(ONSETS_S)))
    has_front = rng.random(len(ONSETS_S)) < (0.5 if is_planted else 1)
    for index, label in enumerate(FRONT + BACK):
        samples, is_front = noise(LENGTH_S, RATE_HZ, index), label in FRONT
        for onset_s, trough_s, with_front in zip(ONSETS_S, troughs_s, has_front, strict=True):
            trough(samples, RATE_HZ, trough_s + 0.04 * index * is_planted)
            if with_front or not is_front:
                at_s, hz = onset_s + 0.2 * (is_front and is_planted), 11.8 if is_front else 14
                burst(samples, RATE_HZ, at_s, 1.2, hz=hz, uv=45, chirp=-0.8 * is_planted)
        columns[label] = samples[:, 0]
    source = write_edf(tmp_path_factory.mktemp("night") / "n.edf", columns, RATE_HZ)
    regions = {"anterior": FRONT, "posterior": BACK}
    return is_planted, analyse(
        detect(source, settings={"gate.mode": "open", "grouping.regions": regions})
    )


def test_frequency_falls_within_a_spindle(night):
    is_planted, tables = night
    assert tables["chirp"]["chirp_hz_per_s"].mean() == pytest.approx(-0.8 * is_planted, abs=0.2)


def test_fast_spindles_lead_slow_ones(night):
    is_planted, tables = night
    assert tables["fast_before_slow"]["lag_s"].item() == pytest.approx(0.2 * is_planted, abs=0.04)


def test_spindles_are_classed_by_their_spread(night):
    is_planted, tables = night
    table = tables["spread"].set_index(["by", "class"])
    assert table["share"]["region", "global"] == pytest.approx(1 - 0.5 * is_planted, abs=0.15)
    assert table["channel_share"]["all", "all"] == pytest.approx(1 - 0.25 * is_planted, abs=0.1)
    assert table["per_minute"]["all", "all"] == pytest.approx(60 / 8, rel=0.12)


def test_spindles_follow_slow_waves_that_travel_from_the_front(night):
    is_planted, tables = night
    table = tables["slow_wave_association"]
    assert (table["share"] - table["chance_share"]).mean() == pytest.approx(
        0.8 * is_planted, abs=0.15
    )
    order = tables["spindle_wave_order"].set_index("channel")["lag_s"]
    assert (order["P2"] - order["F1"] > 0.05) == is_planted


def test_the_commonest_lag_of_onsets_is_given():
    (row,) = timing.trough_order(ONSETS_S - 0.43, ONSETS_S)
    assert row["peak_lag_s"] == -0.45
    assert np.isnan(next(timing.trough_order(ONSETS_S - 3, ONSETS_S))["peak_lag_s"])


@pytest.mark.parametrize("gain", [2, 0])
def test_gamma_rises_before_the_onset(gain):
    since_s = TIMES_S - ONSETS_S[np.maximum(np.searchsorted(ONSETS_S - 0.29, TIMES_S) - 1, 0)]
    white = np.random.default_rng(0).standard_normal(len(TIMES_S))
    trace = trace_of(white * (1 + gain * (np.abs(since_s) < 0.29)))
    (row,) = coupling.gamma_before_onset(trace, spans(ONSETS_S), (40, 80))
    assert row["rise_s"] == pytest.approx(-0.29 if gain else np.nan, abs=0.03, nan_ok=True)


def test_the_onset_phase_counts_only_where_surface_and_depth_are_reversed():
    depth_uv = np.sin(2 * np.pi * 0.5 * TIMES_S)
    surface_uv = np.where(TIMES_S < 400, -2, 2) * depth_uv
    kept_s = coupling.reversed_at(trace_of(surface_uv - depth_uv, depth_uv), ONSETS_S)
    assert kept_s.tolist() == ONSETS_S[ONSETS_S < 400].tolist()


@pytest.mark.parametrize("surge", [4, 1])
def test_spindles_surge_before_rem(surge):
    bouts = [("nrem", 200), ("unknown", 5), ("rem", 60), ("nrem", 200), ("wake", 35)] * 20
    names, lengths_s = zip(*bouts, strict=True)
    stages = pd.DataFrame({"trial_type": names, "duration": lengths_s})
    stages["onset"] = stages["duration"].cumsum() - stages["duration"]
    times_s = np.arange(0, 10000, 0.1)
    chances = np.where((times_s % 500 >= 170) & (times_s % 500 < 200), surge, 1) * 6 / 600
    onsets_s = times_s[np.random.default_rng(0).random(len(times_s)) < chances]
    (row,) = spindles.before_rem(onsets_s, stages)
    assert row["transitions"] == 20
    assert row["before_per_minute"] / row["elsewhere_per_minute"] == pytest.approx(surge, rel=0.25)
    assert (row["p"] < 0.01) == (surge > 1)


@pytest.mark.parametrize("follows", [1, 0])
def test_density_follows_sigma_power_in_uyguns_bins(follows):
    rng, onsets_s = np.random.default_rng(0), np.arange(0, 86400, 20)
    power = np.repeat(rng.normal(size=48), 90) + rng.normal(size=len(onsets_s))
    rate = follows * power + rng.normal(size=len(onsets_s))
    bins = pd.DataFrame({"onset": onsets_s, "power_uv2": power, "per_minute": rate})
    table = pd.DataFrame(density.sigma_by_width(bins.to_dict("records")))
    assert table[["width_s", "bins"]].values.tolist() == [[60, 1440], [900, 96], [1800, 48]]
    assert table["r"].tolist() == pytest.approx([0.95 * follows] * 3, abs=0.3)
