"""`protocol.stages` narrows the gate, and never widens it."""

from functools import cache

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from rtspindle import (
    Arm,
    Engine,
    GivenStage,
    StageChange,
    StateChange,
    Stimulus,
    UserError,
    detect,
    load_config,
    simulate,
)

KNOWN = ["wake", "n2", "n3", "nrem", "rem"]
EAGER = {"protocol.refractory_s": 0, "protocol.max_per_minute": 30, "protocol.channels": "Fz"}


@cache
def night():
    stages = [("n2", 300), ("n3", 300), ("rem", 120)]
    return simulate(duration_s=720, stages=stages, channels=1, rate_hz=200, artifacts_per_hour=0)


def pulses(stages):
    settings = EAGER | {"protocol.stages": stages}
    options = {"rate_hz": 200, "labels": night().labels, "protocol": "spindle"}
    return detect(night().samples, settings=settings, **options)


def test_n3_alone_is_stimulated_when_that_is_asked_for():
    everywhere, deep = (pulses(stages).stimuli for stages in ([], ["n3"]))
    active = deep.query("status == 'active'")["onset"]
    assert len(active) > 5
    assert active.between(300, 640).all()
    assert set(active) < set(everywhere.query("status == 'active'")["onset"])
    assert (deep.query("onset < 300")["reason"] == "other_stage").sum() > 5
    assert pulses(["nrem"]).stimuli.equals(everywhere)


def test_stages_in_which_the_gate_never_opens_give_no_pulse_and_a_note():
    run = pulses(["rem", "wake"])
    assert set(run.stimuli["status"]) == {"withheld"}
    assert any(note.startswith("No pulse can be sent") for note in run.info["notes"])


def test_n3_asked_of_a_mouse_is_an_obstacle():
    config = load_config("pinnacle-8202", protocol="spindle", settings={"protocol.stages": "n3"})
    assert "opens only in: nrem" in Engine(config, 400, ["EEG1"]).obstacle


def test_unknown_cannot_be_asked_for():
    with pytest.raises(UserError, match=r"protocol\.stages"):
        load_config(protocol="spindle", settings={"protocol.stages": ["unknown"]})


@given(
    st.lists(st.sampled_from(KNOWN), min_size=1, unique=True),
    st.lists(st.sampled_from([*KNOWN, "unknown", "auto"]), min_size=12, max_size=12),
)
def test_every_pulse_is_in_a_wanted_stage_with_the_gate_open(wanted, given_stages):
    train = {"pulses": 3, "interval_s": 2}
    settings = EAGER | {"protocol.stages": wanted, "protocol.train": train}
    engine = Engine(load_config(protocol="spindle", settings=settings), 200, night().labels)
    messages = engine.command(Arm())
    for stage, block in zip(given_stages, np.split(night().samples[:96000], 12), strict=True):
        messages += engine.command(GivenStage(stage, 30)) + engine.process(block)
    allowed = {*wanted, *(("n2", "n3") if "nrem" in wanted else ())}
    state = stage = None
    for message in messages:
        if isinstance(message, StateChange):
            state = message.state
        elif isinstance(message, StageChange):
            stage = message.stage
        elif isinstance(message, Stimulus) and message.status != "withheld":
            assert (state, stage in allowed) == ("nrem", True)
