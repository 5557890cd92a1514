import numpy as np
import pytest

from rtspindle import UserError
from rtspindle.analysis.reference import METHODS, Channel, filters
from tests.helpers import burst, noise, trough

RATE_HZ = 500
TRUE_S, IMPOSTOR_S = 100, 200


def background():
    return noise(600, RATE_HZ)


def found(preset, kind, samples, rate_hz=RATE_HZ, nrem=None, **fields):
    nrem = np.ones(len(samples), bool) if nrem is None else nrem
    return METHODS[preset][kind](Channel(samples[:, 0], rate_hz, nrem, **fields))


def at(events, time_s):
    return [event for event in events if event.onset_s <= time_s <= event.end_s]


def two_spindles(hz=13.0):
    samples = background()
    for middle_s in (TRUE_S, IMPOSTOR_S):
        burst(samples, RATE_HZ, middle_s - 0.6, 1.2, hz=hz, uv=60)
    return samples


def spared(events):
    return [bool(at(events, time_s)) for time_s in (TRUE_S, IMPOSTOR_S)]


@pytest.mark.parametrize("preset", METHODS)
def test_planted_events_are_found_where_they_are(preset):
    burst(samples := background(), RATE_HZ, 99.4, 1.2, hz=13, uv=100)
    burst(samples, RATE_HZ, 199.6, 0.8, hz=6.5, uv=80)
    trough(samples, RATE_HZ, 300, uv=300)
    for kind, middle_s in (("spindle", 100), ("theta_burst", 200), ("downstate", 300)):
        (event,) = at(found(preset, kind, samples), middle_s)
        assert event.peak_s == pytest.approx(middle_s, abs=0.1)
        if (preset, kind) == ("gonzalez2018-scalp", "spindle"):  # at 1 MAD, noise joins on to it
            assert event.onset_s < middle_s - 0.15 < middle_s + 0.15 < event.end_s < middle_s + 1
        else:
            assert (event.onset_s + event.end_s) / 2 == pytest.approx(middle_s, abs=0.15)


@pytest.mark.parametrize("preset", METHODS)
@pytest.mark.parametrize("kind", ["spindle", "theta_burst", "downstate"])
def test_a_channel_of_zeros_has_no_events(preset, kind):
    assert found(preset, kind, np.zeros((5000, 1))) == []


def test_thresholds_come_from_nrem_alone():
    samples = two_spindles()
    samples[300 * RATE_HZ :] *= 30
    nrem = np.arange(len(samples)) < 290 * RATE_HZ
    assert at(found("kim2015", "spindle", samples, nrem=nrem), TRUE_S)
    assert not at(found("kim2015", "spindle", samples), TRUE_S)


def test_downstates_follow_polarity_and_the_papers_share():
    samples = background()
    deep = found("gonzalez2018", "downstate", samples)
    assert found("gonzalez2018", "downstate", -samples, polarity="positive") == deep
    scalp = found("gonzalez2018-scalp", "downstate", samples)
    assert set(scalp) < set(deep)
    assert len(scalp) == pytest.approx(len(deep) / 2, abs=1)


def test_andrillon_checks_duration_and_then_merges():
    burst(samples := background(), RATE_HZ, 100, 1.2, uv=60)
    burst(samples, RATE_HZ, 101.6, 1.2, uv=60)
    burst(samples, RATE_HZ, 200, 3, uv=60)
    events = found("andrillon2011", "spindle", samples)
    (joined,) = at(events, 101.4)
    assert joined.end_s - joined.onset_s > 2
    assert not at(events, 201.5)


@pytest.mark.parametrize(
    ("preset", "hz"), [("andrillon2011", 25), ("gonzalez2018", 23), ("gonzalez2018", 5.5)]
)
def test_a_burst_in_a_control_band_vetoes(preset, hz):
    samples = two_spindles()
    assert spared(found(preset, "spindle", samples)) == [True, True]
    burst(samples, RATE_HZ, IMPOSTOR_S - 0.5, hz=hz, uv=50)
    assert spared(found(preset, "spindle", samples)) == [True, False]


def test_a_spike_vetoes_within_a_second():
    samples = two_spindles()
    for onset_s in (TRUE_S + 2, IMPOSTOR_S + 1.2):
        burst(samples, RATE_HZ, onset_s, 0.03, hz=150, uv=60)
    assert spared(found("andrillon2011", "spindle", samples)) == [True, False]


def test_a_pair_must_be_in_antiphase():
    samples = two_spindles(hz=15)
    depth_uv = samples[:, 0] * np.where(np.arange(len(samples)) < 150 * RATE_HZ, -0.5, 1)
    assert spared(found("takeuchi2015", "spindle", samples)) == [True, True]
    assert spared(found("takeuchi2015", "spindle", samples, depth_uv=depth_uv)) == [True, False]


def test_a_burst_that_leaks_into_the_band_has_no_peak_in_it():
    burst(samples := background(), RATE_HZ, TRUE_S - 0.6, 1.2, hz=15, uv=60)
    burst(samples, RATE_HZ, IMPOSTOR_S - 0.6, 1.2, hz=10.8, uv=400)
    assert spared(found("takeuchi2015", "spindle", samples)) == [True, False]


def test_a_rule_that_cannot_run_is_noted_and_a_band_that_cannot_is_an_error():
    found("andrillon2011", "spindle", noise(60), 200, notes=(notes := []))
    assert notes == ["The reference skips the veto near interictal spikes, which needs 250 Hz."]
    with pytest.raises(UserError, match="over 44 Hz"):
        found("uygun2019", "spindle", noise(60, 40), 40)


@pytest.mark.parametrize(
    ("hz", "gain"), [(8.5, 0), (10, 0.5), (11.5, 1), (13.6, 1), (16, 0.5), (18.4, 0)]
)
def test_the_raised_cosine_has_its_flanks_centred_on_the_cutoffs(hz, gain):
    wave = np.sin(2 * np.pi * hz * np.arange(12000) / 200)
    middle = slice(4000, 8000)
    filtered = filters.raised_cosine(wave, 200, (10, 16))
    assert filtered[middle] == pytest.approx(gain * wave[middle], abs=0.01)
