"""The stager, on simulated sleepers behind simulated amplifiers."""

import numpy as np
import pytest
from scipy import signal

from rtspindle import Engine, Gap, StageChange, detect, load_config, simulate
from rtspindle.messages import NREM_STAGES
from tests.helpers import only

HUMAN = [("wake", 240), ("n2", 300), ("n3", 300), ("n2", 180), ("rem", 300), ("wake", 180)]
MOUSE = [("wake", 240), ("nrem", 300), ("rem", 150), ("wake", 120), ("nrem", 200)]
AMPLIFIERS = {
    "plain": {},
    "30 Hz low-pass": {"low_pass_hz": 30},
    "1 Hz high-pass": {"high_pass_hz": 1},
    "noisy": {"noise_uv": 1.5},
}
SETTLING_S = 45


def sleeper(stages, profile="scalp-eeg", **options):
    duration_s = sum(length_s for _, length_s in stages)
    options = {"channels": 2, "rate_hz": 200, "artifacts_per_hour": 0} | options
    return simulate(profile, duration_s, stages=stages, **options)


def staged(night, profile="scalp-eeg", emg=True, settings=None):
    columns = slice(None if emg else -1)
    samples, labels = night.samples[:, columns], night.labels[columns]
    return detect(samples, profile, rate_hz=night.rate_hz, labels=labels, settings=settings)


def share(table, name, night, stage, after_s=SETTLING_S):
    """Of a planted stage's time, less the start of each bout."""
    bouts = [(at_s + after_s, at_s + for_s) for own, at_s, for_s in night.stages if own == stage]
    times_s = np.concatenate([np.arange(*bout) for bout in bouts]) + 0.5
    return np.mean(table["trial_type"].to_numpy()[table["onset"].searchsorted(times_s) - 1] == name)


@pytest.mark.parametrize("emg", [True, False], ids=["EMG", "no EMG"])
@pytest.mark.parametrize("amplifier", AMPLIFIERS)
def test_a_persons_gate_is_right_behind_any_amplifier(amplifier, emg):
    night = sleeper(HUMAN, **AMPLIFIERS[amplifier])
    states = staged(night, emg=emg).states
    assert min(share(states, "nrem", night, stage) for stage in ("n2", "n3")) > 0.9
    assert max(share(states, "nrem", night, stage) for stage in ("wake", "rem")) < 0.05


@pytest.mark.parametrize("amplifier", ["plain", "30 Hz low-pass", "noisy"])
def test_a_persons_four_stages_are_told_apart(amplifier):
    night = sleeper(HUMAN, **AMPLIFIERS[amplifier])
    stages = staged(night).stages
    for stage in ("wake", "n2", "n3", "rem"):
        assert share(stages, stage, night, stage) > 0.8, stage
    assert share(stages, "n3", night, "n2") < 0.1
    ends_s = (stages["onset"] + stages["duration"]).to_numpy()
    assert stages["onset"].to_numpy() == pytest.approx([0, *ends_s[:-1]], abs=1e-3)
    assert (stages["trial_type"][0], ends_s[-1]) == ("unknown", pytest.approx(1500, abs=0.01))


@pytest.mark.parametrize("emg", [True, False], ids=["EMG", "no EMG"])
@pytest.mark.parametrize("low_pass_hz", [None, 30])
def test_a_mouse_has_wake_nrem_and_rem_and_its_gate_is_shut_in_rem(low_pass_hz, emg):
    night = sleeper(MOUSE, "pinnacle-8202", low_pass_hz=low_pass_hz)
    run = staged(night, "pinnacle-8202", emg)
    assert set(run.stages["trial_type"]) <= {"unknown", "wake", "nrem", "rem"}
    for stage in ("wake", "nrem", "rem"):
        assert share(run.stages, stage, night, stage, 20) > 0.8, stage
        opened = share(run.states, "nrem", night, stage, 20)
        assert opened == pytest.approx(float(stage == "nrem"), abs=0.08), stage


@pytest.mark.parametrize("low_pass_hz", [None, 30])
@pytest.mark.parametrize(
    ("profile", "stage"),
    [("scalp-eeg", each) for each in ("wake", "rem", "n2", "n3")]
    + [("pinnacle-8202", each) for each in ("wake", "rem", "nrem")],
)
def test_a_recording_of_one_state_is_judged_rightly_from_its_first_minute(
    profile, stage, low_pass_hz
):
    shares = []
    for seed in range(5):
        night = sleeper([(stage, 400)], profile, low_pass_hz=low_pass_hz, seed=seed)
        states = staged(night, profile, emg=False).states
        assert ("nrem" in set(states.query("onset < 60")["trial_type"])) == (stage in NREM_STAGES)
        shares.append(share(states, "nrem", night, stage, 60))
    least, most = {"wake": (0, 0.01), "rem": (0, 0.15)}.get(stage, (0.9, 1))
    assert least <= np.mean(shares) <= most


@pytest.mark.parametrize("gain", [0.3, 3])
def test_the_gain_does_not_move_the_gate(gain):
    night = sleeper(HUMAN[:2])
    gates = [
        detect(each * night.samples, rate_hz=200, labels=night.labels).states["onset"].tolist()
        for each in (1, gain)
    ]
    assert gates[1] == pytest.approx(gates[0], abs=1.1)


def test_behind_a_low_pass_that_hides_wake_it_stays_shut_and_says_what_would_help():
    night = sleeper([("wake", 120), ("rem", 120), ("n2", 120)], mains_uv=0)
    samples = signal.sosfilt(signal.butter(4, 13, fs=200, output="sos"), night.samples[:, 0])
    engine = Engine(load_config(), 200, ["Fz"])
    for block in np.split(samples, 360):
        engine.process(block)
        assert engine.state != "nrem"
    assert "Raise the amplifier's low-pass" in engine.obstacle
    assert engine.obstacle in [f"{note} See docs/alarms.md#low-pass" for note in engine.notes]
    assert engine.stage == "unknown"


@pytest.mark.parametrize(
    ("amplifier", "words"),
    [
        ({}, None),
        ({"low_pass_hz": 14}, "low-pass"),
        ({"high_pass_hz": 2}, "high-pass"),
        ({"noise_uv": 12}, "Noise or muscle"),
    ],
)
def test_it_names_what_it_notices_of_the_amplifier(amplifier, words):
    notes = staged(sleeper([("n2", 300)], **amplifier)).info["notes"]
    of_rig = [note for note in notes if "calibrate --hypnogram" in note]
    assert bool(of_rig) == bool(words)
    assert all(words in note for note in of_rig)


def test_eye_movements_keep_the_gate_shut_in_rem_and_a_quiet_eog_changes_nothing():
    night, rng = sleeper([("rem", 900), ("n2", 200)], low_pass_hz=17), np.random.default_rng(0)
    eeg = night.samples[:, :2]
    quiet = 0.5 * eeg.mean(axis=1) + rng.normal(0, 2, len(eeg))
    moving = quiet.copy()
    for at in rng.integers(0, 899 * 200, 200):
        moving[at : at + 100] += rng.normal(0, 150) * np.hanning(100)

    def states(eog):
        run = detect(np.column_stack([eeg, eog]), rate_hz=200, labels=["Fz", "Cz", "EOG"])
        assert "EOG" not in set(run.events["channel"])
        return run.states

    assert states(quiet).equals(staged(night, emg=False).states)
    assert share(states(quiet), "nrem", night, "rem") > 0.05
    assert share(states(moving), "nrem", night, "rem") == 0
    assert share(states(moving), "nrem", night, "n2") > 0.9


def test_after_a_long_gap_the_stage_is_unknown_until_it_is_seen_again():
    night = sleeper([("n3", 200)])
    engine = Engine(load_config(), 200, night.labels)
    engine.process(night.samples[:20000])
    assert engine.stage == "n3"
    engine.command(Gap(60 * 200))
    changes = only(engine.process(night.samples[20000:]), StageChange)
    assert (changes[0].stage, changes[0].onset, changes[-1].stage) == ("unknown", 100, "n3")
    assert changes[1].onset > 163


@pytest.mark.parametrize("setting", [{"open_above": 1.15}, {"hysteresis": 0.15}, {"smooth_s": 8}])
def test_whoever_sets_the_terms_gets_the_gate_that_they_make(night, setting):
    chosen, named = ({"gate": each} for each in (setting, {"method": "terms"}))
    assert load_config(settings=chosen).gate.method == "terms"
    states = staged(night, settings=chosen).states
    assert states.equals(staged(night, settings=named).states)
    assert not states.equals(staged(night).states)
