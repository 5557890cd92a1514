from dataclasses import replace

import numpy as np
import pytest
from scipy import signal

from bench import phase, recordings, sleepers, triggers
from rtspindle import UserError, detect, simulate
from rtspindle.config.protocol import Conditions
from rtspindle.protocols.conditions import draw
from tests.helpers import burst, noise, trough


def stimuli(samples, protocol, settings=None, **own):
    return detect(
        samples, rate_hz=200, protocol=protocol, settings={"protocol": own, **(settings or {})}
    ).stimuli


def spindly(onsets_s, seconds):
    """Spindles that stand far above a threshold which the background never reaches."""
    samples = noise(seconds)
    for onset_s in onsets_s:
        burst(samples, 200, onset_s, uv=60)
    return samples


SURE = {"spindle.sensitivity": -4, "spindle.trigger.confirm": 7, "gate.mode": "open"}


def test_on_scored_recordings_slow_waves_are_hit_on_their_peak(data):
    nights = [*recordings.dreams(data / "dreams"), recordings.dynamo(data / "dynamo")]
    total = phase.pooled(phase.slow_waves(night, {}) for night in nights)
    assert abs(total.mean_deg) <= 6
    assert total.sd_deg <= 27
    assert 60 * len(total.truth) / sum(night.nrem.sum() for night in nights) >= 2.7
    assert np.median(np.abs(total.truth)) >= 45
    assert len(total.truth) / total.stimuli >= 0.97


@pytest.mark.parametrize("target_deg", [-90, 45, 180])
def test_any_phase_can_be_the_target(data, target_deg):
    result = phase.slow_waves(
        recordings.dynamo(data / "dynamo"), {"protocol.phase_deg": target_deg}
    )
    assert abs((result.mean_deg - target_deg + 180) % 360 - 180) < 12
    assert result.stimuli > 50


def test_a_spindles_own_phase_can_be_hit():
    result = phase.simulated_spindles({"protocol.phase_deg": 90})
    assert result.mean_deg == pytest.approx(90, abs=10)
    assert result.sd_deg <= 30
    assert result.stimuli > 30


@pytest.mark.parametrize(
    "protocol", ["slow-wave-phase", "ngo2013", "spindle", "theta-burst", "post-spindle"]
)
def test_each_decision_leaves_time_for_amplifier_transport_and_output(night, protocol):
    delays = {"hardware.delay_s": 0.05, "hardware.lead_s": 0.03, "protocol.output_delay_s": 0.02}
    run = detect(
        night.samples[:, 1],
        rate_hz=250,
        protocol=protocol,
        settings=delays | {"protocol.min_amplitude_uv": 20, "protocol.confidence": 1}
        if protocol == "slow-wave-phase"
        else delays,
    )
    ahead_s = run.stimuli.query("status == 'active'").eval("onset - decided")
    assert len(ahead_s) > 2
    assert ahead_s.between(0.1 - 1e-5, 0.1 + 1 / 250).all()


@pytest.mark.parametrize(
    ("calibration", "delay_s"), [({}, 0.5), ({"Ch1": {"trough_to_peak_s": 0.42}}, 0.42)]
)
def test_ngo_clicks_twice_after_a_trough_that_is_the_deepest_of_late(calibration, delay_s):
    samples = noise(70) / 4
    for at_s, uv in ((40, 60), (50, 200), (54.8, 130), (62, 130)):
        trough(samples, 200, at_s, uv=uv)
    onsets_s = stimuli(
        samples, "ngo2013", {"calibration.channels": calibration, "gate.mode": "open"}
    )["onset"]
    expected_s = [at_s + delay_s + later_s for at_s in (50, 62) for later_s in (0, 1.075)]
    assert onsets_s.tolist() == pytest.approx(expected_s, abs=0.04)


def test_a_post_spindle_cue_is_called_off_if_another_spindle_starts_first():
    rows = stimuli(spindly([40, 50, 52.6], 60), "post-spindle", SURE)
    assert rows["reason"].fillna("active").tolist() == ["active", "next_spindle", "active"]
    assert rows["onset"].tolist() == pytest.approx([43.5, 53.5, 56.1], abs=0.3)


def test_a_rodent_gets_trains_at_troughs_but_not_after_high_emg():
    night = simulate("pinnacle-8202", 900, stages=[("nrem", 900)], channels=1, artifacts_per_hour=0)
    for at in range(300_000, 900_000, 60_000):
        night.samples[at : at + 500, 1] *= 1.7
    run = detect(
        night.samples, "pinnacle-8202", rate_hz=1000, labels=night.labels, protocol="rodent-trough"
    )
    firsts = run.stimuli.query("status == 'active' and pulse == 1")["onset"].to_numpy()
    band = signal.butter(2, (0.5, 4), "bandpass", fs=1000, output="sos")
    truth = -signal.hilbert(signal.sosfiltfilt(band, night.samples[:, 0]))
    assert len(firsts) > 15
    assert abs(np.angle(truth[np.rint(1000 * firsts).astype(int)].mean(), deg=True)) < 20
    after_emg = run.stimuli.query("onset > 300 and 0.7 < onset % 60 < 10")
    assert set(after_emg["reason"]) <= {"emg", "gate_closed"}
    assert "emg" in set(run.stimuli["reason"])


def test_a_stimulus_artifact_cannot_cue_the_next_stimulus():
    samples = spindly([40, 41.3], 50)  # the second stands for the first stimulus's artifact
    rows = stimuli(samples, "spindle", SURE, delay_s=1, refractory_s=0, blank_s=0.5)
    assert rows["reason"].fillna("active").tolist() == ["active", "blanking"]


def test_the_volume_ramps_to_its_ceiling_and_off_blocks_are_sham():
    rows = stimuli(
        spindly(range(30, 90, 5), 95),
        "spindle",
        SURE,
        window_s=[33, 83],
        level={"start": 0.1, "step": 0.1, "ceiling": 0.35},
        conditions={"blocks_s": [20, 10]},
    )
    assert rows["level"].tolist() == [0, 0.1, 0.2, 0.3, 0.35, 0, 0, 0.35, 0.35, 0.35, 0.35, 0]
    assert rows["status"].tolist().count("sham") == 2
    assert rows["reason"].tolist().count("outside_window") == 2


def test_sham_trains_do_not_raise_the_volume_and_the_first_block_follows_from_the_seed():
    def levels(first, seed=0):
        return stimuli(
            spindly(range(30, 50, 5), 55),
            "spindle",
            SURE | {"seed": seed},
            window_s=[28, 48],
            level={"start": 0.1, "step": 0.1},
            conditions={"blocks_s": [10, 10], "first_block": first},
        )["level"].tolist()

    assert (levels("on"), levels("off")) == ([0.1, 0.2, 0, 0], [0, 0, 0.1, 0.2])
    assert {levels("random", seed)[0] for seed in range(6)} == {0, 0.1}


def test_conditions_are_balanced_and_follow_from_the_seed():
    wanted = Conditions(sham_share=0.25, random_share=0.25)
    first, again, other = (
        [draw(wanted, seed, number) for number in range(40)] for seed in (1, 1, 2)
    )
    assert first == again != other
    assert (
        sorted(each.condition for each in first[:20])
        == ["random_delay"] * 5 + ["sham"] * 5 + ["target"] * 10
    )
    assert all(0.5 <= each.delay_s <= 1 for each in first if each.condition == "random_delay")


def test_with_several_channels_the_protocol_must_name_its_own(night):
    with pytest.raises(UserError, match=r"protocol\.channels=Fz"):
        detect(night.samples, rate_hz=250, labels=night.labels, protocol="spindle")
    run = detect(
        night.samples,
        rate_hz=250,
        labels=night.labels,
        protocol="spindle",
        settings={"protocol.channels": "cz"},
    )
    assert set(run.stimuli["channel"]) == {"Cz"}
    assert set(run.stimuli["cue_id"]) <= set(run.events["id"])


@pytest.mark.parametrize("gain", [1, 0.3])
def test_a_recorded_mouse_is_hit_on_its_large_troughs_whatever_the_gain(data, gain):
    mouse = sleepers.rodents(data)[0]
    landing = triggers.troughs(replace(mouse, eeg_uv=gain * mouse.eeg_uv))
    assert (abs(landing.mean_deg) < 8, landing.sd_deg < 23) == (True, True)
    assert (landing.per_minute > 5, landing.amplitude_centile > 0.75) == (True, True)
