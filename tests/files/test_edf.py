import edfio
import mne
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from rtspindle import UserError, detect
from rtspindle.files.readers import open_file
from tests.helpers import noise, write_edf


def column(recording, index):
    return np.vstack(list(recording.read([index], recording.channels[index].rate_hz)))[:, 0]


@pytest.mark.parametrize(
    "name",
    [
        "test.edf",
        "test_subsecond.edf",
        "test_utf8.edf",
        "test_uneven_samp.edf",
        "duplicate_channel_labels.edf",
    ],
)
def test_each_channel_equals_edfios_at_its_own_rate(data, name):
    recording, signals = (
        open_file(data / "formats/edf" / name),
        edfio.read_edf(data / "formats/edf" / name).signals,
    )
    assert [c.rate_hz for c in recording.channels] == [s.sampling_frequency for s in signals]
    for index in {0, len(signals) // 2, len(signals) - 1}:
        np.testing.assert_allclose(column(recording, index), signals[index].data, atol=1e-6)


def test_bdf_equals_mnes(data):
    path = data / "formats/edf/test.bdf"
    expected = 1e6 * mne.io.read_raw_bdf(path, verbose="error").get_data([5])[0]
    np.testing.assert_allclose(column(open_file(path), 5), expected, atol=1e-6)


@pytest.mark.parametrize(("unit", "per_uv"), [("mV", 1e-3), ("V", 1e-6), ("UV", 1)])
def test_a_declared_unit_is_converted(tmp_path, night, unit, per_uv):
    path = write_edf(tmp_path / "a.edf", {"Cz": night.samples[:, 1] * per_uv}, 250, unit)
    amplitudes = (
        run.events.query("status == 'confirmed'")["amplitude_uv"]
        for run in (detect(path), detect(night.samples[:, 1], rate_hz=250))
    )
    assert next(amplitudes).median() == pytest.approx(next(amplitudes).median(), rel=0.01)


def test_gaps_in_edf_plus_d_are_gaps_and_later_times_are_right(tmp_path):
    path = tmp_path / "a.edf"
    edfio.Edf([edfio.EdfSignal(noise(60)[:, 0], 200, label="Cz")], annotations=[]).write(path)
    content = path.read_bytes().replace(b"EDF+C", b"EDF+D")
    for second in range(59, 39, -1):
        content = content.replace(b"+%d\x14\x14" % second, b"+%d\x14\x14" % (second + 25))
    path.write_bytes(content)
    states = detect(path).states
    assert states.query("trial_type == 'gap'")[["onset", "duration"]].values.tolist() == [[40, 25]]
    assert states["duration"].sum() == pytest.approx(85)


def test_only_a_chosen_dummy_channel_can_fail(tmp_path):
    path = write_edf(tmp_path / "a.edf", {"Cz": noise(5)[:, 0], "spare": noise(5)[:, 0]}, 200)
    content = bytearray(path.read_bytes())
    minimum, maximum = 256 + 2 * 104 + 8, 256 + 2 * 112 + 8
    content[maximum : maximum + 8] = content[minimum : minimum + 8]
    path.write_bytes(content)
    assert detect(path, channels=["Cz"]).info["summary"]["duration_s"] == 5
    with pytest.raises(UserError, match=r'"spare".*no usable range'):
        detect(path)


def test_a_cut_file_is_read_as_far_as_it_goes_and_says_so(tmp_path):
    path = write_edf(tmp_path / "a.edf", {"Cz": noise(5)[:, 0]}, 200)
    path.write_bytes(path.read_bytes()[:-100])
    info = detect(path).info
    assert info["summary"]["duration_s"] == 4
    assert "reading 4 whole records" in info["notes"][0]


def test_channels_at_another_rate_are_named_and_left_out(tmp_path):
    rates = {"C3": 200, "C4": 200, "O1": 100, "EMG 1": 1}
    edfio.Edf(
        [edfio.EdfSignal(noise(5, 200)[: 5 * hz, 0], hz, label=name) for name, hz in rates.items()]
    ).write(path := tmp_path / "a.edf")
    info = detect(path).info
    assert list(info["summary"]["channels"]) == ["C3", "C4"]
    assert "Left out, not being at 200 Hz: O1, EMG 1." in info["notes"]
    assert detect(path, channels=["O1"]).info["source"]["rate_hz"] == 100
    with pytest.raises(UserError, match="differ in rate: C3 at 200 Hz, O1 at 100 Hz"):
        detect(path, channels=["C3", "O1"])


@given(
    st.lists(st.tuples(st.integers(0, 511), st.sampled_from(b"0123456789-. e\0\xff")), max_size=40)
)
def test_a_damaged_header_gives_samples_or_a_clear_error(tmp_path, damage):
    content = bytearray(write_edf(tmp_path / "a.edf", {"Cz": noise(2)[:, 0]}, 200).read_bytes())
    for place, byte in damage:
        content[place] = byte
    (tmp_path / "a.edf").write_bytes(content)
    try:
        samples = column(open_file(tmp_path / "a.edf"), 0)
    except UserError:
        return
    assert 0 < len(samples) <= len(content) // 2
