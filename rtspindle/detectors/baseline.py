"""Thresholds that follow a channel's own clean NREM sleep.

Until the gate has opened, a baseline learns from any clean signal. At the first NREM it starts
afresh, and the provisional values fade out within half a minute. However long the subject lay
awake, the night's thresholds are the same.
"""

import math
from enum import IntEnum
from typing import Annotated

from rtspindle.detectors.channels import Channel, Channels
from rtspindle.detectors.clock import Clock, State
from rtspindle.dsp.histogram import (
    Histogram,
    count,
    mean_and_sd,
    median_deviation,
    quantile,
    summarise,
)
from rtspindle.dsp.jit import inline, kernel
from rtspindle.dsp.lanes import WIDTH
from rtspindle.dsp.records import Many, Record, Row

REFIT_HOPS = 64
_PROVISIONAL_FADES_S = 30.0
_CAUTION_HALVES_S = 1200.0
_ENVELOPE_LAG_S = 1.0  # about how old the values are that a hop learns from


class Statistic(IntEnum):
    MEAN = 0
    MEDIAN = 1
    MEAN_SD = 2
    MEDIAN_MAD = 3
    QUANTILE = 4


class Baseline(Record):
    """The threshold is (centre + multiple × spread) ** (1 / exponent)."""

    statistic: Statistic
    share: float  # for a quantile
    exponent: float
    multiple: float
    turn: int  # the hop at which it refits, so that baselines take turns
    least_s: float  # to have learned, before there is a threshold
    memory_s: float
    caution: float
    calibration_worth_s: float  # infinite when frozen


class Estimate(Record):
    centre: float
    spread: float
    prior_centre: float  # calibrated, or else provisional
    prior_spread: float
    calibrated: bool
    from_nrem: bool
    refit_at_s: float  # on the channel's `learned_s`
    histogram: Histogram


class BaselineState(Record):
    threshold: Row  # infinite until enough is learned
    each: Annotated[Many[Estimate], WIDTH]


@inline
def choose_learners(channels: Channels, clock: Clock) -> None:
    """Decide which channels teach their baselines at this hop."""
    for lane in range(channels.count):
        channel = channels.each[lane]
        clean_s = max(channel.sound_from_s + _ENVELOPE_LAG_S, clock.settled_s)
        in_nrem = clock.state == State.NREM
        channel.learning = clock.time_s >= clean_s and (in_nrem or channel.nrem_s == 0.0)
        if channel.learning:
            channel.learned_s += clock.hop_s
            channel.nrem_s += clock.hop_s if in_nrem else 0.0


@inline
def learn(state: BaselineState, channel: Channel, lane: int, value: float) -> None:
    if channel.learning:
        count(state.each[lane].histogram, value)


@inline
def keep_up(baseline: Baseline, state: BaselineState, channels: Channels, clock: Clock) -> None:
    """Call at every hop, before `learn`."""
    for lane in range(channels.count):
        estimate, channel = state.each[lane], channels.each[lane]
        if channel.nrem_s > 0.0 and not estimate.from_nrem:
            _start_afresh(estimate)
        if clock.hop % REFIT_HOPS == baseline.turn and channel.learned_s >= baseline.least_s:
            _refit(baseline, estimate, channel)
            state.threshold[lane] = threshold_of(baseline, estimate)


@kernel
def threshold_of(baseline: Baseline, estimate: Estimate) -> float:
    if estimate.spread == 0.0:
        return math.inf
    return math.pow(estimate.centre + baseline.multiple * estimate.spread, 1 / baseline.exponent)


@kernel
def forget(estimate: Estimate) -> None:
    """Drop what was learned. The threshold stands until the next refit with something to go by."""
    summarise(estimate.histogram, 0.0)


@kernel
def _start_afresh(estimate: Estimate) -> None:
    estimate.from_nrem = True
    estimate.prior_centre, estimate.prior_spread = estimate.centre, estimate.spread
    forget(estimate)


@kernel
def _refit(baseline: Baseline, estimate: Estimate, channel: Channel) -> None:
    kept_share = math.exp((estimate.refit_at_s - channel.learned_s) / baseline.memory_s)
    estimate.refit_at_s = channel.learned_s
    if summarise(estimate.histogram, kept_share) == 0.0:
        return
    centre, spread = _measure(baseline, estimate.histogram)
    if not estimate.calibrated:
        spread *= 1 + baseline.caution * math.pow(0.5, channel.nrem_s / _CAUTION_HALVES_S)
    trust = 1.0
    if estimate.calibrated:
        trust = channel.nrem_s / (channel.nrem_s + baseline.calibration_worth_s)
    elif estimate.prior_spread > 0.0:
        trust = min(channel.nrem_s / _PROVISIONAL_FADES_S, 1.0)
    estimate.centre = trust * centre + (1 - trust) * estimate.prior_centre
    estimate.spread = trust * spread + (1 - trust) * estimate.prior_spread


@kernel
def _measure(baseline: Baseline, histogram: Histogram) -> tuple[float, float]:
    if baseline.statistic == Statistic.QUANTILE:
        return 0.0, quantile(histogram, baseline.share)
    median = quantile(histogram, 0.5)
    if baseline.statistic == Statistic.MEDIAN:
        return 0.0, math.pow(median, baseline.exponent)
    if baseline.statistic == Statistic.MEDIAN_MAD:
        return median, median_deviation(histogram, median)
    mean, sd = mean_and_sd(histogram, median, baseline.exponent)
    return (0.0, mean) if baseline.statistic == Statistic.MEAN else (mean, sd)
