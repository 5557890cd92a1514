"""A long recording is analysed in stretches. Where they are cut must not show."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from rtspindle import analyse, compare, detect, simulate
from rtspindle.analysis import trace
from rtspindle.analysis.moments import Moments
from rtspindle.analysis.night import Night
from rtspindle.analysis.pulses import given_trains, pulses_of
from rtspindle.reporting.signals import read_signals

SECONDS, RATE_HZ = 600, 500


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    night = simulate("scalp-eeg", SECONDS, stages=[("nrem", SECONDS)], rate_hz=RATE_HZ)
    samples = night.samples[:, :3].copy()
    samples[130 * RATE_HZ : 133 * RATE_HZ, 0] = np.nan  # across the first cut
    np.save(path := tmp_path_factory.mktemp("long") / "night.npy", samples)
    return path


@pytest.fixture(scope="module")
def run(path):
    settings = {"montage.reference": "average", "protocol.channels": ["Ch1"]}
    return detect(path, rate_hz=RATE_HZ, protocol="slow-wave-phase", settings=settings)


@pytest.fixture
def whole_and_cut(monkeypatch):
    def both(work):
        whole = work()
        monkeypatch.setattr(trace, "OWN_SAMPLES", 65_711)
        return whole, work()

    return both


def test_the_tables_are_the_same(run, whole_and_cut):
    whole, cut = whole_and_cut(lambda: analyse(run, thalamus=run.events["channel"][0]))
    of_signals = ("stimuli", "sigma_bins", "onset_phase", "coupling", "thalamocortical")
    assert all(len(whole[name]) for name in (*of_signals, "gamma_before_onset"))
    for name, table in whole.items():
        if name == "onset_phase":  # the angle of a short mean vector is loose, but not the vector
            for each in (cut[name], table):
                vector = each["rayleigh_r"] * np.exp(1j * np.radians(each.pop("phase_deg")))
                each["x"], each["y"] = np.real(vector), np.imag(vector)
        if name == "stimuli":  # the Hilbert transform joins a stretch's end to its start
            np.testing.assert_allclose(cut[name].pop("phase_deg"), table.pop("phase_deg"), atol=1)
        pd.testing.assert_frame_equal(cut[name], table, rtol=0.01, atol=0.02, obj=name)


def test_the_reports_figures_are_the_same(run, whole_and_cut):
    pulses = given_trains(pulses_of(run))
    whole, cut = whole_and_cut(lambda: read_signals(Night(run), pulses, None, lambda share: None))
    np.testing.assert_allclose(cut.spectrogram.power_db, whole.spectrogram.power_db, atol=0.01)
    for kind, by_channel in whole.averages.items():
        for channel, epochs in by_channel.items():
            np.testing.assert_allclose(cut.averages[kind][channel].mean, epochs.mean, atol=0.01)
        for one, other in zip(cut.examples[kind], whole.examples[kind], strict=True):
            np.testing.assert_allclose(one.uv, other.uv, atol=0.01)
    assert whole.landings
    for key, landings in whole.landings.items():
        np.testing.assert_allclose(cut.landings[key].phases, landings.phases, atol=np.radians(1))
        np.testing.assert_allclose(cut.landings[key].sigma.error, landings.sigma.error, atol=0.01)


@pytest.mark.parametrize("preset", ["andrillon2011", "gonzalez2018-scalp", "uygun2019"])
def test_a_reference_takes_its_thresholds_from_all_stretches(path, whole_and_cut, preset):
    options = {"rate_hz": RATE_HZ, "preset": preset, "settings": {"gate.mode": "open"}}
    whole, cut = whole_and_cut(lambda: compare(path, warmup_s=30, **options).matches)
    assert whole["spindle"].agreement.hits > 10
    for kind, match in whole.items():
        assert cut[kind].agreement.marked == pytest.approx(match.agreement.marked, abs=1)
        assert cut[kind].agreement.hits == pytest.approx(match.agreement.hits, abs=1)


@given(st.lists(st.integers(0, 50), max_size=6), st.sampled_from([0, 1e6]))
def test_moments_do_not_depend_on_the_batches(cuts, offset):
    values, moments = offset + np.random.default_rng(0).standard_normal((50, 3)), Moments()
    for batch in np.split(values, sorted(cuts)):
        moments.add(batch)
    np.testing.assert_allclose(moments.mean, values.mean(axis=0))
    np.testing.assert_allclose(moments.sd, values.std(axis=0, ddof=1))
