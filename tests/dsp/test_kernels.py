from functools import cache
from typing import Annotated

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numba import types
from scipy import signal

from rtspindle.dsp import design
from rtspindle.dsp.envelope import Bank, BankState, Envelope, follow, mean_power, set_bank
from rtspindle.dsp.fir import Fir, Ring, convolve, set_fir, slot
from rtspindle.dsp.iir import Cascade, CascadeState, run_cascade, set_cascade
from rtspindle.dsp.jit import entry_point
from rtspindle.dsp.lanes import WIDTH, Lanes, load, log, spread
from rtspindle.dsp.records import Many, Record, allocate, array_type
from rtspindle.dsp.scatter import MOST_TAPS, Outputs, Scatter, output, scatter_inputs, set_scatter

IIR, FIR, POWER, SCATTER, LOG = range(5)
STRIDES = st.sampled_from([1, 2, 4])


class Bench(Record):
    cascade: Cascade
    memory: CascadeState
    fir: Fir
    ring: Ring
    bank: Bank
    levels: BankState
    band: int
    scatter: Scatter
    outputs: Outputs
    inputs: Annotated[Many[Lanes], 8]


def _drive(benches, kernel, samples, out):
    bench = benches[0]
    for row in range(len(samples)):
        y = bench.ring[slot(row)] = load(samples[row], 0)
        if kernel == IIR:
            y = run_cascade(bench.cascade, bench.memory, y)
        elif kernel == FIR:
            y = convolve(bench.fir, bench.ring, row)
        elif kernel == POWER:
            follow(bench.bank, bench.levels, spread(1.0), spread(0.0), y)
            y = mean_power(bench.bank, bench.levels, bench.band)
        elif kernel == SCATTER:
            step, age = divmod(row, bench.scatter.inputs)
            bench.inputs[bench.scatter.inputs - 1 - age] = y
            if age == bench.scatter.inputs - 1:
                scatter_inputs(bench.scatter, bench.outputs, bench.inputs, step)
            y = output(bench.outputs, step)
        else:
            y = log(y)
        for lane in range(WIDTH):
            out[row, lane] = y[lane]


@cache
def _compiled():
    return entry_point(_drive, array_type(Bench), types.int64, *[types.float32[:, ::1]] * 2)


def run(kernel, samples, prepare=lambda bench: None):
    samples = samples.astype(np.float32)
    benches, out = allocate(Bench), np.empty_like(samples)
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
    np.testing.assert_allclose(ours, expected, rtol=0, atol=2e-5 * np.abs(expected).max())


@pytest.mark.parametrize(
    ("rate_hz", "sos", "error_uv"),
    [
        (400, design.band_pass((0.1, 4), 4, 400), 0.05),
        (30000, design.notches([50, 60], 1, 30000), 0.05),
        (30000, design.anti_alias(150), 0.05),
        (30000, design.band_pass((0.1, 4), 4, 30000), 0.2),  # far slower than any that is in use
    ],
)
def test_slow_filters_stay_right_on_an_offset_of_a_millivolt(rate_hz, sos, error_uv):
    times = np.arange(60 * rate_hz) / rate_hz
    samples = np.repeat(
        (1000 + 20 * np.sin(2 * np.pi * np.outer(times, (0.7, 50))).sum(1))[:, None], WIDTH, axis=1
    )
    ours = run(IIR, samples, lambda bench: set_cascade(bench.cascade, sos))[:, 0]
    np.testing.assert_allclose(ours, signal.sosfilt(sos, samples[:, 0]), atol=error_uv)


@given(st.integers(1, 1021))
def test_an_fir_equals_lfilter(count):
    taps, samples = np.random.default_rng(count).standard_normal(count), white(3000)
    ours = run(FIR, samples, lambda bench: set_fir(bench.fir, taps))
    np.testing.assert_allclose(ours, signal.lfilter(taps, 1, samples, axis=0), atol=2e-4)


@pytest.mark.parametrize("rate_hz", [100, 200, 399])
def test_an_unsmoothed_envelope_reads_a_sines_amplitude_without_ripple(rate_hz):
    amplitudes = np.arange(1.0, WIDTH + 1)
    samples = np.sin(2 * np.pi * np.sqrt(11 * 16) * np.arange(1000) / rate_hz)[:, None] * amplitudes
    sigma = [Envelope((11, 16), 2, 0)]
    power = run(POWER, samples, lambda bench: set_bank(bench.bank, sigma, rate_hz, WIDTH))
    np.testing.assert_allclose(np.sqrt(power[500:]) / amplitudes, 1, atol=0.02)
    assert np.ptp(power[500:, 0]) < 1e-4


@given(st.lists(st.integers(1, 4), min_size=1, max_size=12), st.integers(0, 11), STRIDES)
def test_a_band_comes_out_the_same_in_any_company(orders, band, stride):
    envelopes = [Envelope((2 + n, 5 + 2 * n), order, 0.05 * n) for n, order in enumerate(orders)]
    band %= len(orders)

    def among_others(bench):
        set_bank(bench.bank, envelopes, 200, stride)
        bench.band = band

    alone = run(
        POWER, white(300), lambda bench: set_bank(bench.bank, [envelopes[band]], 200, WIDTH)
    )
    np.testing.assert_array_equal(
        run(POWER, white(300), among_others)[:, :stride], alone[:, :stride]
    )


@given(st.integers(1, 7), st.integers(1, MOST_TAPS) | st.just(MOST_TAPS), STRIDES)
def test_scattering_equals_lfilter_and_is_the_same_at_any_stride(inputs, count, stride):
    taps = np.random.default_rng(count).standard_normal(max(count // inputs, 1) * inputs)
    samples, complete = white(2500 * inputs), slice(inputs - 1, None, inputs)
    full, packed = (
        run(SCATTER, samples, lambda bench, n=n: set_scatter(bench.scatter, taps, inputs, n))
        for n in (WIDTH, stride)
    )
    expected = signal.lfilter(taps, 1, samples, axis=0)
    np.testing.assert_allclose(full[complete], expected[complete], atol=5e-4)
    np.testing.assert_array_equal(packed[complete, :stride], full[complete, :stride])


def test_the_logarithm_is_within_its_stated_error():
    values = np.geomspace(1e-37, 1e37, 1000 * WIDTH).reshape(-1, WIDTH)
    np.testing.assert_allclose(run(LOG, values), np.log(values), rtol=0, atol=1e-5)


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
