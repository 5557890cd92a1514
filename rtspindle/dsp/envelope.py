"""Causal band envelopes, as a bank: several bands of one signal.

With few channels, each band takes only `stride` lanes, and several are followed in one step. A band
of a lower order than its neighbours goes through sections that change nothing, so it comes out the
same in any company.
"""

import math
from collections.abc import Sequence
from typing import Annotated, NamedTuple

import numpy as np

from rtspindle.dsp import design
from rtspindle.dsp.iir import MAX_SECTIONS, Section, SectionState, run_section, set_section
from rtspindle.dsp.jit import inline
from rtspindle.dsp.lanes import WIDTH, Lanes, fused, load, maximum, repeat, store
from rtspindle.dsp.records import Many, Record, Singles

MAX_BANDS = 96

_FLOOR = 1e-12  # µV²; keeps logarithms finite
_MOST_STAGES = MAX_BANDS * MAX_SECTIONS
_UNCHANGED = np.array([1.0, -2, 1, 1, -2, 1])  # only its b0 is not 0, so its memory stays 0


class Envelope(NamedTuple):
    band_hz: design.Band
    order: int
    smooth_s: float


class Stage(Record):
    section: Section
    source: int  # which of the signals it filters


class Meter(Record):
    twice_cosine: Lanes  # of the angle that the centre frequency turns through in one sample
    gain: Lanes
    rate: Lanes  # the share of each new sample in the mean
    source: int


class Bank(Record):
    """All first sections come first, and so on, so that no stage waits for the one before."""

    stride: int
    stage_count: int
    meter_count: int
    stages: Annotated[Many[Stage], _MOST_STAGES]
    meters: Annotated[Many[Meter], MAX_BANDS]


class BankState(Record):
    powers: Annotated[Singles, (MAX_BANDS + 1) * WIDTH]  # the amplitudes squared, in µV²
    previous: Annotated[Many[Lanes], MAX_BANDS]
    signals: Annotated[Many[Lanes], _MOST_STAGES + 1]  # the input, and what each stage makes
    memories: Annotated[Many[SectionState], _MOST_STAGES]


class Pace(Record):
    """How envelopes take in the present sample, lane by lane."""

    open: Lanes  # 1, or 0 to stand still
    least_rate: Lanes  # 1 / the samples so far, which makes a young mean unbiased


def set_bank(bank: Bank, envelopes: Sequence[Envelope], rate_hz: float, stride: int) -> None:
    bank.stride, abreast = stride, WIDTH // stride
    groups = [envelopes[first : first + abreast] for first in range(0, len(envelopes), abreast)]
    bank.meter_count = len(groups)
    for depth in range(MAX_SECTIONS):
        for meter, group in zip(bank.meters, groups, strict=False):
            if depth < max(each.order for each in group):
                stage = bank.stages[bank.stage_count]
                bank.stage_count += 1
                stage.source, meter.source = meter.source, bank.stage_count
                for place, each in enumerate(group):
                    sos = design.band_pass(each.band_hz, each.order, rate_hz)
                    row = sos[depth] if depth < len(sos) else _UNCHANGED
                    set_section(stage.section, row, slice(place * stride, (place + 1) * stride))
    for index, each in enumerate(envelopes):
        meter, place = bank.meters[index // abreast], index % abreast
        lanes = slice(place * stride, (place + 1) * stride)
        twice_cosine, gain = design.power_meter(each.band_hz, each.order, rate_hz)
        meter.twice_cosine[lanes], meter.gain[lanes] = twice_cosine, gain
        meter.rate[lanes] = rate_for(each.smooth_s, rate_hz)


def rate_for(time_constant_s: float, rate_hz: float) -> float:
    """The share of each new value in a running mean with this time constant."""
    return -math.expm1(-1 / (time_constant_s * rate_hz)) if time_constant_s else 1.0


@inline
def follow(bank: Bank, state: BankState, is_open: Lanes, least_rate: Lanes, x: Lanes) -> None:
    """Take one sample, at a `Pace`.

    Two successive samples of a sine give its amplitude, with no ripple to smooth away and so with
    less delay than rectifying would cost.
    """
    state.signals[0] = repeat(x, bank.stride)
    is_open, least_rate = repeat(is_open, bank.stride), repeat(least_rate, bank.stride)
    for index in range(bank.stage_count):
        stage = bank.stages[index]
        y = run_section(stage.section, state.memories[index], state.signals[stage.source])
        state.signals[index + 1] = y
    for index in range(bank.meter_count):
        meter, mean = bank.meters[index], load(state.powers, index * WIDTH)
        now, before = state.signals[meter.source], state.previous[index]
        state.previous[index] = now
        power = meter.gain * fused(before, before - meter.twice_cosine * now, now * now)
        rate = is_open * maximum(meter.rate, least_rate)
        store(state.powers, index * WIDTH, fused(rate, power - mean, mean))


@inline
def mean_power(bank: Bank, state: BankState, band: int) -> Lanes:
    """The lanes that have no channel hold other bands' powers."""
    return maximum(load(state.powers, band * bank.stride), _FLOOR)
