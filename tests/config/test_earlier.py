"""Settings and calibrations that were written for the defaults of 0.1.0."""

import pytest

from rtspindle import Engine, UserError, load_config

# As `calibrate` of 0.1.0 wrote them.
FILTERS = {
    "andrillon2011": "c1e2f354",
    "gonzalez2018": "8996ee55",
    "gonzalez2018-scalp": "87b6b86a",
    "human-scalp": "c3ec2348",
    "kim2015": "0274c75a",
    "takeuchi2015": "4a29ea2a",
    "uygun2019": "cb8734d4",
}


def calibration(preset, **baselines):
    channels = {"A1": {"baselines": baselines}}
    return {"calibration": {"preset": preset, "filters": FILTERS[preset], "channels": channels}}


@pytest.mark.parametrize("preset", FILTERS)
def test_every_presets_calibration_starts_a_run_and_says_if_it_keeps_old_filters(preset):
    config = load_config(preset=preset, settings=calibration(preset))
    notes = " ".join(Engine(config, 500, ["A1"]).notes)
    assert ("0.1.0" in notes) == preset.startswith(("gonzalez", "uygun"))


def test_a_gonzalez_calibration_keeps_its_filters_and_gets_the_scaled_mad():
    config = load_config("clinical-seeg", settings=calibration("gonzalez2018", spindle_peak=[6, 1]))
    assert (config.preset, config.spindle.corners_hz) == ("gonzalez2018", (7, 20.8))
    (channel,) = Engine(config, 500, ["A1"]).summary()
    assert channel.thresholds_uv["spindle"] == pytest.approx(6 + 2 / 0.6745, abs=0.001)


def test_a_calibration_for_yet_other_filters_is_still_refused():
    settings = calibration("gonzalez2018") | {"spindle.band_hz": [11, 15]}
    with pytest.raises(UserError, match="other bands"):
        Engine(load_config("clinical-seeg", settings=settings), 500, ["A1"])


@pytest.mark.parametrize(
    "settings",
    [calibration("kim2015"), {"spindle.threshold.peak": 3}, {"downstate.min_depth_uv": 50}],
    ids=["calibration", "spindle", "downstate"],
)
def test_with_synamps2_these_still_mean_kim2015_and_the_run_says_how_to_choose_mouse(settings):
    config = load_config("synamps2", settings=settings)
    assert config.preset == "kim2015"
    assert any("--preset mouse" in note for note in Engine(config, 500, ["A1"]).notes)


@pytest.mark.parametrize(
    "choices",
    [
        {"settings": {"spindle.sensitivity": 0.2}},
        {"settings": {"spindle.threshold.peak": 3}, "preset": "mouse"},
        {"settings": {"spindle.threshold.peak": 3, "calibration.preset": "mouse"}},
    ],
)
def test_and_these_mean_mouse(choices):
    config = load_config("synamps2", **choices)
    assert (config.preset, config.notes) == ("mouse", ())


def test_a_profile_of_ones_own_counts_as_by_hand(tmp_path):
    (path := tmp_path / "rig.toml").write_text('extends = "synamps2"\nspindle.threshold.peak = 3')
    assert load_config(path).preset == "kim2015"


def test_a_triggers_own_settings_choose_the_trigger_that_they_were_for():
    settings = {"spindle.trigger.threshold": 0.3, "downstate.trigger_fraction": 0.8}
    detectors = load_config(preset="andrillon2011", settings=settings).detectors
    assert [each.trigger.method for each in detectors.values()] == ["terms", "preview", "level"]


def test_uygun_borrows_the_mouse_downstate_and_says_so():
    config = load_config("pinnacle-8202")
    assert config.downstate == load_config("synamps2").downstate
    assert "borrows the rule of the preset mouse" in " ".join(Engine(config, 400, ["A"]).notes)


def test_rodent_trough_still_takes_a_delay():
    assert load_config(
        protocol="rodent-trough", settings={"protocol.delay_s": 0.1}
    ).protocol.delay_s
