import tracemalloc

import numpy as np
import pytest

from rtspindle import UserError, detect
from rtspindle.offline.detect import prepare
from tests.helpers import night_as_edf, noise, rtspindle, write_edf


def test_the_command_and_the_function_agree_whatever_the_block(night, tmp_path):
    path = night_as_edf(tmp_path / "night.edf", night)
    detect(path, "scalp-eeg", channels=["Cz", "Fz"], out=tmp_path / "api")
    done = rtspindle(
        "detect",
        path,
        "--profile",
        "scalp-eeg",
        "--channels",
        "Cz,Fz",
        "--block",
        7,
        "--out",
        tmp_path / "cli",
    )
    assert (tmp_path / "cli/events.tsv").read_bytes() == (tmp_path / "api/events.tsv").read_bytes()
    assert "Preset human-scalp (human)" in done.stderr
    assert [line.split()[0] for line in done.stdout.splitlines()[1:4]] == ["channel", "Cz", "Fz"]


def test_memory_does_not_grow_with_the_files_length(tmp_path):
    def peak_bytes(minutes):
        samples = np.tile(noise(60, channels=4), (minutes, 1))
        job = prepare(
            write_edf(tmp_path / "a.edf", dict(zip("abcd", samples.T, strict=True)), 200), None
        )
        tracemalloc.start()
        job.run(tmp_path / str(minutes))
        _, peak = tracemalloc.get_traced_memory()
        tracemalloc.stop()
        return peak

    assert peak_bytes(200) < 1.2 * peak_bytes(20)


@pytest.mark.parametrize(
    ("samples", "options", "message"),
    [
        (np.zeros(1000), {}, "does not state its sampling rate"),
        (np.zeros((2, 1000)), {"rate_hz": 100}, "Transpose it"),
        (np.zeros((1000, 2)), {"rate_hz": 100, "labels": ["a"]}, "2 channels, but 1 labels"),
        (np.zeros(1000), {"rate_hz": -1}, "above 0 Hz"),
        ([], {"rate_hz": 100}, "must hold real numbers"),
    ],
)
def test_a_bad_array_is_explained(samples, options, message):
    with pytest.raises(UserError, match=message):
        detect(samples, **options)
