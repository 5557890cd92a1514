"""Thresholds that follow a channel's own clean NREM sleep.

Until the gate has opened, a baseline learns from any clean signal. At the first NREM it starts
afresh, and the provisional values fade out within half a minute. However long the subject lay
awake, the night's thresholds are the same.
"""

import math
from enum import IntEnum
from typing import Annotated

from rtspindle.detectors.common.channels import Channel, Channels
from rtspindle.detectors.common.clock import Clock, State
from rtspindle.dsp.histogram import (
    Histogram,
    count,
    forget,
    mean_and_sd,
    median_deviation,
    quantile,
    summarise,
)
from rtspindle.dsp.jit import inline, kernel
from rtspindle.dsp.lanes import WIDTH, Lanes, load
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


class BaselineState(Record):
    threshold: Row  # infinite until enough is learned
    kept_share: Row  # of the counts, at the last refit
    each: Annotated[Many[Estimate], WIDTH]
    histogram: Histogram


@inline
def choose_learners(channels: Channels, clock: Clock) -> None:
    """Decide which channels teach their baselines at this hop."""
    in_nrem, channels.fell_asleep = clock.state == State.NREM, False
    for lane in range(channels.count):
        channel = channels.each[lane]
        clean_s = max(channel.sound_from_s + _ENVELOPE_LAG_S, clock.settled_s)
        learning = clock.time_s >= clean_s and (in_nrem or channel.nrem_s == 0.0)
        channels.learning[lane] = learning
        if learning:
            channels.fell_asleep |= in_nrem and channel.nrem_s == 0.0
            channel.learned_s += clock.hop_s
            channel.nrem_s += clock.hop_s if in_nrem else 0.0


@inline
def learn(
    baseline: Baseline, state: BaselineState, channels: Channels, clock: Clock, values: Lanes
) -> None:
    """Call at every hop, for a baseline of a value that every hop has."""
    keep_up(baseline, state, channels, clock)
    for lane in range(channels.count):
        count(state.histogram, lane, values[lane], channels.learning[lane])


@inline
def keep_up(baseline: Baseline, state: BaselineState, channels: Channels, clock: Clock) -> None:
    """Call at every hop, before anything is counted."""
    if channels.fell_asleep:
        _start_afresh(state, channels)
    if clock.hop % REFIT_HOPS == baseline.turn:
        _refit(baseline, state, channels)


@kernel
def threshold_of(baseline: Baseline, estimate: Estimate) -> float:
    if estimate.spread == 0.0:
        return math.inf
    return math.pow(estimate.centre + baseline.multiple * estimate.spread, 1 / baseline.exponent)


@kernel
def _start_afresh(state: BaselineState, channels: Channels) -> None:
    """A threshold stands until the next refit with something to go by."""
    for lane in range(channels.count):
        estimate = state.each[lane]
        if channels.each[lane].nrem_s > 0.0 and not estimate.from_nrem:
            estimate.from_nrem = True
            estimate.prior_centre, estimate.prior_spread = estimate.centre, estimate.spread
            forget(state.histogram, lane)


@kernel
def _refit(baseline: Baseline, state: BaselineState, channels: Channels) -> None:
    for lane in range(channels.count):
        estimate, learned_s = state.each[lane], channels.each[lane].learned_s
        elapsed_s = learned_s - estimate.refit_at_s if learned_s >= baseline.least_s else 0.0
        state.kept_share[lane] = math.exp(-elapsed_s / baseline.memory_s)
    totals = summarise(state.histogram, load(state.kept_share, 0))
    for lane in range(channels.count):
        estimate, channel = state.each[lane], channels.each[lane]
        if channel.learned_s >= baseline.least_s:
            estimate.refit_at_s = channel.learned_s
            if totals[lane] > 0.0:
                _blend(baseline, estimate, channel, *_measure(baseline, state.histogram, lane))
            state.threshold[lane] = threshold_of(baseline, estimate)


@kernel
def _blend(
    baseline: Baseline, estimate: Estimate, channel: Channel, centre: float, spread: float
) -> None:
    """Weigh what has been measured against what was known before."""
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
def _measure(baseline: Baseline, histogram: Histogram, lane: int) -> tuple[float, float]:
    if baseline.statistic == Statistic.QUANTILE:
        return 0.0, quantile(histogram, lane, baseline.share)
    median = quantile(histogram, lane, 0.5)
    if baseline.statistic == Statistic.MEDIAN:
        return 0.0, math.pow(median, baseline.exponent)
    if baseline.statistic == Statistic.MEDIAN_MAD:
        return median, median_deviation(histogram, lane, median)
    mean, sd = mean_and_sd(histogram, lane, median, baseline.exponent)
    return (0.0, mean) if baseline.statistic == Statistic.MEAN else (mean, sd)
