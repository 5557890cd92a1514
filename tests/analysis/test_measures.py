"""Each analysis recovers a planted effect, and finds none once the times are shuffled."""

from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

from rtspindle.analysis.measures import association, coupling, density, timing
from rtspindle.analysis.trace import Trace
from tests.helpers import burst, noise

RATE_HZ, LENGTH_S = 250, 800
TIMES_S = np.arange(LENGTH_S * RATE_HZ) / RATE_HZ


@pytest.fixture
def rng():
    return np.random.default_rng(1)


@pytest.fixture
def onsets_s(rng):
    return np.arange(10, LENGTH_S - 10, 8) + rng.uniform(0, 5, 98)


def shuffled(times_s, seed=2):
    return np.sort(np.random.default_rng(seed).uniform(5, LENGTH_S - 5, len(times_s)))


def spans(onsets_s):
    return np.column_stack([onsets_s, onsets_s + 1])


def trace_of(uv, depth_uv=None):
    everywhere = np.ones(len(uv), bool)
    return [Trace(np.ravel(uv), RATE_HZ, everywhere, everywhere, depth_uv)]


def with_spindles(onsets_s, seed=0):
    samples = noise(LENGTH_S, RATE_HZ, seed)
    for onset_s in onsets_s:
        burst(samples, RATE_HZ, onset_s, uv=40)
    return samples[:, 0]


def test_density_is_by_state_over_unflagged_time(rng):
    states = pd.DataFrame(
        {"onset": [0, 6000], "duration": 6000, "trial_type": ["nrem", "not_nrem"]}
    )
    flags = pd.DataFrame({"onset": [5400], "duration": [1200], "channel": ["Cz"]})
    events = pd.DataFrame({"state": ["nrem"] * 450 + ["not_nrem"] * 90}).assign(
        channel="Cz", trial_type="spindle", status="confirmed", duration=1.0, amplitude_uv=20.0
    )
    events["frequency_hz"] = np.where(events["state"] == "nrem", 13.0, 11.0)

    def table(events):
        rows = density.density(
            SimpleNamespace(events=events, states=states, flags=flags, info={}),
            ["Cz", "Pz"],
            ["spindle"],
        )
        return (
            pd.DataFrame(rows).set_index(["channel", "state"]).sort_index(ascending=[True, False])
        )

    planted = table(events)
    assert planted["per_minute"].tolist() == [5, 1, 0, 0]
    assert planted.loc["Cz", "frequency_hz"].tolist() == [13, 11]
    mixed = table(events.assign(state=rng.choice(["nrem", "not_nrem"], 540))).loc["Cz"]
    assert mixed["per_minute"].tolist() == pytest.approx([3, 3], abs=0.3)
    assert np.ptp(mixed["frequency_hz"].to_numpy()) < 0.2


def test_density_follows_sigma_power(onsets_s):
    trace = trace_of(with_spindles(planted_s := shuffled(onsets_s, 3)))

    def correlation(times_s):
        return next(density.sigma_correlation([*density.sigma_bins(trace, times_s, (11, 16))]))

    assert correlation(planted_s)["bins"] == 40
    assert correlation(planted_s)["r"] > 0.9
    assert correlation(shuffled(onsets_s))["p"] > 0.05


def test_onsets_gather_at_their_lag_from_the_trough(onsets_s):
    troughs_s = onsets_s + 0.35
    fullest = max(timing.trough_histogram(onsets_s, troughs_s), key=lambda row: row["onsets"])
    assert (fullest["lag_s"], fullest["onsets"]) == (-0.35, 98)
    (order,) = timing.trough_order(onsets_s, troughs_s)
    assert (order["before"], order["after"]) == (98, 0)
    assert order["p"] < 1e-9
    assert next(timing.trough_order(shuffled(onsets_s), troughs_s))["p"] > 0.05
    assert max(row["onsets"] for row in timing.trough_histogram(shuffled(onsets_s), troughs_s)) < 8


@pytest.mark.parametrize("phase_deg", [0, 90, -120])
def test_the_phase_at_onset_is_zero_at_the_positive_peak(phase_deg):
    trace = trace_of(noise(LENGTH_S, RATE_HZ)[:, 0] + 60 * np.cos(np.pi * TIMES_S))
    onsets_s = np.arange(10, LENGTH_S - 10, 8) + phase_deg / 180
    (locked,) = coupling.onset_phase(trace, onsets_s)
    assert locked["phase_deg"] == pytest.approx(phase_deg, abs=5)
    assert locked["rayleigh_r"] > 0.9
    assert locked["p"] < 1e-9
    assert next(coupling.onset_phase(trace, shuffled(onsets_s)))["p"] > 0.05


def test_an_event_beside_a_gap_is_left_out(onsets_s):
    trace = trace_of(noise(LENGTH_S, RATE_HZ))
    trace[0].sound[round((onsets_s[3] - 0.1) * RATE_HZ)] = False
    assert next(coupling.onset_phase(trace, np.append(onsets_s, 0.5)))["spindles"] == 97
    assert next(coupling.gamma_before_onset(trace, spans(onsets_s), (40, 80)))["spindles"] == 97


def test_gamma_rises_before_onset_in_its_own_band(onsets_s):
    samples = noise(LENGTH_S, RATE_HZ)
    for onset_s in onsets_s:
        burst(samples, RATE_HZ, onset_s - 0.3, 0.3, hz=55, uv=4)

    def z(times_s, band_hz):
        return next(coupling.gamma_before_onset(trace_of(samples), spans(times_s), band_hz))["z"]

    assert z(onsets_s, (40, 80)) > 10
    assert abs(z(onsets_s, (80, 120))) < 3
    assert abs(z(shuffled(onsets_s), (40, 80))) < 3


def test_high_gamma_rides_on_a_phase_of_the_burst(onsets_s, rng):
    phase = 2 * np.pi * np.cumsum(6.5 + 4 * rng.standard_normal(len(TIMES_S))) / RATE_HZ
    during = np.zeros(len(TIMES_S))
    for onset in np.rint(onsets_s * RATE_HZ).astype(int):
        during[onset : onset + RATE_HZ] = 1
    gamma = (1 + 0.5 * during * np.cos(phase - np.pi / 2)) * rng.standard_normal(len(TIMES_S))
    trace = trace_of(40 * np.cos(phase) + 5 * gamma)
    (row,) = coupling.phase_amplitude(trace, onsets_s, (5, 8), seed=0)
    assert row["z"] > 5
    assert row["phase_deg"] == pytest.approx(90, abs=15)
    assert 0.3 < row["modulation"] < 0.5  # the gamma filter takes off some of the side bands
    assert [row] == [*coupling.phase_amplitude(trace, onsets_s, (5, 8), seed=0)]
    assert [row] != [*coupling.phase_amplitude(trace, onsets_s, (5, 8), seed=1)]
    mixed = trace_of(40 * np.cos(phase) + 5 * rng.permutation(gamma))
    assert next(coupling.phase_amplitude(mixed, onsets_s, (5, 8), seed=0))["z"] < 3


def test_concordance_and_lag(onsets_s):
    channels = {"A": onsets_s, "B": onsets_s[::2] + 0.2, "C": shuffled(onsets_s)}
    following, unrelated, _ = timing.concordance({k: spans(v) for k, v in channels.items()})
    assert (following["q"], following["lag_s"]) == pytest.approx((2 / 3, 0.2))
    assert following["chance_q"] < 0.25
    assert unrelated["q"] == pytest.approx(unrelated["chance_q"], abs=0.1)


@pytest.mark.parametrize("lag", [-5, 8])
@pytest.mark.parametrize("transform", [np.positive, np.abs], ids=["linear", "rectified"])
def test_h2_finds_the_lag_of_any_dependence(onsets_s, lag, transform):
    thalamus = list(association.in_band(trace_of(with_spindles(onsets_s)), (10, 16)))
    cortex = trace_of(
        transform(np.roll(thalamus[0].uv, lag)) + noise(LENGTH_S, RATE_HZ, 7)[:, 0] / 10
    )
    (row,) = association.thalamocortical(thalamus, cortex, spans(onsets_s))
    assert row["lag_s"] == lag / RATE_HZ
    assert row["h2"] > 0.9
    other = association.in_band(trace_of(with_spindles(shuffled(onsets_s), 5)), (10, 16))
    (unrelated,) = association.thalamocortical(other, cortex, spans(onsets_s))
    assert unrelated["h2"] == pytest.approx(unrelated["chance_h2"], abs=0.05)
    assert unrelated["lag_sd_s"] > 0.06


def test_h2_is_taken_for_each_spindle_so_that_their_lags_may_differ(onsets_s, rng):
    thalamus = list(association.in_band(trace_of(with_spindles(onsets_s)), (10, 16)))
    lags = np.repeat(rng.integers(-10, 11, LENGTH_S // 8), 8 * RATE_HZ)
    cortex = trace_of(
        thalamus[0].uv[(np.arange(len(lags)) - np.roll(lags, 2 * RATE_HZ)) % len(lags)]
    )
    (row,) = association.thalamocortical(thalamus, cortex, spans(onsets_s))
    assert (row["h2"] > 0.95, row["lag_sd_s"]) == (True, pytest.approx(0.024, abs=0.006))


def test_slow_waves_travel_from_front_to_back(onsets_s, rng):
    troughs_s = onsets_s[:, None] + [0, 0.04, 0.08] + rng.normal(0, 0.01, (98, 3))

    def table(troughs_s):
        by_channel = dict(zip(("Fz", "Cz", "Pz"), troughs_s.T, strict=True))
        return pd.DataFrame(timing.slow_wave_order(by_channel))

    planted = table(troughs_s)
    assert planted["rank"].tolist() == pytest.approx([0, 0.5, 1], abs=0.05)
    assert planted["lag_s"].tolist() == pytest.approx([-0.04, 0, 0.04], abs=0.005)
    assert planted["p"][0] < 1e-9
    mixed = table(rng.permuted(troughs_s, axis=1))
    assert mixed["rank"].tolist() == pytest.approx([0.5] * 3, abs=0.12)
    assert mixed["p"].min() > 0.01
