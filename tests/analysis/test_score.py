import json

import numpy as np
import pytest

from rtspindle import UserError, detect, score
from rtspindle.analysis.score import match_spans, match_triggers
from rtspindle.files.scoring.marks import read_marks
from tests.helpers import rtspindle

MARKED = np.array([[10.0, 11], [20, 21], [30, 31]])


def test_the_first_trigger_in_a_mark_is_its_hit_and_every_trigger_counts():
    result = match_triggers(np.array([5, 10.4, 10.9, 20.6, 31.1]), MARKED)
    assert (result.precision, result.recall, result.f1) == (2 / 5, 2 / 3, 0.5)
    assert result.median_delay_s == pytest.approx(0.5)


def test_spans_match_one_to_one_best_first():
    result = match_spans(np.array([[10.6, 11], [10.1, 10.7], [20.9, 25]]), MARKED)
    assert result.delays_s == pytest.approx((0.1,))


def test_nothing_to_count_gives_no_ratio():
    result = match_spans(np.empty((0, 2)), MARKED)
    assert (result.precision, result.recall, result.median_delay_s) == (None, 0, None)


@pytest.mark.parametrize(
    "content",
    [
        "[scorer/C3]\n  1.5\t 0.75\n  4.0\t 1.0\n",
        "Start;End\n1,5;2,25\n4;5\n",
        'note,duration,onset\n"a, b",0.75,1.5\nc,1,4\n',
        "onset (min),duration_ms\n0.025,750\n0.0666666666666666667,1000\n",
        "# SpindleEnd SpindleStart\n2.25 1.5\n5 4\n",
        "Subject,12\n\n,Start (s),Duration (s)\n0,1.5,0.75\n1,4,1\n",
        "1,5 0,75\n\n4,0 1,0\n",
    ],
)
def test_marks_are_read_in_the_usual_layouts(tmp_path, content):
    (path := tmp_path / "marks.txt").write_text(content)
    assert [mark[:2] for mark in read_marks(path)] == [(1.5, 2.25), (4, 5)]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("100,101\n200,201\n", "add a first line: start,end"),
        ("onset_sample,duration\n1,2\n", "in seconds"),
        ("1,5.5,1\n2,9.5,1\n", "number its rows"),
        ("peak,duration\n5,1\n", 'named "onset"'),
        ("onset;duration\n1,200;0.5\n", "thousands separator"),
        ("1,2\n3\n", "line 2"),
        ("", "no marks"),
    ],
)
def test_marks_that_would_be_misread_are_refused(tmp_path, content, message):
    (path := tmp_path / "marks.txt").write_text(content)
    with pytest.raises(UserError, match=message):
        read_marks(path)


def test_a_run_is_scored_against_marks_by_channel_and_kind(night, tmp_path):
    run = detect(night.samples, rate_hz=250, labels=night.labels, out=tmp_path / "run")
    lines = (f"{e.onset},{e.duration},{e.channel},{e.trial_type}\n" for e in night.events)
    (marks := tmp_path / "marks.csv").write_text(
        "onset,duration,channel,trial_type\n" + "".join(lines)
    )
    figures = json.loads(rtspindle("score", tmp_path / "run", marks, "--json").stdout)
    assert figures["by_overlap"]["marked"] == sum(e.trial_type == "spindle" for e in night.events)
    assert min(figures["by_trigger"]["f1"], figures["by_overlap"]["f1"]) > 0.85
    assert 0.1 < figures["by_trigger"]["median_delay_s"] < 0.6

    cz = [(e.onset, e.duration) for e in night.events if e[:2] == ("downstate", "Cz")]
    late = score(run, cz, trial_type="downstate", channel="cz", start_s=100).by_overlap
    assert late.marked == sum(onset >= 100 for onset, _ in cz)
    assert late.recall > 0.9
    with pytest.raises(UserError, match="--channel"):
        score(run, cz)


def test_marks_that_do_not_fit_the_run_are_refused_or_named(night, tmp_path):
    run = detect(night.samples[:, 0], rate_hz=250)
    onsets_s = [50, 100, 150, 200, 250]
    with pytest.raises(UserError, match="not samples"):
        score(run, [(250 * onset, 1) for onset in onsets_s])
    with pytest.raises(UserError, match="in minutes"):
        score(run, [(onset / 60, 1) for onset in onsets_s])
    (path := tmp_path / "marks.csv").write_text(
        "onset,duration,type\n50,1,fast\n60,1,Slow\n70,1,spindle\n80,1,arousal\n900,1,spindle\n"
    )
    result = score(run, path)
    assert result.by_overlap.marked == 3
    assert result.notes == (
        "Counted as spindles: 1 marked fast, 1 marked Slow.",
        "Left out by type: 1 marked arousal.",
        "Left out, being outside the run's 300 s: 1 mark(s).",
    )
