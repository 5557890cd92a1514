import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from rtspindle import Gap, UserError
from rtspindle.sources.files import open_file

VALUES = np.array([[1.5, -2.25], [0.125, 30.0], [-7.0, 0.5], [4.75, 6.5]])


def read(path, content):
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    recording = open_file(path)
    pieces = list(recording.read(range(len(recording.channels)), 100))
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
