"""A file's stamps as senders really write them, and headsets' rows."""

from datetime import datetime, timedelta

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from rtspindle import Gap, UserError, load_config
from rtspindle.files.readers import open_file
from rtspindle.files.xdf_format import MAGIC, Tag, chunk, pack_samples
from rtspindle.offline.signal import Signal
from tests.helpers import write_xdf

INDEX = np.arange(12_000)
TRUE_S = INDEX / 200 + 2 * (INDEX >= 9000)
JITTER_S = np.repeat(np.random.default_rng(0).normal(0, 0.004, 1000), 12)
HABITS = {
    "true": 500 + TRUE_S,
    "milliseconds": 1000 * (500 + TRUE_S),
    "Unix microseconds": 1e6 * (1.7e9 + TRUE_S),
    "bursts": 500 + TRUE_S - INDEX % 20 * (1 / 200 - 1e-5),
    "jitter": 500 + TRUE_S + JITTER_S,
    "spring": 7170 + TRUE_S + 3600 * (INDEX >= 6000),
    "autumn": 10770 + TRUE_S - 3600 * (INDEX >= 6000),
    "midnight": (86_370 + TRUE_S) % 86_400,
    "first near zero": TRUE_S + 5000 * (INDEX >= 59),
}


def opened(path, rate_hz=None, **settings):
    config = load_config(settings=settings)
    signal = Signal(open_file(path, None, config.stream, rate_hz), config, rate_hz)
    pieces = list(signal.pieces())
    gaps = [piece.samples for piece in pieces if isinstance(piece, Gap)]
    return signal, np.vstack([piece for piece in pieces if not isinstance(piece, Gap)]), gaps


def xdf(path, stamps, declared_hz=200, block=100):
    return write_xdf(path, np.ones((len(stamps), 1), np.float32), stamps, block, declared_hz)


@pytest.mark.parametrize("habit", HABITS)
@pytest.mark.parametrize("kind", ["xdf", "text"])
def test_every_habit_leaves_only_the_true_gap(tmp_path, habit, kind):
    if kind == "xdf":
        path = xdf(tmp_path / "a.xdf", HABITS[habit])
    else:
        (path := tmp_path / "a.csv").write_text(
            "time,Cz\n" + "".join(f"{s:.5f},1.5\n" for s in HABITS[habit])
        )
    signal, samples, gaps = opened(path, 200 if (kind, habit) == ("text", "milliseconds") else None)
    assert (signal.rate_hz, len(samples)) == (pytest.approx(200, rel=1e-3), 12_000)
    assert gaps == [pytest.approx(400, abs=3)]
    assert ("summer time" in " ".join(signal.notes)) == (habit in ("spring", "autumn"))


@given(
    st.sets(st.integers(5, 390), max_size=60), st.integers(1, 30), st.sampled_from([7, 100, 9999])
)
def test_counted_stamps_show_every_small_loss(tmp_path, lost, size, block):
    kept = ~np.isin(INDEX // 30, list(lost)) | (size <= INDEX % 30)
    _, samples, gaps = opened(xdf(tmp_path / "a.xdf", 100 + INDEX[kept] / 1000, 1000, block))
    assert (len(samples), sum(gaps)) == (kept.sum(), size * len(lost))


def test_small_losses_that_jitter_hides_are_told(tmp_path):
    index = np.arange(60_000)
    kept = index[index // 4 % 40 != 0]
    jitter_s = np.random.default_rng(0).uniform(0, 0.003, len(kept))
    signal, _, _ = opened(xdf(tmp_path / "a.xdf", 100 + kept / 200 + jitter_s))
    assert "Its stamps show 19" in " ".join(signal.notes)


@pytest.mark.parametrize("habit", ["true", "bursts", "jitter"])
def test_a_declared_rate_that_is_wrong_or_zero_gives_way_to_the_stamps(tmp_path, habit):
    assert opened(xdf(tmp_path / "a.xdf", HABITS[habit], 0))[0].rate_hz == pytest.approx(
        200, rel=1e-3
    )
    path = xdf(tmp_path / "a.xdf", HABITS[habit], 256)
    signal, _, gaps = opened(path)
    assert (len(gaps), "give --rate 20" in " ".join(signal.notes).replace("199.", "200.")) == (
        1,
        True,
    )
    assert opened(path, 200)[2] == [pytest.approx(400, abs=3)]
    with pytest.raises(UserError, match="not 500"):
        opened(path, 500)


def test_a_stream_is_chosen_as_it_is_live_and_named(tmp_path):
    content = MAGIC + chunk(Tag.FILE_HEADER, b"<info/>")
    for key, kind in ((1, "EEG"), (2, "EEG"), (3, "LFP")):
        header = (
            f"<info><name>Amp</name><type>{kind}</type><channel_count>1</channel_count>"
            "<nominal_srate>200</nominal_srate><channel_format>float32</channel_format>"
            f"<hostname>bed{key}</hostname><source_id>id{key}</source_id></info>"
        )
        samples = pack_samples(np.full((100, 1), key, np.float32), TRUE_S[:100])
        content += chunk(Tag.STREAM_HEADER, header.encode(), key) + chunk(Tag.SAMPLES, samples, key)
    (path := tmp_path / "a.xdf").write_bytes(content)
    for key, setting in enumerate(({"source_id": "id1"}, {"host": "bed2"}, {"type": "lfp"}), 1):
        signal, samples, _ = opened(path, stream=setting)
        assert (samples[0, 0], f"on bed{key}" in signal.notes[0]) == (key, True)
    with pytest.raises(UserError, match=r"(?s)several signals.*bed1.*bed2.*stream\.host"):
        opened(path)


def test_mind_monitor(tmp_path):
    began = datetime(2024, 2, 1, 23, 59, 50)
    lines = ["TimeStamp,Delta_TP9,RAW_TP9,RAW_AF7,Battery,Elements"]
    for n, at_s in enumerate(TRUE_S):
        stamp = (began + timedelta(seconds=at_s)).isoformat(" ", "milliseconds")
        lines += [f"{stamp},,,,,/muse/elements/blink"] * (n % 700 == 0)
        lines.append(f"{stamp},0.5,{n}.5,800.1,97.9")
    (path := tmp_path / "a.csv").write_text("\n".join(lines))
    signal, samples, gaps = opened(path)
    assert (signal.labels, signal.rate_hz, gaps) == (["RAW_TP9", "RAW_AF7"], 200, [400])
    assert (samples[:, 0].tolist(), signal.recording.start) == ((INDEX + 0.5).tolist(), began)


@pytest.mark.parametrize("date", ["%Y-%m-%d", "%d/%m/%Y", "%d %b %Y"])
@pytest.mark.parametrize("event", ["/muse/elements/blink", ""])
def test_mind_monitor_after_a_spreadsheet(tmp_path, date, event):
    lines = ["timestamp,elements,delta_tp9,raw_tp9"]
    for n in range(900):
        at = datetime(2024, 2, 1, 23, 59, 58) + timedelta(seconds=n / 200)
        stamp = f"{at:{date} %T.%f}"
        lines += [f"{stamp},{event},,", ",,,"] * (n % 100 == 3) + [f"{stamp},,0.5,{n % 9}.5"]
    (path := tmp_path / "a.csv").write_text("\n".join(lines))
    signal, samples, gaps = opened(path)
    assert (signal.labels, signal.rate_hz, len(samples), gaps) == (["raw_tp9"], 200, 900, [])


def test_openbci(tmp_path):
    head = "%OpenBCI Raw EXG Data\n%Number of channels = 1\n%Sample Rate = 200 Hz\n"
    titles = "Sample Index, EXG Channel 0, Accel Channel 0, Timestamp, Timestamp (Formatted)\n"
    lines = (
        f"{n % 256}.0, {n}.5, {'0.9' * (n % 10 == 0)}, {1.7e9 + s:.4f}, 2023-11-14 23:13:20.000\n"
        for n, s in enumerate(HABITS["bursts"])
    )
    (path := tmp_path / "a.txt").write_text(head + titles + "".join(lines))
    signal, samples, gaps = opened(path)
    assert (signal.labels, signal.rate_hz, len(gaps)) == (["EXG Channel 0"], 200, 1)
    assert samples[:, 0].tolist() == (INDEX + 0.5).tolist()
    path.write_text("".join(f"{n % 7}.5,2.5{',0.1,0.9,0.4' * (n % 10 == 8)}\n" for n in range(500)))
    assert opened(path, 250)[1].shape == (500, 2)


@pytest.mark.parametrize("error", ["#VALUE!", "#DIV/0!", "#WERT!", "#¡VALOR!", "#ЗНАЧ!", "#NV"])
@pytest.mark.parametrize("row", [0, 3])
def test_a_spreadsheets_error_keeps_its_row(tmp_path, error, row):
    cells = [error if n == row else f"{n}.5" for n in range(9)]
    (path := tmp_path / "a.csv").write_text("\n".join(["Cz", *cells]), encoding="utf-8")
    signal, samples, _ = opened(path, 100)
    assert (len(samples), np.flatnonzero(np.isnan(samples)).tolist()) == (9, [row])
    assert "missing sample" in " ".join(signal.notes)


def test_a_legacy_code_page_is_named_unless_it_cannot_matter(tmp_path, caplog):
    (tmp_path / "a.csv").write_text("Cz (µV)\n1.5\n2.5\n", encoding="cp1252")
    opened(tmp_path / "a.csv", 100)
    assert not caplog.text
    (tmp_path / "a.toml").write_text('subject = "Иванов"', encoding="cp1251")
    load_config(files=tmp_path / "a.toml")
    assert "a.toml is not in UTF-8" in caplog.text
