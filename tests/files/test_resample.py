import edfio
import numpy as np
import pytest

from rtspindle import Gap, detect
from rtspindle.files.resample import Resampler
from rtspindle.offline.detect import prepare
from tests.helpers import noise


def resampled(samples, from_hz, count, piece=10**6, take=10**6):
    pieces = (samples[at : at + piece, None] for at in range(0, len(samples), piece))
    resampler = Resampler(pieces, from_hz, 200)
    return np.hstack([resampler.take(at, min(take, count - at)) for at in range(0, count, take)])


@pytest.mark.parametrize("from_hz", [100, 128, 512])
def test_the_muscle_band_passes_causally_however_the_pieces_are_cut(from_hz):
    wave = 500 + np.sin(2 * np.pi * 30 * np.arange(5 * from_hz) / from_hz)
    whole = resampled(wave, from_hz, 1000)
    expected = 500 + np.sin(2 * np.pi * 30 * (np.arange(1000) / 200 - 6 / min(from_hz, 200)))
    np.testing.assert_allclose(whole[50:], expected[50:], atol=0.03)
    np.testing.assert_array_equal(resampled(wave, from_hz, 1000, piece=7, take=13), whole)
    wave[2 * from_hz + 1 :] = 0
    np.testing.assert_array_equal(resampled(wave, from_hz, 1000)[:401], whole[:401])


def test_what_the_new_rate_cannot_carry_is_removed():
    assert resampled(np.sin(2 * np.pi * 170 * np.arange(2000) / 1000), 1000, 400)[50:].std() < 0.01


def test_a_gap_keeps_the_channel_in_step():
    resampler = Resampler(iter([np.zeros((100, 1)), Gap(900), np.ones((100, 1))]), 100, 200)
    assert not resampler.take(0, 200).any()
    assert resampler.take(2000, 200)[30:].tolist() == [1] * 170


def test_an_emg_at_another_rate_joins_the_run(tmp_path):
    rates = {"EMG chin": 100, "C3": 200}
    signals = [edfio.EdfSignal(noise(9, hz)[:, 0], hz, label=name) for name, hz in rates.items()]
    edfio.Edf(signals).write(path := tmp_path / "a.edf")
    samples = np.vstack(list(prepare(path, None).signal.pieces()))
    np.testing.assert_allclose(samples[:, 1], signals[1].data, atol=1e-3)
    assert np.corrcoef(samples[12::2, 0], signals[0].data[:-6])[0, 1] > 0.99
    notes = " ".join(detect(path).info["notes"])
    assert "Resampled to 200 Hz: EMG chin from 100 Hz." in notes
    assert "no EMG" not in notes
