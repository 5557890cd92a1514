import json
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

from bench.agreement import order_around_troughs
from rtspindle import UserError, compare
from rtspindle.analysis.compare import counted, match_events
from rtspindle.analysis.reference import Found
from rtspindle.analysis.trace import Trace
from rtspindle.analysis.traces import spans_of
from tests.helpers import burst, night_as_edf, noise, rtspindle

OPTIONS = {"preset": "andrillon2011", "rate_hz": 200, "warmup_s": 60}
OPEN = {"gate.mode": "open"}


@pytest.fixture(scope="module")
def samples():
    samples = noise(300)
    for onset_s in range(5, 295, 10):
        burst(samples, 200, onset_s, 1.4, uv=50)
    return samples


def test_only_nrem_after_the_warm_up_counts_and_lags_are_the_engines_less_the_references():
    sound = np.ones(1000, bool)
    trace = Trace(np.zeros(1000), 10, sound, np.arange(1000) < 800)
    ours = pd.DataFrame(
        {"onset": [5, 20.1, 30.1, 50, 90], "duration": 1, "trigger": [5, 20.3, np.nan, 50, 90]}
    )
    theirs = [Found(onset_s, onset_s + 1, onset_s + 0.5) for onset_s in (5, 20, 30, 60, 70, 90)]
    ours = ours[counted(spans_of(ours), trace, 10)]
    theirs = [each for each in theirs if counted(np.array([each[:2]]), trace, 10)[0]]
    assert match_events(ours, theirs).figures() == pytest.approx(
        {
            **{"reference": 4, "engine": 3, "hits": 2, "triggered": 1},
            **{"precision": 2 / 3, "recall": 1 / 2, "f1": 4 / 7, "onset_difference_s": 0.1},
            "trigger_after_onset_s": 0.3,
            "trigger_after_peak_s": -0.2,
            "trigger_after_end_s": -0.7,
        }
    )


@pytest.mark.parametrize("calibrated", [False, True])
def test_both_sides_find_clear_spindles(samples, calibrated):
    comparison = compare(samples, calibrated=calibrated, settings=OPEN, **OPTIONS)
    figures = comparison.matches["spindle"].figures()
    assert figures["reference"] == 23
    assert figures["f1"] > 0.9
    assert figures["trigger_after_end_s"] < 0 < figures["trigger_after_onset_s"]
    assert comparison.run.info["config"]["baseline"]["frozen"] == calibrated
    assert any("reference skips" in note for note in comparison.notes)


def test_a_setting_moves_the_engine_and_not_the_reference(samples):
    deaf = OPEN | {"spindle.threshold.peak": 30, "theta_burst.enabled": False}
    matches = compare(samples, settings=deaf, **OPTIONS).matches
    assert (matches["spindle"].agreement.marked, matches["spindle"].agreement.found) == (23, 0)
    assert "theta_burst" not in matches


def test_a_hypnogram_is_the_mask_for_both(samples, tmp_path):
    (path := tmp_path / "stages.txt").write_text("N2\n" * 6 + "W\n" * 4)
    agreement = compare(samples, hypnogram=path, **OPTIONS).matches["spindle"].agreement
    assert (agreement.marked, agreement.found) == (12, 12)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"preset": "human-scalp"}, "follows no paper.*kim2015"),
        ({"warmup_s": 400}, "no NREM after the first 400 s"),
        ({"warmup_s": float("nan")}, "--warmup must be"),
    ],
)
def test_mistakes_are_named(samples, options, message):
    with pytest.raises(UserError, match=message):
        compare(samples, settings=OPEN, **(OPTIONS | options))


def test_the_command_prints_a_table_or_json(night, tmp_path):
    path = night_as_edf(tmp_path / "night.edf", night)
    command = ("compare", path, "--profile", "scalp-eeg", "--warmup", 100)
    figures = json.loads(rtspindle(*command, "--preset", "gonzalez2018-scalp", "--json").stdout)
    table = rtspindle(*command, "--preset", "gonzalez2018-scalp").stdout
    assert figures["spindle"]["hits"] > 10
    assert all(f"{each['f1']:.3f}" in table for each in figures.values())
    refused = rtspindle(*command)
    assert (refused.returncode, refused.stderr[:6]) == (2, "error:")


def test_the_benchmark_counts_onsets_around_a_channels_own_troughs():
    rows = [("downstate", "A", 9.7), ("spindle", "B", 10.2)]
    rows += [("spindle", "A", onset_s) for onset_s in (9.4, 9.8, 10.1, 10.4, 10.6)]
    events = pd.DataFrame(rows, columns=["trial_type", "channel", "onset"])
    run = SimpleNamespace(events=events.assign(peak=10.0, status="confirmed", state="nrem"))
    assert order_around_troughs([run, run], "spindle") == (2, 4)
