import numpy as np
import pytest
from scipy import signal

from rtspindle import UserError, load_config, simulate
from rtspindle.config.load import built_in


def test_the_same_seed_gives_the_same_night():
    first, again, other = (simulate("telemetry", 90, seed=seed, channels=2) for seed in (1, 1, 2))
    np.testing.assert_array_equal(first.samples, again.samples)
    assert first.events == again.events != other.events


@pytest.mark.parametrize("profile", built_in("profile"))
def test_events_peak_at_their_multiple_of_the_backgrounds_median_envelope(profile):
    options = {"stages": [("nrem", 600)], "channels": 1, "artifacts_per_hour": 0}
    night, quiet = (simulate(profile, 600, strength=s, **options) for s in (6, 1e-9))
    for kind, detector in load_config(profile).detectors.items():
        band = signal.butter(8, detector.band_hz, "bandpass", fs=night.rate_hz, output="sos")
        median_uv = np.median(np.abs(signal.hilbert(signal.sosfiltfilt(band, quiet.samples[:, 0]))))
        (amplitude_uv,) = {event.amplitude_uv for event in night.events if event.trial_type == kind}
        assert amplitude_uv / median_uv == pytest.approx(6, rel=0.1)


def test_events_lie_in_nrem_and_sequences_run_theta_downstate_spindle(night):
    assert all(40 <= event.onset < 260 for event in night.events)
    cz = [event for event in night.events if event.channel == "Cz"]
    triples = zip(cz, cz[1:], cz[2:], strict=False)
    sequences = [
        [e.trial_type for e in triple]
        for triple in triples
        if triple[2].onset - triple[0].onset < 1.5
    ]
    assert sequences
    assert all(kinds == ["theta_burst", "downstate", "spindle"] for kinds in sequences)


def power(night, low_hz, high_hz):
    hz, density = signal.welch(night.samples[:, 0], night.rate_hz, nperseg=2000)
    return density[(hz >= low_hz) & (hz <= high_hz)].mean()


def test_the_amplifier_filters_and_adds_noise_as_it_is_told():
    def night(**amplifier):
        return simulate(duration_s=300, stages=[("n2", 300)], artifacts_per_hour=0, **amplifier)

    plain = night()
    assert power(night(low_pass_hz=30), 29, 31) / power(plain, 29, 31) == pytest.approx(0.5, 0.1)
    assert power(night(high_pass_hz=2), 1.9, 2.1) / power(plain, 1.9, 2.1) == pytest.approx(
        0.5, 0.1
    )
    assert power(night(noise_uv=6), 30, 45) - power(plain, 30, 45) == pytest.approx(36 / 50, 0.1)
    with pytest.raises(UserError, match="between 0 and 125 Hz"):
        night(low_pass_hz=200)


def test_n3_has_far_more_slow_waves_than_n2_and_a_mouse_has_neither():
    n2, n3 = (simulate(duration_s=300, stages=[(stage, 300)]) for stage in ("n2", "n3"))
    assert power(n3, 0.5, 2) > 4 * power(n2, 0.5, 2)
    with pytest.raises(UserError, match="wake, nrem, rem"):
        simulate("pinnacle-8202", stages=[("n3", 60)])
