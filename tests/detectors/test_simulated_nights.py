import pytest

from bench import simulated
from rtspindle import simulate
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
    night = simulate(profile, 1800, seed=1, channels=4)
    run = simulated.process(night, profile, FOR_SUCH_EVENTS.get(profile, {}))
    f1s = {
        kind: simulated.score_events(night, run, kind).f1
        for kind in ("spindle", "theta_burst", "downstate")
    }
    assert min(f1s.values()) >= 0.9, f1s
    opened, closed = simulated.score_gate(night, run)
    assert opened >= 0.88
    assert closed >= 0.90
