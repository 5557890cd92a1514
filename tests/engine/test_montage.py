import numpy as np
import pytest

from rtspindle import UserError, detect, report
from rtspindle.config.signal import Montage
from rtspindle.engine.montage import resolve_montage

LABELS = ["EEG C3-A2", "EEG Cz", "M1", "M2", "EOG left", "EMG chin", "ECG", "TRIGGER"]


def names(labels=LABELS, **settings):
    return [
        channel.name for channel in resolve_montage(Montage(**settings), labels, "night.edf").brain
    ]


def test_by_default_only_brain_channels_are_detected_on():
    assert names() == ["EEG C3-A2", "EEG Cz", "M1", "M2"]
    assert names(reference=["m1", "m2"]) == ["EEG C3-A2", "EEG Cz"]


def test_picks_match_across_case_and_prefixes_and_may_be_pairs():
    assert names(channels=["cz", "C3-A2", "Cz-M1", "ECG"]) == [
        "EEG Cz",
        "EEG C3-A2",
        "Cz-M1",
        "ECG",
    ]


def test_contacts_are_paired_along_their_shafts():
    labels = [
        "EEG A1-Ref",
        "EEG A2-Ref",
        "POL A3",
        "POL A5",
        "A'1",
        "A'2",
        "LA09",
        "LA10",
        "DC01",
        "DC02",
        "POL $A1",
    ]
    assert names(labels, bipolar="shafts") == ["A1-A2", "A2-A3", "A'1-A'2", "LA09-LA10"]


def test_an_unknown_or_ambiguous_channel_is_named_with_the_choices():
    with pytest.raises(
        UserError, match=r'night\.edf has no channel "C3"\. Did you mean "EEG C3-A2"\?'
    ):
        names(channels=["C3"])
    with pytest.raises(UserError, match="could be any of EEG A1, POL A1"):
        names(["EEG A1", "POL A1"], channels=["A1"])


@pytest.mark.parametrize(
    ("montage", "weights"),
    [
        ({"channels": ["Fz-Pz"]}, [1, 0, -1]),
        ({"bipolar": [["Cz", "Fz"]]}, [-1, 1, 0]),
        ({"channels": ["Fz"], "reference": ["Cz", "Pz"]}, [1, -0.5, -0.5]),
        ({"channels": ["Fz"], "reference": "average"}, [2 / 3, -1 / 3, -1 / 3]),
    ],
)
def test_a_derived_channel_gives_the_events_of_its_arithmetic(night, montage, weights):
    brain = night.samples[:, :3]
    derived = detect(
        brain, rate_hz=250, labels=night.labels[:3], settings={"montage": montage}
    ).events
    by_hand = detect(brain @ np.array(weights), rate_hz=250).events
    assert len(derived) > 10
    np.testing.assert_allclose(
        derived[["onset", "amplitude_uv"]], by_hand[["onset", "amplitude_uv"]], atol=2e-3
    )


def test_what_is_not_taken_for_brain_is_named():
    labels = ["LOC1", "Temp2", "LOC", "E1-M2", "Submental", "EKG", "Snore"]
    montage = resolve_montage(Montage(), labels, "night.edf")
    assert [channel.name for channel in montage.brain] == ["LOC1", "Temp2"]
    assert [channel.name for channel in montage.eog] == ["LOC", "E1-M2"]
    assert montage.notes == ("Not taken for brain, by montage.ignore: EKG, Snore.",)


def test_surface_and_depth_can_be_paired_two_by_two():
    assert names(["S1", "D1", "S2", "D2"], bipolar="consecutive") == ["S1-D1", "S2-D2"]


def test_one_wild_channel_does_not_spoil_an_average_reference(night):
    samples = night.samples.copy()
    samples[:, 0] += 5000 * np.random.default_rng(0).standard_normal(len(samples))
    run = detect(
        samples, rate_hz=250, labels=night.labels, settings={"montage.reference": "average"}
    )
    assert set(run.flags.query("onset > 1")["channel"]) <= {"Fz"}
    assert set(run.events["channel"]) == {"Cz", "Pz"}


def test_a_weighted_channel_is_its_sum_and_has_the_faults_of_its_terms(night, tmp_path):
    weights, samples = {"Cz": 1, "Fz": -0.5, "Pz": -0.25}, night.samples.copy()
    settings = {"gate.mode": "open", "montage.weights": {"lap": weights}}
    summed = samples[:, :3].astype(float) @ [weights[label] for label in night.labels[:3]]
    direct = detect(summed, rate_hz=250, settings={"gate.mode": "open"}).events
    run = detect(samples, rate_hz=250, labels=night.labels, settings=settings, channels=["lap"])
    assert len(direct) > 30
    np.testing.assert_allclose(run.events["onset"], direct["onset"], atol=0.02)

    samples[30_000, 2] = np.nan
    np.save(source := tmp_path / "night.npy", samples)
    settings |= {"hardware.labels": night.labels}
    run = detect(source, rate_hz=250, settings=settings, out=tmp_path / "run")
    assert set(run.flags["channel"]) == {"Pz", "lap"}
    assert "weighted Cz by 1" in report(tmp_path / "run").read_text(encoding="utf-8")
