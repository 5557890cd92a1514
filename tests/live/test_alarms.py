"""When alarms are raised, on a simulated clock."""

from dataclasses import replace

import numpy as np
import pytest

from rtspindle import StateChange, Stimulus, load_config
from rtspindle.bus.requests import CheckIn, Report
from rtspindle.live.alarms import Alarms, Facts
from rtspindle.live.deliveries import Deliveries

PULSE = Stimulus(0, "", 0, 0.05, "spindle", 1, "active", None, 0, "target", 0.1, "Cz", None)
USUAL_INTERVAL_S = 17  # between two pulses of slow-wave-phase


def withheld(reason):
    is_cue = reason != "held"
    return replace(PULSE, status="withheld", reason=reason, condition=None if is_cue else "target")


def night(pulse_of, report_of=lambda number, pulse: {}, *, blinded=False, every_s=USUAL_INTERVAL_S):
    """The alarms at each heartbeat of ten minutes, with one client."""
    config = load_config(protocol="spindle", settings={"protocol.blinded": blinded})
    alarms, deliveries, shown = Alarms(config.protocol), Deliveries(), {}
    for now_s in np.arange(0, 600, 0.5).tolist():
        number, since_s = divmod(now_s, every_s)
        reports = []
        if now_s and not since_s:
            pulse = replace(pulse_of(int(number)), id=f"{number}:1")
            alarms.hear([pulse], now_s)
            if pulse.status != "withheld":
                deliveries.order(pulse, now_s, now_s)
                if (fields := report_of(int(number), pulse)) is not None:
                    reports = [Report(id=pulse.id, **fields or {"fired": now_s})]
        deliveries.check_in(CheckIn(op="check_in", client="box", reports=reports), now_s)
        alarms.hear_clients(deliveries.collect(now_s)[1], now_s)
        shown[now_s] = alarms.review(Facts("running", True, ["box"]), now_s)
    return shown


def first(shown):
    return next(((at_s, " ".join(alarms)) for at_s, alarms in shown.items() if alarms), None)


@pytest.mark.parametrize("blinded", [False, True])
@pytest.mark.parametrize(
    ("pulse", "report", "words"),
    [
        (withheld("held"), {}, "WITHHELD: their samples come too late"),
        (PULSE, {"reason": "expired"}, "DROPPED by the stimulator box: they have expired"),
        (PULSE, {"reason": "no_clock"}, "no_clock"),
        (PULSE, {"reason": "expired", "at_output": True}, "Look at its device"),
        (PULSE, None, "unreported"),
    ],
)
def test_a_lasting_fault_is_named_within_a_minute(pulse, report, words, blinded):
    at_s, text = first(night(lambda _: pulse, lambda *_: report, blinded=blinded))
    assert at_s <= 60
    assert words in text


@pytest.mark.parametrize("reason", ["late", "too_late"])
def test_cues_that_are_always_unfit_are_named(reason):
    at_s, text = first(night(lambda _: withheld(reason), every_s=10))
    assert (at_s <= 60, reason in text) == (True, True)


def test_a_fault_that_spares_a_few_pulses_keeps_its_alarm_until_it_is_mended():
    shown = night(lambda n: PULSE if n % 4 == 0 or n > 20 else withheld("held"))
    assert all(shown[at_s] for at_s in np.arange(100, 340, 0.5))
    assert not shown[599]


@pytest.mark.parametrize(
    "reason", ["gate_closed", "emg", "refractory", "night_limit", "outside_window", "no_phase"]
)
def test_wake_and_planned_limits_raise_none(reason):
    assert first(night(lambda _: withheld(reason), every_s=2)) is None


def test_no_events_and_a_rare_mishap_raise_none():
    assert first(night(lambda _: PULSE, every_s=1e9)) is None
    assert first(night(lambda n: PULSE if n % 10 else withheld("held"))) is None
    assert first(night(lambda _: PULSE, lambda n, _: {} if n % 10 else {"reason": "late"})) is None


def test_blinded_alarms_are_the_same_whatever_the_conditions_and_mark_no_pulse():
    def shown_with(shams):
        return night(
            lambda n: replace(PULSE, status="sham") if shams(n) else PULSE,
            lambda n, _: {"reason": "expired"} if 5 < n < 12 or n % 7 == 0 else {},
            blinded=True,
        )

    shown = shown_with(lambda n: False)
    assert shown == shown_with(lambda n: True) == shown_with(lambda n: n % 3)
    changes_s = [at_s for at_s in shown if at_s and shown[at_s] != shown[at_s - 0.5]]
    assert changes_s
    assert all(at_s % 15 == 0 for at_s in changes_s)


def test_a_sham_does_not_clear_the_alarm_of_a_slow_output():
    shown = night(
        lambda n: replace(PULSE, status="sham") if n // 5 % 2 else PULSE,
        lambda _, pulse: (
            {"reason": "expired", "at_output": True} if pulse.status == "active" else {}
        ),
        blinded=True,
    )
    assert all(shown[at_s] for at_s in np.arange(60, 600, 0.5))


@pytest.mark.parametrize(("every_s", "raised"), [(4.5, True), (40, False)])
def test_a_stream_that_keeps_losing_samples_is_named_even_when_disarmed(every_s, raised):
    alarms, texts = Alarms(None), set()
    for now_s in np.arange(0, 200, 0.5).tolist():
        alarms.hear([StateChange(0, 0, "gap")] if now_s % every_s == 0 else [], now_s)
        texts |= set(alarms.review(Facts("running", False, []), now_s))
    assert any("keeps losing samples" in text for text in texts) == raised


@pytest.mark.parametrize(
    ("flag", "flagged_s", "raised_s"),
    [("flat", 60, 30.5), ("flat", 15, None), ("clipped", 60, 50.5), ("artifact", 45, None)],
)
def test_a_bad_channel_is_named_when_it_lasts_but_a_restless_sleeper_is_not(
    flag, flagged_s, raised_s
):
    alarms, shown = Alarms(None), {}
    for now_s in np.arange(0, 200, 0.5).tolist():
        flags = {"Fz": flag} if now_s % 60 < flagged_s else {}
        shown[now_s] = alarms.review(Facts("running", True, ["box"], blocking_flags=flags), now_s)
    assert first(shown) == (raised_s and (raised_s, shown[raised_s][0]))
    assert not raised_s or f"Fz ({flag})" in shown[raised_s][0]


@pytest.mark.parametrize("names", [("pc:sound:1", "pc:sound:2"), ("box", "box"), ("box", "ttl")])
def test_the_loss_of_one_client_of_two_is_seen_whatever_their_names(names):
    deliveries, gone = Deliveries(), {}
    for now_s in np.arange(0, 20, 0.25).tolist():
        alive = {"a": names[0]} | ({"b": names[1]} if now_s < 5 else {})
        alive |= {"c": names[1]} if now_s > 12 else {}
        for instance, name in alive.items():
            deliveries.check_in(CheckIn(op="check_in", client=name, instance=instance), now_s)
        gone[now_s] = deliveries.gone(now_s, armed=True)
    assert (gone[4], len(gone[8]), gone[15]) == ([], 1, [])


def test_a_client_that_is_started_again_at_once_is_not_missed():
    deliveries = Deliveries()
    for now_s in np.arange(0, 20, 0.25).tolist():
        request = CheckIn(op="check_in", client="box", instance="a" if now_s < 5 else "b")
        deliveries.check_in(request, now_s)
        assert deliveries.gone(now_s, armed=True) == []


def test_a_report_that_is_repeated_makes_one_row_with_the_time_of_firing():
    deliveries = Deliveries()
    deliveries.order(replace(PULSE, id="1:1", onset=30), due_s=100, now_s=99.9)
    for now_s in (100.1, 101.1):
        reports = [Report(id="1:1", fired=100.012)]
        deliveries.check_in(CheckIn(op="check_in", client="box", reports=reports), now_s)
    (row,), _ = deliveries.collect(1000)
    assert (row.onset, row.error_s) == pytest.approx((30.012, 0.012))


@pytest.mark.parametrize(
    ("protocol", "lead_s", "raised"),
    [("slow-wave-phase", 0.3, True), ("slow-wave-phase", 0.06, False), ("ngo2013", 0.3, False)],
)
def test_a_lead_that_is_too_long_to_aim_with_is_named(protocol, lead_s, raised):
    alarms = Alarms(load_config(protocol=protocol).protocol)
    shown = alarms.review(Facts("running", True, ["box"], measured_lead_s=lead_s), 0)
    assert ("needs a lead" in " ".join(shown)) == raised
