import numpy as np
import pytest
from scipy import signal

from rtspindle.stimulators.sound import Mixer, pink_noise


def played(due_s, expires_s):
    mixer, buffers = Mixer(1000), np.ones((5, 64, 2), np.float32)
    sound = mixer.schedule(np.arange(1, 101, dtype=np.float32)[:, None], due_s, expires_s)
    for index, buffer in enumerate(buffers):
        mixer.fill(buffer, 10 + 0.064 * index)
    return sound, buffers.reshape(-1, 2)


def test_a_sound_is_placed_at_its_sample_by_the_devices_clock():
    sound, frames = played(10.1, 10.12)
    assert sound.started_s == pytest.approx(10.1)
    np.testing.assert_array_equal(frames[:, 1], [0] * 100 + list(range(1, 101)) + [0] * 120)


def test_a_sound_that_cannot_start_in_time_is_not_played():
    sound, frames = played(9.9, 9.92)
    assert (sound.started_s, sound.settled.is_set(), frames.any()) == (None, True, False)


def test_the_noise_is_pink_and_within_full_scale():
    noise = pink_noise(44100)
    hz, power = signal.welch(noise, 44100, nperseg=4096)
    heard = (hz > 100) & (hz < 10000)
    assert np.polyfit(np.log(hz[heard]), np.log(power[heard]), 1)[0] == pytest.approx(-1, abs=0.05)
    assert np.abs(noise).max() == 1
