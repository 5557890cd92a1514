from functools import cache

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numba import types
from scipy import signal

from rtspindle.dsp import design
from rtspindle.dsp.envelope import Envelope, EnvelopeState, Pace, follow, set_envelope
from rtspindle.dsp.fir import Fir, Ring, convolve, set_fir, slot
from rtspindle.dsp.iir import Cascade, CascadeState, run_cascade, set_cascade
from rtspindle.dsp.jit import entry_point
from rtspindle.dsp.lanes import WIDTH, load, log
from rtspindle.dsp.records import Record, allocate, array_type

IIR, FIR, POWER, LOG = range(4)


class Bench(Record):
    cascade: Cascade
    memory: CascadeState
    fir: Fir
    ring: Ring
    envelope: Envelope
    level: EnvelopeState
    pace: Pace


def _drive(benches, kernel, samples, out):
    bench = benches[0]
    for row in range(len(samples)):
        y = bench.ring[slot(row)] = load(samples[row], 0)
        if kernel == IIR:
            y = run_cascade(bench.cascade, bench.memory, y)
        elif kernel == FIR:
            y = convolve(bench.fir, bench.ring, row)
        elif kernel == POWER:
            y = follow(bench.envelope, bench.level, bench.pace, y)
        else:
            y = log(y)
        for lane in range(WIDTH):
            out[row, lane] = y[lane]


@cache
def _compiled():
    return entry_point(_drive, array_type(Bench), types.int64, *[types.float64[:, ::1]] * 2)


def run(kernel, samples, prepare=lambda bench: None):
    benches, out = allocate(Bench), np.empty_like(samples)
    benches[0].pace.open = 1
    prepare(benches[0])
    _compiled()(benches, kernel, samples, out)
    return out


def white(count):
    return np.random.default_rng(0).standard_normal((count, WIDTH))


@given(
    st.floats(0.1, 30), st.floats(1.1, 3), st.integers(1, 4), st.sampled_from([200, 1000, 30000])
)
def test_a_cascade_equals_sosfilt(low_hz, ratio, order, rate_hz):
    sos, samples = design.band_pass((low_hz, low_hz * ratio), order, rate_hz), white(2000)
    ours = run(IIR, samples, lambda bench: set_cascade(bench.cascade, sos))
    expected = signal.sosfilt(sos, samples, axis=0)
    np.testing.assert_allclose(ours, expected, rtol=0, atol=1e-9 * np.abs(expected).max())


def test_a_band_from_a_tenth_of_a_hertz_is_stable_at_30_khz():
    rate_hz, sos = 30000, design.band_pass((0.1, 4), 4, 30000)
    times = np.arange(60 * rate_hz) / rate_hz
    samples = np.repeat((1000 + np.sin(2 * np.pi * 0.7 * times))[:, None], WIDTH, axis=1)
    ours = run(IIR, samples, lambda bench: set_cascade(bench.cascade, sos))[:, 0]
    np.testing.assert_allclose(ours, signal.sosfilt(sos, samples[:, 0]), atol=1e-4)
    assert np.abs(ours[-3 * rate_hz :]).max() == pytest.approx(1, abs=0.01)


@given(st.integers(1, 1021))
def test_an_fir_equals_lfilter(count):
    taps, samples = np.random.default_rng(count).standard_normal(count), white(3000)
    ours = run(FIR, samples, lambda bench: set_fir(bench.fir, taps))
    np.testing.assert_allclose(ours, signal.lfilter(taps, 1, samples, axis=0), atol=1e-10)


@pytest.mark.parametrize("rate_hz", [100, 200, 399])
def test_an_unsmoothed_envelope_reads_a_sines_amplitude_without_ripple(rate_hz):
    amplitudes = np.arange(1.0, WIDTH + 1)
    samples = np.sin(2 * np.pi * np.sqrt(11 * 16) * np.arange(1000) / rate_hz)[:, None] * amplitudes
    power = run(POWER, samples, lambda bench: set_envelope(bench.envelope, (11, 16), 2, 0, rate_hz))
    np.testing.assert_allclose(np.sqrt(power[500:]) / amplitudes, 1, atol=0.02)
    assert np.ptp(power[500:, 0]) < 1e-4


def test_the_logarithm_is_within_its_stated_error():
    values = np.geomspace(1e-300, 1e300, 1000 * WIDTH).reshape(-1, WIDTH)
    np.testing.assert_allclose(run(LOG, values), np.log(values), rtol=0, atol=1e-7)


def test_analytic_taps_reproduce_filtfilt_and_hilbert():
    samples, rate_hz, reach = white(20000)[:, 0], 400, 200
    taps = design.analytic_taps(
        design.forward_backward("butterworth", (9, 16), 2), rate_hz, reach, reach
    )
    expected = signal.hilbert(signal.sosfiltfilt(design.band_pass((9, 16), 2, rate_hz), samples))
    ours = np.convolve(samples, taps, "same")
    assert np.abs(ours - expected)[2000:-2000].max() < 0.03 * expected.std()
    assert abs(taps.sum()) < 1e-12


@pytest.mark.parametrize("decimation", [2, 5, 10, 150])
def test_nothing_that_would_alias_into_the_bands_gets_through(decimation):
    kept = np.linspace(0, 0.2, 50)  # in units of the new rate
    folded = np.concatenate([1 - np.linspace(0, 0.25, 50), 1 + kept])
    sos, folded = design.anti_alias(decimation), folded[folded <= decimation / 2]
    assert np.abs(signal.sosfreqz(sos, kept, fs=decimation)[1]).min() > 0.97
    assert np.abs(signal.sosfreqz(sos, folded, fs=decimation)[1]).max() < 4e-4
