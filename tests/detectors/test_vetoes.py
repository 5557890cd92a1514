"""Each veto alone rejects a planted impostor, and spares a true event."""

import numpy as np
import pytest

from rtspindle import Engine, detect, load_config, simulate
from tests.helpers import burst, noise, trough

RATE_HZ, TRUE_S, IMPOSTOR_S = 500, 100, 110
NO_VETOES = {
    "control_bands": [],
    "spike": None,
    "peak_count": None,
    "antiphase": False,
    "quarter_peaks": False,
    "qualify": False,
}


def span(samples, onset_s, duration_s):
    return samples[round(onset_s * RATE_HZ) : round((onset_s + duration_s) * RATE_HZ)]


def with_beta(samples):
    burst(samples, RATE_HZ, IMPOSTOR_S, uv=30)
    burst(samples, RATE_HZ, IMPOSTOR_S, hz=24, uv=15)


def with_theta(samples):
    burst(samples, RATE_HZ, IMPOSTOR_S, uv=30)
    burst(samples, RATE_HZ, IMPOSTOR_S, hz=6, uv=40)


def before_a_spike(samples):
    burst(samples, RATE_HZ, IMPOSTOR_S, uv=30)
    burst(samples, RATE_HZ, IMPOSTOR_S + 1.6, duration_s=0.03, hz=160, uv=40)


def on_both_ends(samples):
    burst(samples, RATE_HZ, IMPOSTOR_S, uv=60)
    burst(samples[:, 1:], RATE_HZ, IMPOSTOR_S, uv=30)


def with_muscle(samples):
    burst(samples, RATE_HZ, IMPOSTOR_S, uv=30)
    span(samples, IMPOSTOR_S, 1)[:, 2] *= 6


def a_rise_in_every_band(samples):
    span(samples, IMPOSTOR_S, 1.5)[:, 0] *= 1 + 7 * np.hanning(750)


def one_sharp_wave(samples):
    trough(samples, RATE_HZ, IMPOSTOR_S + 0.5, width_s=0.04, uv=120)


CASES = [
    ("andrillon2011", "control_bands", "control_band", with_beta),
    ("gonzalez2018-scalp", "control_bands", "control_band", with_theta),
    ("andrillon2011", "spike", "spike", before_a_spike),
    ("takeuchi2015", "antiphase", "in_phase", on_both_ends),
    ("takeuchi2015", "quarter_peaks", "no_spectral_peak", a_rise_in_every_band),
    ("gonzalez2018-scalp", "peak_count", "few_peaks", one_sharp_wave),
    ("uygun2019", "emg", "emg", with_muscle),
]


@pytest.mark.parametrize(
    ("preset", "veto", "reason", "plant"), CASES, ids=[c[3].__name__ for c in CASES]
)
def test_a_spindle_veto(preset, veto, reason, plant):
    samples = noise(120, RATE_HZ, channels=3) * [1, 0.2, 1]
    burst(samples, RATE_HZ, TRUE_S, duration_s=1.2, hz=12 if "gonzalez" in preset else 13.5, uv=25)
    burst(
        samples[:, 1:],
        RATE_HZ,
        TRUE_S,
        duration_s=1.2,
        hz=12 if "gonzalez" in preset else 13.5,
        uv=-5,
    )
    plant(samples)
    published = load_config(preset=preset).spindle.vetoes.model_dump()[veto] or True

    def outcomes(vetoes):
        settings = {
            "spindle.vetoes": NO_VETOES | vetoes,
            "montage.bipolar": [["S", "D"]],
            "gate.mode": "open",
        }
        events = detect(
            samples, rate_hz=RATE_HZ, labels=["S", "D", "EMG"], preset=preset, settings=settings
        ).events
        events = events.query(
            "trial_type == 'spindle' and (100 < peak < 101.2 or 110 < peak < 111.5)"
        )
        return events["reason"].fillna("confirmed").tolist()

    assert outcomes({}) == ["confirmed", "confirmed"]
    assert outcomes({veto: published}) == ["confirmed", reason]


def test_one_large_cycle_is_no_theta_burst():
    samples = noise(120, RATE_HZ)
    burst(samples, RATE_HZ, TRUE_S, duration_s=0.8, hz=6.5, uv=35)
    burst(samples, RATE_HZ, IMPOSTOR_S, duration_s=0.8, hz=6.5, uv=35)
    trough(samples, RATE_HZ, IMPOSTOR_S + 0.4, width_s=0.077, uv=-100)

    def outcomes(peak_count):
        settings = {"theta_burst.vetoes.peak_count": peak_count}
        events = detect(samples, rate_hz=RATE_HZ, preset="gonzalez2018", settings=settings).events
        return (
            events.query("trial_type == 'theta_burst' and amplitude_uv > 20 and onset > 99")[
                "reason"
            ]
            .fillna("confirmed")
            .tolist()
        )

    assert outcomes(None) == ["confirmed", "confirmed"]
    assert outcomes({"least": 3, "share": 0.7}) == ["confirmed", "few_peaks"]


def test_a_channel_with_no_spindle_peak_does_not_qualify():
    hz = np.maximum(np.fft.rfftfreq(600 * 200, 1 / 200), 0.5)[:, None]
    samples = np.fft.irfft(
        np.fft.rfft(np.random.default_rng(0).standard_normal((600 * 200, 2)), axis=0) * 150 / hz,
        axis=0,
    )
    for onset_s in range(30, 590, 10):
        burst(samples, 200, onset_s, uv=30)
    burst(samples[:, 1:], 200, 580, uv=30)
    run = detect(samples, rate_hz=200, preset="andrillon2011", settings={"gate.mode": "open"})
    assert [each["unqualified"] for each in run.info["summary"]["channels"].values()] == [
        [],
        ["spindle"],
    ]
    last = run.events.query(
        "trial_type == 'spindle' and 579 < onset < 581 and amplitude_uv > 20"
    ).sort_values("channel")
    assert last["reason"].fillna("confirmed").tolist() == ["confirmed", "unqualified"]
    assert last["trigger"].notna().tolist() == [True, False]


def test_a_channel_whose_gamma_does_not_drop_gives_no_downstates():
    night = simulate("clinical-seeg", 900, stages=[("nrem", 900)], channels=2)
    night.samples[:, 1] += 30 * np.random.default_rng(0).standard_normal(len(night.samples))
    run = detect(night.samples, "clinical-seeg", rate_hz=512, labels=night.labels)
    late = run.events.query("trial_type == 'downstate' and onset > 700 and reason != 'too_weak'")
    assert late.groupby("channel")["status"].agg(
        lambda s: (s == "confirmed").mean() > 0.9
    ).tolist() == [True, False]
    assert "unqualified" in set(late.query("channel == 'A2'")["reason"])


@pytest.mark.parametrize(
    ("preset", "settings", "note"),
    [
        (
            "andrillon2011",
            {},
            "spindle.vetoes.spike is skipped: a rate of 200 Hz cannot carry 120 Hz.",
        ),
        ("takeuchi2015", {}, "spindle.vetoes.antiphase is skipped on Cz"),
        (
            "uygun2019",
            {"spindle.vetoes.emg": True},
            "spindle.vetoes.emg is skipped: there is no EMG",
        ),
        ("gonzalez2018", {}, "downstate.qualify is skipped"),
        ("kim2015", {}, "grouping.min_channels is skipped: it is 5, and the montage has 1."),
    ],
)
def test_a_rule_that_cannot_be_served_is_named_at_start_and_in_run_json(preset, settings, note):
    notes = Engine(load_config(preset=preset, settings=settings), 200, ["Cz"]).notes
    assert any(each.startswith(note) for each in notes)
    assert set(notes) <= set(
        detect(noise(1), rate_hz=200, labels=["Cz"], preset=preset, settings=settings).info["notes"]
    )


def test_thalamic_channels_have_positive_troughs_and_each_downstate_its_slopes():
    trough(samples := noise(60), 200, 50, width_s=0.4, uv=200)
    events = detect(samples * [1, -1], rate_hz=200, labels=["EEG1", "VB"], preset="kim2015").events
    deepest = events.query("trial_type == 'downstate'").nlargest(2, "amplitude_uv")
    assert sorted(deepest["channel"]) == ["EEG1", "VB"]
    assert deepest["peak"].tolist() == pytest.approx([50, 50], abs=0.05)
    assert deepest["rising_uv_per_s"].tolist() == pytest.approx([1000, 1000], rel=0.25)
