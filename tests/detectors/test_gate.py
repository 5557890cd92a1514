import mne
import numpy as np
import pytest
from scipy.io import loadmat

from bench import recordings
from rtspindle import Hypnogram, StateChange, detect, simulate
from tests.helpers import messages_of, only


def share_open(run):
    return run.info["summary"]["state_s"].get("nrem", 0) / run.info["summary"]["duration_s"]


def changes(night, samples=None, settings=None):
    return [(m.state, m.onset) for m in only(messages_of(night, samples, settings), StateChange)]


def test_it_opens_once_sleep_is_stable_and_closes_in_rem(night):
    (_, _), (opened, opened_s), (closed, closed_s) = changes(night)
    assert (opened, closed) == ("nrem", "not_nrem")
    assert 48 < opened_s < 65
    assert 260 < closed_s < 290


@pytest.mark.parametrize(
    ("columns", "uv"), [(slice(0, 3), 30), (slice(3, 4), 20)], ids=["eeg", "emg"]
)
def test_an_arousal_closes_it_within_a_second_and_it_reopens_only_after_calm(night, columns, uv):
    samples = night.samples.copy()
    stirred = samples[150 * 250 : 153 * 250, columns]
    stirred += uv * np.random.default_rng(0).standard_normal(stirred.shape)
    (closed, closed_s), (opened, opened_s) = changes(night, samples)[2:4]
    assert (closed, opened) == ("not_nrem", "nrem")
    assert 150 < closed_s < 151
    assert 159 <= opened_s < 170


def test_raised_muscle_tone_holds_it_shut_though_the_eeg_looks_asleep(night):
    samples = night.samples.copy()
    samples[150 * 250 :, 3] *= 5
    assert [state for state, onset in changes(night, samples) if 140 < onset < 260] == ["not_nrem"]


def test_a_movement_on_every_channel_is_an_artifact(night):
    samples = night.samples.copy()
    samples[150 * 250 : 151 * 250] += (
        2000 * np.hanning(250)[:, None] * np.sin(np.arange(250) / 9)[:, None]
    )
    assert ("artifact", pytest.approx(150.3, abs=0.3)) in changes(night, samples)


def test_events_are_still_reported_while_it_is_closed(night):
    events = only(messages_of(night, settings={"gate.open_above": 9}), status="confirmed")
    assert len(events) > 50
    assert {event.state for event in events} == {"not_nrem"}


def test_a_hypnogram_stands_in_for_it_and_unscored_time_is_not_nrem(night, tmp_path):
    (path := tmp_path / "stages.txt").write_text("W\nN2\nN3\nN1\nN2\n")
    run = detect(
        night.samples, rate_hz=250, labels=night.labels, hypnogram=Hypnogram(path, 20, offset_s=10)
    )
    assert run.states.round(1).values.tolist() == [
        [0, 20, "warmup"],
        [20, 10, "not_nrem"],
        [30, 40, "nrem"],
        [70, 20, "not_nrem"],
        [90, 20, "nrem"],
        [110, 190, "not_nrem"],
    ]


@pytest.mark.parametrize("profile", ["scalp-eeg", "pinnacle-8202"])
def test_an_hour_awake_first_leaves_the_nights_thresholds_as_they_are(profile):
    night = simulate(profile, 4200, stages=[("wake", 3600), ("nrem", 600)], channels=1, rate_hz=200)

    def thresholds(samples):
        run = detect(samples, profile, rate_hz=200, labels=night.labels)
        return run.info["summary"]["channels"][night.labels[0]]["thresholds_uv"]

    assert thresholds(night.samples) == pytest.approx(
        thresholds(night.samples[3600 * 200 :]), rel=0.02
    )


def test_on_scored_recordings_it_meets_the_targets(data):
    nights = [*recordings.dreams(data / "dreams"), recordings.dynamo(data / "dynamo")]
    (opened, nrem), (closed, other) = sum(recordings.score_gate(night, {}) for night in nights)
    assert opened / nrem >= 0.88
    assert closed / other >= 0.90


@pytest.mark.parametrize("columns", [[0], [1], [0, 1]])
def test_it_stays_shut_on_a_resting_person(data, columns):
    raw = mne.io.read_raw_fif(data / "wake/data_resting_EO_200Hz_raw.fif", verbose="error")
    assert share_open(detect(1e6 * raw.get_data()[columns].T, rate_hz=200)) < 0.05


@pytest.mark.parametrize("labels", [["EEG"], ["EEG", "EMG"]])
def test_it_stays_shut_on_a_waking_mouse(data, labels):
    mouse = loadmat(data / "wake/10mins_example_mat.mat", simplify_cells=True)["data"]
    samples = 1e3 * np.column_stack([mouse["EEG_P"], mouse["EMG_DIFF"]])[:, : len(labels)]
    run = detect(samples, "pinnacle-8202", rate_hz=305, labels=labels)
    assert share_open(run) < 0.05
    assert run.info["summary"]["state_s"]["not_nrem"] > 500
