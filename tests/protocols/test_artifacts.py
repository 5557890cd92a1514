"""Closed loop: each active pulse leaves an artifact in what the engine goes on to see."""

import numpy as np
import pytest
from scipy import signal

from bench.recordings import dynamo
from rtspindle import Arm, Engine, StateChange, Stimulus, load_config
from tests.helpers import only

RATE_HZ = 200


def closed_loop(clean, artifact, protocol, **settings):
    config = load_config(protocol=protocol, settings={"hardware.lead_s": 0.05, **settings})
    engine, seen = Engine(config, RATE_HZ, ["Cz"]), np.append(clean, np.zeros(len(artifact) + 99))
    messages = engine.command(Arm())
    for start in range(0, len(clean), 8):
        messages += (new := engine.process(seen[start : start + 8]))
        for pulse in only(new, Stimulus, status="active"):
            seen[round(pulse.onset * RATE_HZ) :][: len(artifact)] += artifact
    return messages


def decaying(uv):
    return uv * np.exp(-np.arange(2 * RATE_HZ) / (0.4 * RATE_HZ))


def mean_deg(truth, pulses):
    at = [round(pulse.onset * RATE_HZ) for pulse in pulses]
    return np.degrees(np.angle(np.exp(1j * np.angle(truth[at])).mean()))


def test_an_artifact_neither_biases_the_phase_nor_costs_pulses_and_the_first_land_like_the_rest(
    data,
):
    clean = signal.resample_poly(dynamo(data / "dynamo").uv, 2, 1)
    band = signal.butter(2, (0.5, 4), "bandpass", fs=RATE_HZ, output="sos")
    truth = signal.hilbert(signal.sosfiltfilt(band, clean))
    quiet, *loud = (
        only(closed_loop(clean, decaying(uv), "slow-wave-phase"), Stimulus, status="active")
        for uv in (0, 150, -150)
    )
    assert mean_deg(truth, quiet[:20]) == pytest.approx(mean_deg(truth, quiet[20:]), abs=10)
    for pulses in loud:
        assert len(pulses) > 0.85 * len(quiet) > 150
        assert mean_deg(truth, pulses) == pytest.approx(mean_deg(truth, quiet), abs=5)


@pytest.mark.parametrize("is_arousal", [False, True])
def test_the_gate_tells_a_pulses_artifact_from_an_arousal_that_it_causes(night, is_arousal):
    clean = signal.resample_poly(night.samples[40 * 250 : 250 * 250, 1], 4, 5)
    muscle = 30 * np.random.default_rng(0).standard_normal(2 * RATE_HZ)
    messages = closed_loop(clean, decaying(200) + is_arousal * muscle, "ngo2013")
    firsts, seconds = (only(messages, Stimulus, status="active", pulse=n) for n in (1, 2))
    assert len(firsts) > 2
    assert len(seconds) == (0 if is_arousal else len(firsts))
    assert (len(only(messages, StateChange, state="not_nrem")) >= len(firsts)) == is_arousal
