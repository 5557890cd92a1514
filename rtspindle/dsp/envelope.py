"""Causal band envelopes."""

import math

from rtspindle.dsp import design
from rtspindle.dsp.iir import Cascade, CascadeState, run_cascade, set_cascade
from rtspindle.dsp.jit import inline
from rtspindle.dsp.lanes import Lanes, maximum
from rtspindle.dsp.records import Record

_FLOOR = 1e-12  # µV²; keeps logarithms finite


class Envelope(Record):
    band: Cascade
    centre_hz: float
    twice_cosine: float  # of the angle that the centre frequency turns through in one sample
    gain: float
    rate: float  # the share of each new sample in the mean


class EnvelopeState(Record):
    previous: Lanes
    power: Lanes  # the amplitude squared, in µV²
    band: CascadeState


class Pace(Record):
    """How envelopes take in the present sample, lane by lane."""

    open: Lanes  # 1, or 0 to stand still
    least_rate: Lanes  # 1 / the samples so far, which makes a young mean unbiased


def set_envelope(
    envelope: Envelope, band_hz: design.Band, order: int, smooth_s: float, rate_hz: float
) -> None:
    set_cascade(envelope.band, design.band_pass(band_hz, order, rate_hz))
    envelope.centre_hz = math.sqrt(band_hz[0] * band_hz[1])
    envelope.twice_cosine, envelope.gain = design.power_meter(band_hz, order, rate_hz)
    envelope.rate = rate_for(smooth_s, rate_hz)


def rate_for(time_constant_s: float, rate_hz: float) -> float:
    """The share of each new value in a running mean with this time constant."""
    return -math.expm1(-1 / (time_constant_s * rate_hz)) if time_constant_s else 1.0


@inline
def follow(envelope: Envelope, state: EnvelopeState, pace: Pace, x: Lanes) -> Lanes:
    """Take one sample, and return the band's mean power.

    Two successive samples of a sine give its amplitude, with no ripple to smooth away and so with
    less delay than rectifying would cost.
    """
    now, before = run_cascade(envelope.band, state.band, x), state.previous
    state.previous = now
    power = envelope.gain * (now * now + before * (before - envelope.twice_cosine * now))
    state.power += pace.open * maximum(envelope.rate, pace.least_rate) * (power - state.power)
    return mean_power(state)


@inline
def mean_power(state: EnvelopeState) -> Lanes:
    return maximum(state.power, _FLOOR)
