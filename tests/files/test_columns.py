import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from rtspindle import Gap, UserError
from rtspindle.files.readers import open_file
from rtspindle.files.recording import ArrayRecording

VALUES = np.array([[1.5, -2.25], [0.125, 30.0], [-7.0, 0.5], [4.75, 6.5]])


def read(path, content):
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    recording = open_file(path)
    rate_hz = recording.channels[0].rate_hz or 100
    pieces = list(recording.read(range(len(recording.channels)), rate_hz))
    return recording, np.vstack([p for p in pieces if not isinstance(p, Gap)]), pieces


@given(
    st.sampled_from(
        [(",", "."), (", ", "."), (";", ","), (";", "."), ("\t", ","), (" ", "."), ("   ", ",")]
    ),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"]),
    st.sampled_from(["\n", "\r\n", "\r"]),
    st.sampled_from(["", "Night of Zoë\n\n", "# a comment\n"]),
    st.booleans(),
)
def test_text_reads_the_same_however_it_was_saved(
    tmp_path, marks, encoding, line_end, title, quoted
):
    separator, decimal = marks
    rows = [["C3", "C4"], *([str(v).replace(".", decimal) for v in row] for row in VALUES)]
    text = (
        title
        + "".join(separator.join(f'"{c}"' if quoted else c for c in row) + "\n" for row in rows)
        + "\n"
    )
    recording, samples, _ = read(tmp_path / "a.csv", text.replace("\n", line_end).encode(encoding))
    assert [channel.label for channel in recording.channels] == ["C3", "C4"]
    np.testing.assert_array_equal(samples, VALUES)


@pytest.mark.parametrize(
    ("content", "label", "values"),
    [
        ("[CZ-A1]\n1.5\n-2\n", "CZ-A1", [1.5, -2]),
        ("1.5\n-2\n", "", [1.5, -2]),
        ("Cz\n1,5\n-2,25\n", "Cz", [1.5, -2.25]),
        ("1,05\n-2,25\n", "", [1.05, -2.25]),
        (",Cz\n0,1.5\n1,2\n2,NA\n", "Cz", [1.5, 2, np.nan]),
    ],
)
def test_one_column(tmp_path, content, label, values):
    recording, samples, _ = read(tmp_path / "a.txt", content)
    assert [channel.label for channel in recording.channels] == [label]
    np.testing.assert_array_equal(samples[:, 0], values)


def test_a_time_column_gives_the_rate_and_the_gaps_and_a_title_the_unit(tmp_path):
    times_ms = [*range(0, 200, 10), *range(500, 600, 10)]
    recording, samples, pieces = read(
        tmp_path / "a.csv", "Time (ms),Cz (mV)\n" + "".join(f"{t},0.5\n" for t in times_ms)
    )
    assert [(c.label, c.unit, c.rate_hz) for c in recording.channels] == [("Cz", "mV", 100)]
    assert (samples.shape, pieces[1]) == ((30, 1), Gap(30))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("Cz\n1\n2\noops\n", 'line 4: "oops" is not a number'),
        ("a,b\n1.0,2\n3.0\n4.0,5\n", "line 3 has 1 columns, where others have 2"),
        ("12,5\n13,25\n", "two columns or a decimal comma"),
        ("time,Cz\n0,1.5\n5,1.5\n10,1.5\n", r"step by 5.*time \(ms\)"),
        ("time,Cz\n0,1.5\nNaN,1.5\n0.02,1.5\n", "line 3: the time is missing"),
        ("a;b\n1.5;2.5\n1,234;2.5\n", "thousands separator"),
        ("1.5," * 500, "one sample a line"),
        ("just\nwords\n", "no line of numbers"),
        ("", "is empty"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR", "not a text file"),
    ],
)
def test_what_cannot_be_read_is_named(tmp_path, content, message):
    with pytest.raises(UserError, match=message):
        read(tmp_path / "a.txt", content)


@given(st.text(alphabet='01.,;-e \t"\n\rtx', max_size=60))
def test_any_text_gives_samples_or_a_clear_error(tmp_path, content):
    try:
        recording, samples, _ = read(tmp_path / "a.txt", content)
    except UserError:
        return
    assert samples.shape[1] == len(recording.channels) > 0


@pytest.mark.parametrize(
    ("titles", "row", "unit"),
    [
        ("# C3,EMG", "{a},{b}", ""),
        ("# made today\n# C3,EMG", "{a} {b}", ""),
        ("C3 (mV) EMG (mV)", "{a} {b}", "mV"),
        ("C3\tEMG", "{n}\t{a}\t{b}", ""),
        ('"C3" "EMG"', '"{n}" {a} {b}', ""),
        ("C3,EMG\n-,-", "{a},{b}", ""),
        ("time,C3,EMG\nms,mV,-", "{n}0,{a},{b}", "mV"),
        ("C3,Elapsed time,EMG", "{a},0.0{n},{b}", ""),
        ("clock,C3,stage,EMG", "23:00:0{n},{a},N2,{b}", ""),
        ("C3,EMG,marker", "{a},{b},", ""),
        ("C3;EMG", "{a};{b};", ""),
    ],
)
def test_the_channels_are_found_under_any_header(tmp_path, titles, row, unit):
    rows = [row.format(n=n, a=a, b=b) for n, (a, b) in enumerate(VALUES, 1)]
    recording, samples, _ = read(tmp_path / "a.txt", "\n".join([titles, *rows]))
    assert [channel.label for channel in recording.channels] == ["C3", "EMG"]
    assert recording.channels[0].unit == unit
    np.testing.assert_array_equal(samples, VALUES)


@pytest.mark.parametrize(
    ("content", "note"),
    [
        ("a,b,c,d\n1.5,2\n2.5,3\n", "names exactly its 2"),
        ("Cz,stage\n1.5,W\n2.5,N2\n", "not being numbers: stage"),
        ("Cz\n1.5\n\n2.5\n", "Blank lines, from line 3"),
    ],
)
def test_what_is_passed_over_is_noted(tmp_path, content, note):
    assert note in read(tmp_path / "a.txt", content)[0].notes[0]


@pytest.mark.parametrize(
    ("rate_hz", "stamp"),
    [
        (256, lambda n, s: f"{s:.5g}"),
        (256, lambda n, s: f"{s:.2f}"),
        (2048, lambda n, s: f"{s:.3f}"),
        (200, lambda n, s: f"{1.7e9 + s - n % 10 / 200:.4f}"),
        (200, lambda n, s: f"{s - n % 20 * (1 / 200 - 1e-5):.5f}"),
    ],
    ids=["five digits", "hundredths", "ms", "a stamp a block", "bursts"],
)
def test_coarse_times_give_the_true_rate_and_only_the_true_gap(tmp_path, rate_hz, stamp):
    lines = (f"{stamp(n, n / rate_hz + 4 * (n >= 20000))},0.5\n" for n in range(40003))
    recording, samples, pieces = read(tmp_path / "a.csv", "time,Cz\n" + "".join(lines))
    assert (recording.channels[0].rate_hz, len(samples)) == (rate_hz, 40003)
    gaps = [piece.samples for piece in pieces if isinstance(piece, Gap)]
    assert gaps == [pytest.approx(4 * rate_hz, abs=1)]


def test_exact_times_show_one_lost_sample_and_an_odd_rate(tmp_path):
    lines = (f"{n / 999.412:.6f},0.5\n" for n in range(30000) if n != 25000)
    recording, _, pieces = read(tmp_path / "a.csv", "t,Cz\n" + "".join(lines))
    assert recording.channels[0].rate_hz == pytest.approx(999.412, abs=1e-3)
    assert [piece for piece in pieces if isinstance(piece, Gap)] == [Gap(1)]


@pytest.mark.parametrize(
    ("samples", "labels", "expected"),
    [
        (pd.DataFrame(VALUES, columns=["C3", "EMG"]), None, ["C3", "EMG"]),
        (pd.DataFrame(VALUES), None, ["", ""]),
        (pd.Series(VALUES[:, 0], name="C3"), None, ["C3"]),
        (VALUES, np.array(["C3", "EMG"]), ["C3", "EMG"]),
        (VALUES, pd.Index(["C3", "EMG"]), ["C3", "EMG"]),
        (VALUES[:, 0], "C3", ["C3"]),
    ],
)
def test_an_arrays_labels_may_come_in_any_form(samples, labels, expected):
    assert [each.label for each in ArrayRecording(samples, labels).channels] == expected


def test_columns_named_by_number_are_no_sample(tmp_path):
    _, samples, _ = read(tmp_path / "a.csv", pd.DataFrame(VALUES).to_csv(index=False))
    np.testing.assert_array_equal(samples, VALUES)
