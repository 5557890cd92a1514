"""A stage that a person or a lab's own stager gives."""

import json

import numpy as np
import pytest

from rtspindle import (
    Controller,
    Engine,
    Gap,
    GivenStage,
    StageChange,
    StateChange,
    Subscriber,
    UserError,
    load_config,
    read_run,
    simulate,
    verify,
)
from tests.helpers import PATIENCE_S, only, rtspindle, until

RATE_HZ = 250


def recording(stage):
    night = simulate(duration_s=200, stages=[(stage, 200)], artifacts_per_hour=0)
    return night.samples.copy(), night.labels


def play(samples, labels, commands, settings=None):
    """`commands` are by second. Returns the engine, and the gate's changes after the warm-up."""
    engine, messages = Engine(load_config(settings=settings), RATE_HZ, labels), []
    for second, block in enumerate(np.split(samples, 200)):
        messages += engine.command(commands[second]) if second in commands else []
        messages += engine.process(block)
    changes = [(round(m.onset), m.state) for m in only(messages, StateChange) if m.onset > 21]
    return engine, changes, [(round(m.onset), m.stage) for m in only(messages, StageChange)]


def test_it_opens_the_gate_and_expires_after_a_minute():
    engine, changes, stages = play(*recording("wake"), {50: GivenStage("n3")})
    assert changes == [(56, "nrem"), (110, "not_nrem")]
    assert stages[-2:] == [(50, "n3"), (110, "unknown")]
    assert "No stage is being given" in engine.obstacle


def test_one_that_has_expired_does_not_hand_back_to_the_stager_but_auto_does():
    commands = {80: GivenStage("wake", 10), 150: GivenStage("auto")}
    engine, changes, _ = play(*recording("n3"), commands)
    assert changes[-2:] == [(80, "not_nrem"), (156, "nrem")]
    assert (engine.obstacle, engine.stage) == (None, "n3")


def test_renewing_it_keeps_the_gate_open():
    commands = dict.fromkeys(range(30, 200, 30), GivenStage("n2"))
    assert play(*recording("wake"), commands)[1] == [(36, "nrem")]


def test_a_run_may_wait_for_it_from_the_start():
    engine, changes, _ = play(*recording("n3"), {}, {"gate.method": "given"})
    assert (changes, engine.stage) == ([], "unknown")
    assert "No stage is being given" in engine.obstacle


@pytest.mark.parametrize("mishap", ["arousal", "flag", "gap"])
def test_the_other_guards_still_shut_the_gate(mishap):
    (samples, labels), commands = recording("n2"), {30: GivenStage("n3", 1000)}
    during = samples[100 * RATE_HZ : 103 * RATE_HZ]
    if mishap == "gap":
        commands[100] = Gap(3 * RATE_HZ)
    else:
        noise = 30 * np.random.default_rng(0).standard_normal(during.shape)
        during += noise if mishap == "arousal" else np.nan
    changes = [change for change in play(samples, labels, commands)[1] if change[0] >= 100]
    assert changes[0] == (100, {"arousal": "not_nrem", "flag": "artifact", "gap": "gap"}[mishap])
    assert changes[-1][1] == "nrem"


@pytest.mark.parametrize(
    "command", [GivenStage("n4"), GivenStage("n3", 0), GivenStage("n3", np.nan)]
)
def test_nonsense_is_refused_and_changes_nothing(command):
    engine = Engine(load_config(), RATE_HZ, ["Cz"])
    with pytest.raises(UserError, match="stage"):
        engine.command(command)
    engine.process(recording("n3")[0][:, :1])
    assert engine.stage == "n3"


def test_ctl_and_the_client_give_it_live_and_it_is_repeated_offline(
    serve, amplifier, name, tmp_path
):
    samples, labels = recording("wake")
    running, amplifier = serve(), amplifier(name, labels)
    at = running.service.endpoint

    def until_second(second):
        amplifier.send(samples[round(running.service.status.signal_s * RATE_HZ) : second * RATE_HZ])
        running.reaches(signal_s=second)

    def heard():
        message = stages.receive(0.1)
        return message and message["stage"] == "n2"

    until_second(40)
    assert "stage wake" in rtspindle("ctl", "stage", "N3", "--lasts", 20, "--endpoint", at).stdout
    assert "no stage" in rtspindle("ctl", "stage", "deep", "--endpoint", at).stderr
    until_second(100)
    with (
        Controller(at, timeout_s=PATIENCE_S) as control,
        Subscriber(at, "stage", catch_up=True) as stages,
    ):
        until(lambda: any("No stage" in alarm for alarm in control.status()["alarms"]))
        control.stage("n2")
        until_second(130)
        assert until(heard)
        until(lambda: not any("No stage" in alarm for alarm in control.status()["alarms"]))
        assert (control.status()["stage"], control.status()["state"]) == ("n2", "nrem")
    running.stop()

    run = read_run(tmp_path / "run")
    assert run.commands[["onset", "value"]].values.tolist() == [
        [40, "n3 for 20 s"],
        [100, "n2 for 60 s"],
    ]
    assert run.stages["trial_type"].tolist()[-3:] == ["n3", "unknown", "n2"]
    logged = map(json.loads, (tmp_path / "run/messages.jsonl").read_text().splitlines())
    assert [m["stage"] for m in logged if m["topic"] == "stage"][-3:] == ["n3", "unknown", "n2"]
    assert verify(tmp_path / "run").rows["stages.tsv"] == len(run.stages)
