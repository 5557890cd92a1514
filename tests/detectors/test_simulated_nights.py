import pytest

from bench import simulated
from rtspindle.config.load import built_in

# These published thresholds are far from 6 times the median. See docs/accuracy.md.
FOR_SUCH_EVENTS = {
    "clinical-seeg": {"spindle.threshold.peak": 8},
    "synamps2": {
        "spindle.threshold.peak": 3,
        "spindle.threshold.edge": 1.5,
        "downstate.min_multiple": 3,
    },
}


@pytest.mark.parametrize("profile", built_in("profile"))
def test_detectors_and_gate_find_what_was_planted(profile):
    by_kind, opened, closed = simulated.score_profile(profile, FOR_SUCH_EVENTS.get(profile, {}))
    assert min(agreement.f1 for agreement in by_kind.values()) >= 0.89
    assert opened >= 0.88
    assert closed >= 0.90
