"""Hypnograms as scoring programs write them, and their place in the recording."""

import json
import sys
import time
from datetime import datetime, timedelta
from types import SimpleNamespace

import edfio
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.io import savemat

from rtspindle import Hypnogram, UserError, detect
from tests.helpers import noise

NIGHT = ["W", "N1", "N2", "N3", "R", "N2"]
NREM = [(60, True), (120, False), (150, True), (180, False)]
START = datetime(2024, 2, 1, 23, 58, 30)
LONG = {"W": "Wake", "R": "REM"}
OLDER = {"W": "S0", "N1": "S1", "N2": "S2", "N3": "S4", "R": "REM"}


def rows(line, start=START):
    """`line` makes the text of an epoch from its number, its time and its stage."""
    times = (start + timedelta(seconds=30 * n) for n in range(len(NIGHT)))
    return "".join(
        line(n, at, s) + "\n" for n, (at, s) in enumerate(zip(times, NIGHT, strict=True))
    )


def nsrr_event(n, at, stage):
    concept = {"W": "Wake|0", "R": "REM sleep|5"}.get(stage, f"Stage {stage[-1]} sleep|{stage[-1]}")
    return (
        f"<ScoredEvent><EventType>Stages|Stages</EventType><EventConcept>{concept}</EventConcept>"
        f"<Start>{30 * n}</Start><Duration>30</Duration></ScoredEvent>"
    )


def remlogic(titles, clock):
    return (
        f"RemLogic Event Export\nPatient:\t\n\nEvents Included:\nSLEEP-S2\n\n{titles}\n"
    ) + rows(
        lambda n, at, s: (
            f"{s}\tUnknown Position\t{at:{clock}}\tSLEEP-{OLDER[s]}\t30\n"
            f"{s}\tLeft\t{at:{clock}}\tAROUSAL\t3"
        )
    )


ENGLISH = "Sleep Stage\tPosition\tTime [hh:mm:ss]\tEvent\tDuration[s]"
WITH_CLOCKS = {
    "remlogic": remlogic(ENGLISH, "%H:%M:%S"),
    "remlogic, American": remlogic(ENGLISH, "%I:%M:%S %p"),
    "remlogic, French": remlogic(
        "Stade\tPosition\tHeure [hh:mm:ss]\tÉvénement\tDurée[s]", "%H.%M.%S"
    ),
    "domino": "Signal ID: profile\nStart Time: 01.02.2024 23:58:30\nRate: 30 s\n\n"
    + rows(lambda n, at, s: f"{at:%d.%m.%Y %H:%M:%S},000; {LONG.get(s, s)}"),
    "sirenia": "Epoch #,Start Time,End Time,Score #, Score\n"
    + rows(
        lambda n, at, s: (
            f"{n + 1},{at:%m/%d/%Y %H:%M:%S},{at + timedelta(seconds=30):%m/%d/%Y %T},"
            + ("2,Non REM" if s in ("N2", "N3") else "1,Wake")
        )
    ),
    "nsrr": "<PSGAnnotation><ScoredEvents><ScoredEvent><EventConcept>Recording Start Time"
    "</EventConcept><ClockTime>00.00.00 23.58.30</ClockTime></ScoredEvent>"
    + rows(nsrr_event)
    + "</ScoredEvents></PSGAnnotation>",
    "yasa json": json.dumps({"values": NIGHT, "freq": "30s", "start": f"{START:%FT%T}+01:00"}),
    "plain": "start,end,stage\n"
    + rows(lambda n, at, s: f"{at:%T},{at + timedelta(seconds=30):%T},{s}"),
    "untitled": rows(lambda n, at, s: f"{at:%I:%M:%S %p} {s}") + "12:01:30 AM W\n",
}
WITHOUT = {
    "compumedics": "<CMPStudyConfig><EpochLength>30</EpochLength><SleepStages>"
    + "".join(f"<SleepStage>{code}</SleepStage>" for code in (0, 1, 2, 4, 5, 2, 9))
    + "</SleepStages></CMPStudyConfig>",
    "visbrain": "*Duration_sec\t180.0\n*Datafile\tnight.edf\n"
    + rows(lambda n, at, s: f"{LONG.get(s, s)}\t{30.0 * (n + 1)}"),
    "yasa": "epoch,onset,duration,value,description\n"
    + rows(lambda n, at, s: f"{n},{30 * n}.0,30.0,{n % 5},{LONG.get(s, s).upper()}"),
    "stopwatch": "time,duration,stage\n"
    + rows(lambda n, at, s: f"00:{n // 2:02}:{n % 2 * 30:02},30,{s}"),
    "spellings": "Wach\nStage 1 sleep\nNon-REM 2\nSleep stage 3/4\nREM sleep\nNon REM\n",
}


def read(tmp_path, text, start=None, encoding="utf-8", **options):
    (path := tmp_path / "stages.txt").write_text(text, encoding=encoding, newline="\r\n")
    return Hypnogram(path, **options).read(start)


@pytest.mark.parametrize("name", [*WITH_CLOCKS, *WITHOUT])
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_each_programs_export_gives_the_same_nrem(tmp_path, name, encoding):
    assert read(tmp_path, (WITH_CLOCKS | WITHOUT)[name], encoding=encoding).changes == NREM


@pytest.mark.parametrize("name", WITH_CLOCKS)
@pytest.mark.parametrize("earlier_s", [600, -100])
def test_clock_times_place_it_across_midnight_unless_an_offset_does(tmp_path, name, earlier_s):
    start = START - timedelta(seconds=earlier_s)
    scoring = read(tmp_path, WITH_CLOCKS[name], start)
    assert scoring.changes == [(at_s + earlier_s, nrem) for at_s, nrem in NREM]
    assert f"placed {earlier_s} s into" in " ".join(scoring.assumptions)
    assert read(tmp_path, WITH_CLOCKS[name], start, offset_s=0).changes == NREM


@pytest.mark.parametrize("name", WITHOUT)
def test_without_clock_times_it_starts_with_the_recording(tmp_path, name):
    assert read(tmp_path, WITHOUT[name], START).changes == NREM


@given(st.integers(1, 200), st.sampled_from([(2, 1), (3, -1), (2, -1)]), st.booleans())
def test_a_change_to_or_from_summer_time_moves_no_stage(tmp_path, before, change, with_lengths):
    hour, by = change
    first = datetime(2024, 3, 31, hour) - timedelta(seconds=30 * before)
    times = [first + timedelta(seconds=30 * n, hours=by * (n >= before)) for n in range(300)]
    lines = (
        f"{at:%T},{'N2' if n >= 250 else 'W'}{',30' * with_lengths}\n" for n, at in enumerate(times)
    )
    scoring = read(tmp_path, f"time,stage{',duration' * with_lengths}\n{''.join(lines)}", first)
    assert scoring.changes == [(7500, True), (9000, False)]
    assert "summer time" in " ".join(scoring.assumptions)


@pytest.mark.skipif(sys.platform == "win32", reason="a process cannot choose its time zone")
def test_a_change_of_the_clock_before_the_scoring_starts_is_allowed_for(tmp_path):
    text = "time,duration,stage\n2024-03-31 04:00:00,30,N2\n"
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("TZ", "CET-1CEST,M3.5.0,M10.5.0/3")
        time.tzset()
        changes = read(tmp_path, text, datetime(2024, 3, 30, 22)).changes
    time.tzset()
    assert changes[0] == (5 * 3600, True)


def test_one_that_does_not_fit_is_told(tmp_path):
    with pytest.raises(UserError, match="ends before the recording starts"):
        read(tmp_path, WITH_CLOCKS["domino"], START + timedelta(hours=2))
    late = read(tmp_path, WITH_CLOCKS["domino"], START - timedelta(days=3))
    assert "does not fit" in " ".join(late.notes(3600))
    other = read(tmp_path, WITH_CLOCKS["domino"], START.replace(year=2023))
    assert (other.changes, "same night?" in " ".join(other.assumptions)) == (NREM, True)


def test_one_without_nrem_is_told(tmp_path):
    assert "no NREM" in " ".join(read(tmp_path, "W\nREM\n").assumptions)


def test_short_epochs_are_told_from_the_clock(tmp_path):
    stages = ["Wake"] * 40 + ["Non REM"] * 41
    times = (START + timedelta(seconds=2.5 * n) for n in range(81))
    lines = (f"{n},{at:%T},{s}\n" for n, (at, s) in enumerate(zip(times, stages, strict=True), 1))
    assert read(tmp_path, "Epoch,Time,Score\n" + "".join(lines)).changes == [
        (100, True),
        (202.5, False),
    ]


def test_accusleep_and_visbrain_codes(tmp_path):
    savemat(tmp_path / "labels.mat", {"labels": np.array([[2], [3], [3], [1], [4]])})
    assert Hypnogram(tmp_path / "labels.mat").changes() == [(2.5, True), (7.5, False)]
    table = "brain_state,confidence_score\n2,0.9\n3,0.8\n-1,0.1\n"
    assert read(tmp_path, table, epoch_s=4).changes == [(4, True), (8, False)]
    assert read(tmp_path, "Note; Brain State\na;2\nb;3\n").changes == [(2.5, True), (5, False)]
    assert read(tmp_path, table, nrem=2).changes == [(0, True), (2.5, False)]
    (tmp_path / "stages_description.txt").write_text("time 30.0\nW 0\nN2 7\nArt -1\n")
    assert read(tmp_path, "0\n7\n-1\n").changes == [(30, True), (60, False)]


@pytest.mark.parametrize("blank", ["", '""'])
@pytest.mark.parametrize("program", ["accusleep", "visbrain", "plain"])
def test_an_empty_cell_is_an_unscored_epoch_and_moves_no_stage(tmp_path, program, blank):
    text = {
        "accusleep": "brain_state\n2\n{}\n3\n2\n\n",
        "visbrain": "0\n{}\n7\n0\n\n",
        "plain": "W\n{}\nN2\nW\n\n",
    }[program].format(blank)
    if program == "visbrain":
        (tmp_path / "stages_description.txt").write_text("time 30\nW 0\nN2 7\n")
    scoring = read(tmp_path, text, epoch_s=30)
    assert scoring.changes == [(60, True), (90, False)]
    assert "1 blank line(s)" in " ".join(scoring.assumptions)


def write_stages(path, annotations, start):
    marks = [edfio.EdfAnnotation(*each) for each in annotations]
    when = {"recording": edfio.Recording(startdate=start.date()), "starttime": start.time()}
    edfio.Edf([], annotations=marks, **when).write(path)
    return path


def test_an_edf_hypnogram_counts_from_its_own_start(tmp_path):
    signal = edfio.EdfSignal(noise(300)[:, 0], 200, label="Cz", physical_dimension="uV")
    when = {"recording": edfio.Recording(startdate=START.date()), "starttime": START.time()}
    edfio.Edf([signal], **when).write(tmp_path / "night.edf")
    later = START + timedelta(seconds=120)
    stages = write_stages(tmp_path / "stages.edf", [(0, 30, "W"), (30, 60, "N2")], later)
    run = detect(tmp_path / "night.edf", hypnogram=stages)
    assert run.states.query("trial_type == 'nrem'")[["onset", "duration"]].values.tolist() == [
        [150, 60]
    ]
    assert run.start == START


def test_an_annotation_that_is_not_understood_is_named_and_never_wake(tmp_path):
    known = [(0, 30, "W"), (5, 10, "REM arousal"), (9, None, "3"), (60, 30, "N2")]
    path = write_stages(tmp_path / "a.edf", [*known, (30, 30, "Stage deep")], START)
    with pytest.raises(UserError, match=r"differ between labs: deep\."):
        Hypnogram(path).read()
    assert Hypnogram(path, nrem="N2").read().named()[1] == (30, 60, "unknown")
    path = write_stages(tmp_path / "b.edf", [*known, (30, 30, "Tiefschlaf")], START)
    assert "not understood as stages: Tiefschlaf." in Hypnogram(path).read().assumptions[0]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('<!DOCTYPE a [<!ENTITY b "c">]><a>&b;</a>', "DTD or entities"),
        ("<CMPStudyConfig><SleepStages>", "damaged XML"),
        ("<html/>", "is XML, but has no stages"),
        (WITHOUT["compumedics"].replace(">9<", ">7<"), "differ between labs: 7"),
        (WITH_CLOCKS["domino"].replace("N3", "Deep"), "differ between labs: deep"),
        (WITH_CLOCKS["remlogic"].replace("SLEEP-S1", "SLEEP-X"), "differ between labs: x"),
        ("time,stage\n23:00:00,W\nlater,N2\n", 'line 3: "later" is no time of day'),
        ("#REF!\nW\nN2\n", "differ between labs: #ref!"),
        (WITH_CLOCKS["nsrr"].replace("23.58.30", "late"), "late. is no time of day"),
        ('{"values": 3}', "JSON of a YASA"),
    ],
)
def test_a_refusal_names_its_cause(tmp_path, text, message):
    with pytest.raises(UserError, match=message):
        read(tmp_path, text)


def test_a_yasa_hypnogram_is_taken_by_its_public_attributes():
    scored = SimpleNamespace(
        hypno=pd.Series(["WAKE", "N2", "ART"]), sampling_frequency=1 / 30, start=None
    )
    run = detect(noise(90), rate_hz=200, hypnogram=scored)
    assert run.stages["trial_type"].tolist() == ["wake", "n2", "unknown"]
