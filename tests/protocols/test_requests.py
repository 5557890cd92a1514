"""Requests, lists of stimuli, blocks and the other rules: each way to a pulse meets each guard."""

from collections import Counter
from functools import cache
from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.signal import butter, sosfiltfilt

from rtspindle import (
    Arm,
    Change,
    Engine,
    FlagChange,
    Gap,
    Receipt,
    StateChange,
    Stimulate,
    Stimulus,
    UserError,
    load_config,
    simulate,
)
from rtspindle.config.base import merge
from rtspindle.messages import Hold, Lead, Stage
from rtspindle.protocols.playlist import uncued
from tests.helpers import only

RATE_HZ, LENGTH = 100, 100 * 300
LABELS = ["Fz", "Cz", "Pz"]
STIMULI = [{"name": name, "duration_s": 0.4 * at} for at, name in enumerate("abcd", 1)]
BLOCKS = [
    {"name": "up", "extends": "slow-wave-phase", "duration_s": 20, "min_amplitude_uv": 10},
    {"name": "troughs", "extends": "ngo2013", "duration_s": 15, "train": {"interval_s": 1.7}},
    {"extends": "post-spindle", "duration_s": 25, "delay_s": 1},
]
WAYS = [
    {"extends": "on-request"},
    {"extends": "upstate-spindle", "upstate_s": [0.2, 2]},
    {"extends": "spindle", "min_channels": 2, "channels": LABELS},
    {
        "extends": "slow-wave-phase",
        "after_spindle_s": 2,
        "channels": ["sum"],
        "min_amplitude_uv": 5,
    },
    {"blocks": BLOCKS, "conditions": {"shuffle_blocks": True}},
]
PLACES = st.integers(0, LENGTH - 1)
REQUESTS = st.builds(Stimulate, st.sampled_from([None, None, *"abcd"]))
MISHAPS = st.one_of(
    st.builds(Arm, st.booleans()),
    st.builds(Hold, st.booleans(), st.booleans()),
    st.builds(Lead, st.floats(0, 0.2)),
    st.builds(Stage, st.booleans()),
    st.builds(Gap, st.integers(1, 1000)),
    st.builds(Change, st.just("protocol.level.ceiling"), st.floats(0.01, 0.2)),
)
LIMITS = st.fixed_dictionaries(
    {
        "refractory_s": st.floats(0, 4),
        "max_per_minute": st.integers(1, 20),
        "max_per_night": st.integers(1, 60),
        "window_s": st.tuples(st.floats(0, 60), st.floats(200, 400)),
        "conditions": st.fixed_dictionaries(
            {
                "sham_share": st.floats(0, 0.5),
                "random_share": st.floats(0, 0.3),
                "uncued_share": st.sampled_from([0, 0.25]),
            }
        ),
        "level": st.just({"start_db": 30, "step_db": 3, "threshold": 0.002, "ceiling": 0.2}),
        "masking": st.just({"level": 0.03}),
    }
)


@cache
def samples():
    night = simulate(
        duration_s=300, stages=[("nrem", 300)], rate_hz=RATE_HZ, strength=9, mains_uv=0
    )
    return night.samples[:, :3]


def configured(*layers, **settings):
    own = {"channels": ["Cz"], "stimuli": STIMULI}
    weights = {"sum": {"Cz": 1, "Fz": -0.25, "Pz": -0.25}}
    base = {"gate.mode": "hypnogram", "spindle.sensitivity": 1, "montage.weights": weights}
    return load_config(settings=base | {"protocol": merge(own, *layers)} | settings)


def run(config, commands=(), faults=(), block=LENGTH):
    signal, engine = samples().copy(), Engine(config, RATE_HZ, LABELS)
    for place, column in faults:
        signal[place, column] = np.nan
    messages = engine.command(Arm()) + engine.command(Stage(True))
    for start, stop in pairwise(sorted({*range(0, LENGTH, block), *dict(commands), LENGTH})):
        for command in (command for place, command in commands if place == start):
            messages += engine.command(command)
        messages += engine.process(signal[start:stop])
    return messages + engine.finish()


def given_out(messages):
    return [row for row in only(messages, Stimulus) if row.status != "withheld"]


def every(seconds, name=None):
    return [(at, Stimulate(name)) for at in range(30 * RATE_HZ, LENGTH, round(seconds * RATE_HZ))]


@settings(max_examples=40)
@given(
    st.sampled_from(WAYS),
    LIMITS,
    st.lists(st.tuples(PLACES, REQUESTS), max_size=30),
    st.lists(st.tuples(PLACES, MISHAPS, st.integers(-3, 3)), max_size=8),
    st.lists(st.tuples(PLACES, st.integers(0, 2)), max_size=8),
    st.integers(50, 3000),
)
def test_every_way_to_a_pulse_keeps_every_rule(way, limits, requests, mishaps, faults, block):
    config = configured(way, limits)
    commands = [*requests, *every(11), *((place, mishap) for place, mishap, _ in mishaps)]
    commands += [(min(max(at + near, 0), LENGTH - 1), Stimulate()) for at, _, near in mishaps]
    messages = run(config, commands, faults)
    assert run(config, commands, faults, block) == messages

    armed, held, state, flagged, gap_s, ceiling = False, False, "warmup", set(), -np.inf, 0.2
    for message in messages:
        if isinstance(message, Receipt):
            kind = message.trial_type
            armed = {"arm": True, "disarm": False}.get(kind, armed)
            held = {"hold": True, "release": False}.get(kind, held)
            ceiling = float(message.value.partition("=")[2]) if kind == "change" else ceiling
        elif isinstance(message, StateChange):
            gap_s, state = message.onset if state == "gap" else gap_s, message.state
        elif isinstance(message, FlagChange):
            (flagged.discard if message.flag == "ok" else flagged.add)(message.channel)
        elif isinstance(message, Stimulus) and message.status != "withheld":
            assert (armed, held, state) == (True, False, "nrem")
            assert not flagged & set([message.channel] if message.channel else LABELS)
            assert message.decided >= gap_s + config.protocol.after_gap_s
            most = ceiling - min(0.03, ceiling / 2) if message.status == "active" else 0
            assert message.level <= most + 1e-12

    rows, (from_s, until_s) = given_out(messages), limits["window_s"]
    durations_s = {each["name"]: each["duration_s"] for each in STIMULI}
    assert all(row.duration == durations_s[row.stimulus] for row in rows)
    assert not {row.stimulus for row in rows} & set(uncued(config))
    assert all(from_s <= row.onset <= until_s - row.duration + 1e-9 for row in rows)
    firsts_s = []
    for earlier, later in pairwise([None, *rows]):
        is_new = not earlier or later.id.split(":")[0] != earlier.id.split(":")[0]
        firsts_s += [later.onset] * is_new
        if earlier:
            assert later.onset >= earlier.onset + earlier.duration + is_new * limits["refractory_s"]
    assert len(firsts_s) <= limits["max_per_night"]
    assert all(
        b - a > 60 for a, b in zip(firsts_s, firsts_s[limits["max_per_minute"] :], strict=False)
    )


@pytest.mark.parametrize("way", WAYS[1:], ids=range(1, len(WAYS)))
def test_each_of_those_ways_does_bring_pulses(way):
    rows = given_out(run(configured(way)))
    names = ["up", "troughs", "post-spindle"] if "blocks" in way else [way["extends"]]
    assert {row.trial_type for row in rows} == set(names)


@given(st.integers(0, 2**32), st.floats(0, 0.6))
@settings(max_examples=8)
def test_requests_are_drawn_as_sham_and_stimuli_stay_balanced_in_each(seed, share):
    config = configured(WAYS[0], {"conditions": {"sham_share": share}}, seed=seed)
    rows = given_out(run(config, every(1.3)))
    assert {row.cue_id for row in rows} == {"request"}
    assert len(only(rows, Stimulus, status="sham")) == pytest.approx(share * len(rows), abs=8)
    for status in ("active", "sham"):
        names = [row.stimulus for row in rows if row.status == status]
        assert all(len(set(names[at : at + 4])) == 4 for at in range(0, len(names) - 3, 4))
        assert all(first != second for first, second in pairwise(names))


def test_the_order_follows_the_seed_and_the_uncued_share_the_subject():
    def played(**more):
        config = configured(WAYS[0], {"conditions": {"uncued_share": 0.25}}, **more)
        return [row.stimulus for row in given_out(run(config, every(5)))], *uncued(config)

    (first, left_out), (second, same) = (played(subject="S1", seed=seed) for seed in (1, 2))
    assert (left_out == same, first != second) == (True, True)
    assert set(first) == set("abcd") - {left_out}
    lists = {"stimuli": [*STIMULI, {"name": "control", "always_cued": True}]}
    halves = lists | {"conditions": {"uncued_share": 0.5}}
    drawn = [uncued(configured(WAYS[0], halves, subject=f"S{n}")) for n in range(60)]
    counts = Counter(name for names in drawn for name in names)
    assert ({len(names) for names in drawn}, set(counts)) == ({2}, set("abcd"))
    assert min(counts.values()) > 15


def test_a_request_leaves_at_the_next_sample_or_says_at_once_why_not():
    config = configured(
        WAYS[0], {"conditions": {"uncued_share": 0.25}}, **{"hardware.lead_s": 0.05}
    )
    (left_out,), at = uncued(config), 60 * RATE_HZ
    cued = next(name for name in "abcd" if name != left_out)
    commands = [(at, Stimulate(left_out)), (at, Stimulate(cued)), (at + 10, Stimulate())]
    rows = only(run(config, commands), Stimulus)
    assert [(row.reason, row.stimulus) for row in rows] == [
        ("uncued", left_out),
        (None, cued),
        ("blanking", None),
    ]
    assert (rows[1].sample, rows[1].onset) == (at, pytest.approx(60.05))
    with pytest.raises(UserError, match='no stimulus "e"'):
        run(config, [(at, Stimulate("e"))])
    with pytest.raises(UserError, match="no protocol"):
        Engine(load_config(), RATE_HZ, LABELS).command(Stimulate())


def test_a_level_in_db_is_over_the_threshold_and_rises_to_what_the_noise_leaves():
    level = {"start_db": 20, "step_db": 6.0206, "threshold": 0.001, "ceiling": 0.06}
    config = configured(WAYS[0], {"level": level, "masking": {"level_db": 20}})
    levels = [row.level for row in given_out(run(config, every(5)))]
    assert levels[:5] == pytest.approx([0.01, 0.02, 0.04, 0.05, 0.05], rel=1e-4)
    with pytest.raises(UserError, match="more than the ceiling allows"):
        run(config, [(0, Change("protocol.level.start_db", 80))])


def test_no_cue_falls_in_a_spindle_or_its_refractory_time():
    messages = run(configured(WAYS[0], {"after_spindle_s": 3}), every(0.7))
    spindles = only(messages, trial_type="spindle", channel="Cz", status="confirmed")
    assert only(messages, Stimulus, reason="after_spindle")
    for row in given_out(messages):
        known = (each for each in spindles if (each.trigger or each.decided) < row.decided)
        assert all(row.onset >= each.onset + each.duration + 3 for each in known)


def test_an_upstate_spindle_follows_a_trough_on_its_own_channel():
    messages = run(configured({"extends": "upstate-spindle"}))
    waves = only(messages, trial_type="downstate", channel="Cz", status="confirmed")
    rows = given_out(messages)
    assert rows
    assert all(any(0.25 < row.onset - wave.peak < 1.05 for wave in waves) for row in rows)
    assert only(messages, Stimulus, reason="no_upstate")


def test_an_event_must_be_on_enough_channels():
    messages = run(configured({"extends": "spindle", "channels": LABELS, "min_channels": 3}))
    triggers = only(messages, trial_type="spindle", status="trigger")
    assert given_out(messages)
    for row in given_out(messages):
        assert {t.channel for t in triggers if 0 <= row.onset - t.decided < 2} - {"sum"} == set(
            LABELS
        )


def test_blocks_take_turns_and_each_aims_at_its_own_phase():
    blocks = [
        {"name": name, "duration_s": 30, "phase_deg": deg}
        for name, deg in (("up", 0), ("down", 180))
    ]
    rows = given_out(
        run(configured({"extends": "slow-wave-phase", "blocks": blocks, "min_amplitude_uv": 10}))
    )
    assert all(row.trial_type == ("up" if row.onset % 60 < 30 else "down") for row in rows)
    slow = sosfiltfilt(butter(2, (0.5, 4), "bandpass", fs=RATE_HZ, output="sos"), samples()[:, 1])
    for name, sign in (("up", 1), ("down", -1)):
        landed = [
            sign * slow[round(row.onset * RATE_HZ)] > 0 for row in rows if row.trial_type == name
        ]
        assert len(landed) >= 5
        assert np.mean(landed) > 0.85


def test_a_run_that_is_blinded_to_its_uncued_stimuli_takes_no_names():
    config = configured(WAYS[0], {"blinded": True, "conditions": {"uncued_share": 0.5}})
    for name in "abcd":
        with pytest.raises(UserError, match="Ask without a name"):
            Engine(config, RATE_HZ, LABELS).command(Stimulate(name))
