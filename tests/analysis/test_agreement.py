"""The live presets against the papers' offline methods."""

import pytest

from bench import agreement

TARGETS = [(True, 0.90), (False, 0.82)]


@pytest.mark.parametrize("preset", agreement.REAL)
@pytest.mark.parametrize(("calibrated", "least_f1"), TARGETS)
def test_on_real_recordings(data, preset, calibrated, least_f1):
    matches = agreement.pooled(
        agreement.compare_real(agreement.real_nights(data), preset, calibrated)
    )
    assert min(matches[kind].agreement.f1 for kind in agreement.REAL[preset]) >= least_f1


@pytest.mark.parametrize("preset", agreement.SIMULATED)
@pytest.mark.parametrize(("calibrated", "least_f1"), TARGETS)
def test_on_a_simulated_night(preset, calibrated, least_f1):
    matches = agreement.pooled(agreement.compare_simulated(preset, calibrated, seeds=[1]))
    assert min(match.agreement.f1 for match in matches.values()) >= least_f1


def test_theta_bursts_mostly_lead_a_trough_and_spindles_mostly_follow_it(data):
    runs = [
        each.run
        for each in agreement.compare_real(agreement.real_nights(data), "gonzalez2018-scalp", False)
    ]
    theta, spindles = (
        agreement.order_around_troughs(runs, kind) for kind in ("theta_burst", "spindle")
    )
    assert theta[0] > theta[1]
    assert spindles[0] < spindles[1]
