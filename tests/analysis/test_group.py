"""Six simulated subjects in a closed loop, with and without a response to their pulses."""

import json
import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from bench.planted import RATE_HZ, SETTINGS, SUBJECTS, sleep_through
from rtspindle import UserError, analyse, analyse_group, detect, read_run
from rtspindle.analysis.group.statistics import holm
from rtspindle.analysis.pulses import comparable_trains, pulses_of
from tests.helpers import rtspindle


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    folder = tmp_path_factory.mktemp("study")
    for seed in range(SUBJECTS):
        sleep_through(folder, seed, responds=True)
    return folder


def test_a_planted_response_is_found_with_the_subject_as_the_unit(study, tmp_path):
    done = rtspindle("group", study, "--out", tmp_path / "group")
    assert "Evoked wave" in done.stdout
    effects, subjects, curves = (
        pd.read_csv(tmp_path / f"group/{name}.tsv", sep="\t")
        for name in ("effects", "subjects", "curves")
    )
    effects = effects.set_index("measure")
    assert (effects["p_holm"] < 0.05).all()
    assert set(effects["subjects"]) == {SUBJECTS}
    assert effects.loc["evoked_uv", "low"] < -30 < effects.loc["evoked_uv", "high"]
    assert effects.loc["spindle", "low"] < 0.45 < effects.loc["spindle", "high"]
    means = subjects.query("measure == 'sigma_db'").pivot(
        index="subject", columns="group", values="mean"
    )
    test = stats.ttest_rel(means["active"], means["sham"])
    expected = [test.pvalue, *test.confidence_interval()]
    assert effects.loc["sigma_db", ["p", "low", "high"]].tolist() == pytest.approx(
        expected, rel=1e-4
    )
    wave = curves.query("curve == 'wave' and group == 'active - sham'").set_index("time_s")["mean"]
    assert wave.idxmin() == pytest.approx(0.6, abs=0.07)
    assert (tmp_path / "group/responses.png").stat().st_size > 50_000


def test_none_is_found_where_none_was_planted(tmp_path):
    for seed in range(SUBJECTS):
        sleep_through(tmp_path, seed, responds=False)
    effects = analyse_group(tmp_path)["effects"]
    assert len(effects) == 3
    assert (effects["p_holm"] > 0.05).all()


def test_two_nights_of_a_subject_are_one_unit_and_no_rehearsal_counts(study, tmp_path):
    shutil.copytree(study / "S0", tmp_path / "copy")
    for place, night in (("again", "S0"), ("runs-simulated/S2", "S2")):
        settings = SETTINGS | {"subject": night, "protocol.phase_deg": 180}
        source, out = study / f"{night}.npy", tmp_path / place
        detect(source, rate_hz=RATE_HZ, protocol="slow-wave-phase", settings=settings, out=out)
    tables = analyse_group([study / "S0", study / "S1", tmp_path, study / "S1"])
    assert (tables["trains"]["run"].nunique(), set(tables["effects"]["subjects"])) == (3, {2})
    notes = " ".join(tables["notes"]["note"])
    assert all(part in notes for part in ("is a copy", "counts 2 times", "differ in: phase_deg"))
    info = json.loads((path := tmp_path / "again/run.json").read_bytes())
    path.write_text(json.dumps(info | {"subject": None}))
    with pytest.raises(UserError, match=r"who slept in .*again"):
        analyse_group(tmp_path)


def test_a_nights_table_has_each_pulses_condition_stage_phase_and_response(study):
    table = analyse(study / "S0")["stimuli"]
    ordered = read_run(study / "S0").stimuli.query("status != 'withheld'")
    assert (
        table[["id", "condition"]].values.tolist() == ordered[["id", "condition"]].values.tolist()
    )
    assert set(table["stage"]) <= {"n2", "n3"}
    sham = table.query("status == 'sham'")
    assert abs(np.degrees(stats.circmean(np.radians(sham["phase_deg"]), np.pi, -np.pi))) < 20
    assert table.query("status == 'active'")["evoked_uv"].mean() < sham["evoked_uv"].mean() - 20
    assert table["spindle_after_s"].dropna().between(0.5, 2).all()


def test_a_run_of_0_1_0_has_that_table_too():
    table = analyse(Path(__file__).parents[1] / "released/0.1.0/live")["stimuli"]
    assert len(table) > 4
    assert set(table["stage"]) == {"nrem"}
    assert table["phase_deg"].notna().all()
    assert set(table.query("status == 'active'")["delivery"]) == {"delivered"}


def test_one_blinded_run_hides_every_condition_until_it_is_unblinded(study, tmp_path):
    runs = [study / "S0", sleep_through(tmp_path, 1, responds=True, blinded=True)]
    tables = analyse_group(runs, out=tmp_path / "group")
    assert [len(tables[name]) for name in ("effects", "curves")] == [0, 0]
    for table in (tables["trains"], analyse(runs[1])["stimuli"]):
        shown = set(table.dropna(axis=1, how="all"))
        assert shown <= {
            "subject",
            "block",
            "run",
            "group",
            "id",
            "onset",
            "pulse",
            "stage",
            "channel",
        }
        assert len(table) > 20
    assert set(tables["trains"]["group"]) == {"blinded"}
    assert not list((tmp_path / "group").glob("*.png"))
    assert len(analyse_group(runs, unblind=True)["effects"]) == 3
    assert set(analyse(runs[1], unblind=True)["stimuli"]["status"]) == {"active", "sham"}


def test_holms_adjustment():
    adjusted = holm(np.array([0.04, np.nan, 0.01, 0.03]))
    np.testing.assert_allclose(adjusted, [0.06, np.nan, 0.03, 0.06])


def test_shams_from_while_the_output_was_lost_are_left_out_too(study):
    run = read_run(study / "S0")
    later = run.stimuli.query("status == 'active' and onset > 600").assign(status="delivered")
    trains = comparable_trains(pulses_of(replace(run, deliveries=later)))
    assert trains.groupby("group")["onset"].min().between(550, 700).tolist() == [True, True]


def test_a_dry_run_does_not_join_live_ones(study, tmp_path):
    live = Path(shutil.copytree(Path(__file__).parents[1] / "released/0.1.0/live", tmp_path / "a"))
    info = json.loads((live / "run.json").read_bytes())
    (live / "run.json").write_text(json.dumps(info | {"subject": "S0"}))
    tables = analyse_group([live, study / "S0"])
    assert set(tables["trains"]["run"]) == {str(live)}
    assert "made offline" in " ".join(tables["notes"]["note"])
