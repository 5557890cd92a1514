"""Each format gives its reference's samples, or the true reason why not."""

import struct
import sys

import mne
import numpy as np
import pytest
import pyxdf
import scipy.io

from rtspindle import Gap, UserError, detect
from rtspindle.files.readers import open_file
from rtspindle.sources.channels import uv_per
from tests.helpers import noise

REFUSED = {"Compressed": "compressed data format", "SC4001EC-Hypnogram": "Is it a hypnogram"}


def samples_of(recording, columns=None):
    columns = columns or range(len(recording.channels))
    pieces = recording.read(columns, recording.channels[columns[0]].rate_hz or 100)
    return np.vstack([piece for piece in pieces if not isinstance(piece, Gap)])


def assert_as_in_mne(recording, path):
    options = {"data_format": "int16"} if path.suffix == ".cnt" else {}
    raw = mne.io.read_raw(path, verbose="error", **options)
    labels = [each.label for each in recording.channels]
    compared = 0
    for column, channel in enumerate(recording.channels):
        if not uv_per(channel.unit) or channel.label == "Status":
            continue
        if channel.rate_hz != pytest.approx(raw.info["sfreq"]):
            own = mne.io.read_raw(path, include=[channel.label], verbose="error").get_data()
        else:
            own = raw.get_data([channel.label if labels.count(channel.label) == 1 else column])
        ours_uv = samples_of(recording, [column])[:, 0] * uv_per(channel.unit)
        np.testing.assert_allclose(ours_uv, 1e6 * own[0], 1e-6, 1e-4, err_msg=str(path))
        compared += 1
    assert compared, path


def assert_as_in_pyxdf(recording, path):
    streams, _ = pyxdf.load_xdf(path, synchronize_clocks=False)
    ours = samples_of(recording)
    assert any(np.array_equal(ours, stream["time_series"]) for stream in streams), path


def assert_as_stored(recording, path):
    loaders = {".npy": np.load, ".txt": np.loadtxt, ".mat": lambda p: scipy.io.loadmat(p)["data"].T}
    np.testing.assert_array_equal(samples_of(recording), loaders[path.suffix](path))


@pytest.mark.parametrize("folder", ["brainvision", "cnt", "curry", "edf", "xdf"])
def test_every_public_file_equals_its_reference(data, folder):
    checks = dict.fromkeys((".edf", ".bdf", ".vhdr", ".fif", ".cnt", ".cdt"), assert_as_in_mne)
    checks |= dict.fromkeys((".npy", ".mat", ".txt"), assert_as_stored)
    checks[".xdf"] = assert_as_in_pyxdf
    paths = [p for p in (data / "formats" / folder).iterdir() if p.suffix in checks]
    assert paths
    for path in (path for path in paths if path.stem != "LICENSE"):
        if path.stem in REFUSED:
            with pytest.raises(UserError, match=REFUSED[path.stem]):
                open_file(path)
        else:
            checks[path.suffix](open_file(path), path)


@pytest.mark.parametrize("name", ["Float.cdt", "Float.cdt.dpo"])
def test_curry_equals_its_makers_reference(data, name):
    expected = np.load(data / "formats/curry/ref_data_continuos.npy")
    ours = samples_of(open_file(data / "formats/curry" / name), range(31))
    np.testing.assert_allclose(ours, expected[:, :31], 1e-6)


def test_brainvisions_data_file_leads_to_its_header(data):
    assert open_file(data / "formats/brainvision/test.eeg").name.endswith("test.vhdr")


def test_a_cnt_files_width_is_told_from_its_samples(data, tmp_path):
    narrow = data / "formats/cnt/scan41_short.cnt"
    content, start = narrow.read_bytes(), 900 + 75 * 128
    (end,) = struct.unpack_from("<I", content, 886)
    body = np.frombuffer(content[start:end], "<i2").astype("<i4").tobytes()
    header = bytearray(content[:start])
    struct.pack_into("<I", header, 886, start + len(body))
    (wide := tmp_path / "wide.cnt").write_bytes(header + body + content[end:])
    recording = open_file(wide)
    assert "32 bits" in recording.notes[0]
    np.testing.assert_array_equal(samples_of(recording), samples_of(open_file(narrow)))


def test_what_a_fif_did_not_acquire_is_a_gap(tmp_path):
    raw = mne.io.RawArray(noise(20).T / 1e6, mne.create_info(["Cz"], 200, "eeg"), verbose="error")
    raw.set_annotations(mne.Annotations([5], [3], ["BAD_ACQ_SKIP"]))
    raw.save(path := tmp_path / "a_raw.fif", verbose="error")
    states = detect(path).states
    assert states.query("trial_type == 'gap'")[["onset", "duration"]].values.tolist() == [[5, 3]]


@pytest.mark.parametrize(
    ("name", "content", "module", "extra"),
    [
        ("a.cnt", b"Version", "mne", "mne"),
        ("a.pvfs", b"PVFS", "pvfs_tools.Core.pvfs_binding", "pvfs"),
    ],
)
def test_a_format_that_needs_an_extra_says_which(
    tmp_path, monkeypatch, name, content, module, extra
):
    (tmp_path / name).write_bytes(content)
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(UserError, match=f"pip install .*{extra}"):
        open_file(tmp_path / name)


@pytest.mark.parametrize("name", ["a.cnt", "a.vhdr", "a.fif", "a.eeg", "a.mat", "a.cdt", "a.npy"])
def test_rubbish_under_any_name_is_a_clear_error(tmp_path, name):
    (tmp_path / name).write_bytes(np.random.default_rng(0).bytes(5000))
    with pytest.raises(UserError, match=name):
        open_file(tmp_path / name)


def test_npy_is_read_either_way_up_and_never_unpickled(tmp_path):
    np.save(path := tmp_path / "a.npy", (samples := noise(5, channels=2)).T)
    np.testing.assert_array_equal(samples_of(open_file(path)), samples)
    np.save(path := tmp_path / "b.npy", np.array([{"a": 1}]), allow_pickle=True)
    with pytest.raises(UserError, match="never loaded"):
        open_file(path)


def test_mat_gives_its_rate_and_labels(tmp_path):
    samples = noise(5, channels=2)
    fields = {"x": samples.T, "Fs": 200, "labels": ["C3", "EMG"], "time": np.arange(1000.0)}
    scipy.io.savemat(path := tmp_path / "a.mat", {"night": fields})
    recording = open_file(path)
    assert [(c.label, c.rate_hz) for c in recording.channels] == [("C3", 200), ("EMG", 200)]
    np.testing.assert_array_equal(samples_of(recording), samples)


def test_pvfs_gives_what_its_library_wrote_and_is_left_untouched(tmp_path):
    library = pytest.importorskip("pvfs_tools.Core.pvfs_data_file", reason="needs pypvfs")
    samples, writer = noise(6, 400, channels=2).astype(np.float32), library.PvfsDataFile()
    path = tmp_path / "a.pvfs"
    assert writer.create(str(path))
    for label, values in zip(("EEG1", "EMG"), samples.T, strict=True):
        channel = writer.create_channel(label, data_rate=400, unit="uV")
        for block, second in zip(values.reshape(6, 400), (0, 1, 2, 3, 9, 10), strict=True):
            channel.append_block(library.HighTime(1_700_000_000 + second, 0.25), block.tolist())
    writer.close()
    content, recording = path.read_bytes(), open_file(path)
    assert [(c.label, c.unit, c.rate_hz) for c in recording.channels] == [
        ("EEG1", "uV", 400),
        ("EMG", "uV", 400),
    ]
    np.testing.assert_array_equal(samples_of(recording), samples)
    states = detect(path, "pinnacle-8202").states
    assert states.query("trial_type == 'gap'")[["onset", "duration"]].values.tolist() == [[4, 5]]
    assert path.read_bytes() == content
