"""Only brain channels vote in the gate, or give events."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from rtspindle import Engine, detect, load_config, read_run, simulate, verify
from rtspindle.messages import Event, FlagChange, Gap, StateChange
from rtspindle.sources.channels import ChannelInfo
from rtspindle.sources.types import with_declared_types
from tests.helpers import only, write_edf

RATE_HZ = 250
SECONDS = 150
COUNT = np.arange(SECONDS * RATE_HZ)
RANDOM = np.random.default_rng(0)
FOREIGN = {
    "a counter": COUNT,
    "a counter that wraps": COUNT % 256,
    "a counter of blocks": COUNT // 10 % 100,
    "a clock in float32": 1e5 + COUNT / RATE_HZ,
    "an accelerometer": np.round(RANDOM.normal(990, 3, len(COUNT))),
    "a leg": RANDOM.normal(0, 8, len(COUNT)),
}


@pytest.fixture(scope="module")
def sleep(night):
    return night.samples[50 * RATE_HZ :, :2][: len(COUNT)]


def engine_on(channels, /, **montage):
    """`channels` are (type, unit) by label."""
    config = load_config("scalp-eeg", settings={"montage": montage})
    infos = {
        name: ChannelInfo(name, unit, RATE_HZ, type=kind) for name, (kind, unit) in channels.items()
    }
    return Engine(with_declared_types(config, infos), RATE_HZ, list(channels))


def undeclared(count, **montage):
    return engine_on({f"Ch{n + 1}": ("", "") for n in range(count)}, **montage)


def seconds_open(messages):
    changes = only(messages, StateChange)
    ends = [*(each.onset for each in changes[1:]), SECONDS]
    return sum(end - c.onset for c, end in zip(changes, ends, strict=True) if c.state == "nrem")


@pytest.mark.parametrize(
    ("label", "kind", "unit"),
    [
        ("X", "ACC", ""),
        ("X", "ECG", "microvolts"),
        ("X", "EEG", "milliG"),
        ("X", "", "degC"),
        ("Counter", "EEG", "microvolts"),
        ("R Leg", "EMG", "microvolts"),
    ],
)
def test_a_type_a_unit_or_a_label_leaves_a_channel_out_and_the_user_can_overrule(label, kind, unit):
    channels = {"Cz": ("EEG", "microvolts"), label: (kind, unit)}
    engine = engine_on(channels)
    assert (engine.channels, engine.emg_channels) == (("Cz",), ())
    assert any(note.startswith("Not taken") and label in note for note in engine.notes)
    assert engine_on(channels, types={label: "eeg"}).channels == ("Cz", label)
    assert engine_on(channels, channels=[label]).channels == (label,)


def test_a_declared_muscle_goes_to_the_gate():
    engine = engine_on({"A": ("EEG", "uV"), "B": ("EMG", "uV")})
    assert (engine.channels, engine.emg_channels) == (("A",), ("B",))


def test_types_that_would_leave_no_brain_are_not_believed():
    assert engine_on({"A": ("misc", "uV"), "B": ("analog", "uV")}).channels == ("A", "B")


def test_a_mistyped_label_is_named():
    engine = engine_on({"Cz": ("EEG", "uV")}, types={"Czz": "eeg"})
    assert any("montage.types" in note and "Czz" in note for note in engine.notes)


@pytest.mark.parametrize("reference", [[], "average"])
@pytest.mark.parametrize("what", FOREIGN)
def test_what_only_its_signal_shows_to_be_foreign_changes_nothing(sleep, what, reference):
    alone = undeclared(2, reference=reference).process(sleep)
    engine = undeclared(5, reference=reference)
    beside = engine.process(np.column_stack([sleep, *[FOREIGN[what]] * 3]))
    assert {event.channel for event in only(beside)} <= {"Ch1", "Ch2"}
    assert len(only(beside)) == pytest.approx(len(only(alone)), rel=0.1)
    assert seconds_open(beside) == pytest.approx(seconds_open(alone), abs=3)
    assert reference or seconds_open(alone) > 60
    assert only(beside, FlagChange, channel="Ch5")[-1].flag == "not_eeg"
    assert sum("does not look like EEG" in note for note in engine.notes) == 3


def test_a_channel_that_is_plugged_in_late_comes_back(sleep):
    samples = sleep.copy()
    samples[: 20 * RATE_HZ, 1] = FOREIGN["a leg"][: 20 * RATE_HZ]
    messages = undeclared(2).process(samples)
    left_out, back = only(messages, FlagChange, channel="Ch2")[:2]
    assert (left_out.flag, back.flag) == ("not_eeg", "ok")
    assert back.onset < 35
    assert only(messages, Event, channel="Ch2")


def test_a_dead_channel_is_called_flat(sleep):
    samples = np.column_stack([sleep, np.where(COUNT < 2500, FOREIGN["a leg"], 0)])
    assert only(undeclared(3).process(samples), FlagChange, channel="Ch3")[-1].flag == "flat"


@pytest.mark.parametrize("profile", ["scalp-eeg", "pinnacle-8202"])
def test_no_stage_of_sleep_or_wake_is_taken_for_foreign(profile):
    stages = [("wake", 120), ("nrem", 120), ("rem", 120)]
    night = simulate(profile, 360, rate_hz=RATE_HZ, seed=3, stages=stages)
    brain = night.samples[:, ["EMG" not in label for label in night.labels]]
    for start in range(0, len(brain), 30 * RATE_HZ):
        messages = undeclared(brain.shape[1]).process(brain[start : start + 30 * RATE_HZ])
        assert not only(messages, FlagChange, flag="not_eeg")


@settings(max_examples=15)
@given(cuts=st.lists(st.integers(0, 4000), max_size=12))
def test_the_verdicts_do_not_depend_on_how_blocks_are_cut(sleep, cuts):
    samples = np.column_stack([sleep, FOREIGN["a leg"]])[:4000].copy()
    samples[1500:, 2] = sleep[-2500:, 0]

    def heard(cuts):
        engine = undeclared(3)
        messages = engine.process(samples[:300]) + engine.command(Gap(77))
        return messages + [m for block in np.split(samples, cuts) for m in engine.process(block)]

    assert heard(sorted(cuts)) == heard([])


def test_a_file_says_what_was_left_out(sleep, tmp_path):
    columns = {"A": sleep[:, 0], "B": COUNT % 256, "ECG": sleep[:, 1]}
    run = detect(write_edf(tmp_path / "a.edf", columns, RATE_HZ, unit=""), "scalp-eeg")
    assert "Not taken for brain, by montage.ignore: ECG." in run.info["notes"]
    assert set(run.events["channel"]) == {"A"}
    assert any(note.startswith("B does not look like EEG") for note in run.info["notes"])


def test_a_live_run_says_so_too_and_comes_out_the_same_offline(
    serve, amplifier, name, sleep, tmp_path
):
    def describe(desc):
        channels = desc.append_child("channels")
        for label, kind, unit in (("Cz", "EEG", "uV"), ("Tilt", "ACC", "mg"), ("X", "", "")):
            channel = channels.append_child("channel")
            for key, value in (("label", label), ("type", kind), ("unit", unit)):
                channel.append_child_value(key, value)

    running = serve(duration_s=SECONDS)
    amplifier = amplifier(name, [""] * 3, describe=describe)
    amplifier.send(np.column_stack([sleep[:, 0], FOREIGN["an accelerometer"], COUNT % 256]))
    running.finish()
    run = read_run(tmp_path / "run")
    assert set(run.events["channel"]) == {"Cz"}
    assert "Not taken for brain, by type or unit (montage.types): Tilt." in run.info["notes"]
    assert any(note.startswith("X does not look like EEG") for note in run.info["notes"])
    assert verify(tmp_path / "run")
