import pytest

from rtspindle import UserError, calibrate, detect, simulate
from tests.helpers import burst, night_as_edf, noise, rtspindle


def thresholds(run):
    return run.info["summary"]["channels"]["Cz"]["thresholds_uv"]


@pytest.fixture(scope="module")
def calibration(night, tmp_path_factory):
    folder = tmp_path_factory.mktemp("baseline")
    done = rtspindle(
        "calibrate",
        night_as_edf(folder / "night.edf", night),
        "--profile",
        "scalp-eeg",
        "--out",
        folder / "s01.toml",
    )
    assert "Cz: 4 min of NREM, spindles at" in done.stdout, done.stderr
    return folder / "s01.toml"


def test_with_it_a_run_is_ready_from_its_first_seconds(calibration):
    burst(samples := noise(10), 200, 4, uv=40)
    assert detect(samples, rate_hz=200, labels=["Cz"]).events.empty
    events = detect(samples, rate_hz=200, labels=["Cz"], files=calibration).events
    assert events.query("trial_type == 'spindle' and status == 'confirmed'")[
        "onset"
    ].item() == pytest.approx(4, abs=0.3)


def test_its_baselines_stay_if_frozen_and_else_adapt(calibration):
    asleep = {"gate.mode": "open"}

    def run(seconds, frozen):
        return detect(
            2 * noise(seconds),
            rate_hz=200,
            labels=["Cz"],
            files=calibration,
            settings={"baseline.frozen": frozen, **asleep},
        )

    start = thresholds(run(3, False))
    assert thresholds(run(1800, True)) == start
    tonight = thresholds(detect(2 * noise(1800), rate_hz=200, labels=["Cz"], settings=asleep))
    blend = (
        0.25 * start["spindle"] + 0.75 * tonight["spindle"]
    )  # it weighs as 10 min against these 30
    assert thresholds(run(1800, False))["spindle"] == pytest.approx(blend, rel=0.02)


def test_it_finds_the_subjects_spindle_band(tmp_path):
    samples = noise(400)
    for onset_s in range(30, 390, 6):
        burst(samples, 200, onset_s, hz=14.5)
    settings = calibrate(samples, rate_hz=200, out=tmp_path / "own.toml")
    assert settings["spindle"]["band_hz"] == pytest.approx([12.5, 17.5], abs=0.25)
    assert settings["calibration"]["channels"]["Ch1"]["spindle_hz"] == pytest.approx(14.5, abs=0.3)
    published = calibrate(samples, rate_hz=200, preset="andrillon2011", out=tmp_path / "paper.toml")
    assert published["spindle"]["band_hz"] == [9, 16]


def test_it_finds_polarity_and_the_trough_to_peak_delay(tmp_path):
    night = simulate("clinical-seeg", 600, stages=[("nrem", 600)], channels=2)
    settings = calibrate(
        night.samples * [-1, 1],
        "clinical-seeg",
        rate_hz=512,
        labels=night.labels,
        out=tmp_path / "a.toml",
    )
    channels = settings["calibration"]["channels"].values()
    assert [channel["polarity"] for channel in channels] == ["positive", "negative"]
    assert all(0.4 < channel["trough_to_peak_s"] < 0.8 for channel in channels)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"labels": ["Cz"], "preset": "kim2015"}, 'made for the preset "human-scalp"'),
        ({"labels": ["O1"]}, "is for the channels Fz, Cz, Pz, but this run has O1"),
        (
            {"labels": ["Cz"], "files": (), "settings": {"baseline.frozen": True}},
            "needs a calibration for Cz",
        ),
    ],
)
def test_a_calibration_that_does_not_fit_is_refused(calibration, options, message):
    with pytest.raises(UserError, match=message):
        detect(noise(1), rate_hz=200, **({"files": calibration} | options))


def test_too_little_sleep_or_an_existing_file_is_refused(calibration, tmp_path):
    with pytest.raises(UserError, match="a calibration needs 120 s"):
        calibrate(noise(60), rate_hz=200, out=tmp_path / "a.toml")
    with pytest.raises(UserError, match="never overwritten"):
        calibrate(noise(60), rate_hz=200, out=calibration)
