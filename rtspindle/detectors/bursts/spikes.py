"""Interictal spikes: brief peaks in the RMS of the highest frequencies."""

import math

from scipy import signal

from rtspindle.config import vetoes as settings
from rtspindle.detectors.common.baseline import Baseline, BaselineState, Statistic, learn
from rtspindle.detectors.common.channels import Channels
from rtspindle.detectors.common.clock import Clock
from rtspindle.detectors.common.fast import FastBand, FastBandState, close_hop
from rtspindle.dsp.fir import slot
from rtspindle.dsp.iir import set_cascade
from rtspindle.dsp.jit import kernel
from rtspindle.dsp.lanes import sqrt
from rtspindle.dsp.records import Record


class Spikes(Record):
    longest: int  # hops
    within: int
    baseline: Baseline
    fast: FastBand


class SpikesState(Record):
    baseline: BaselineState
    fast: FastBandState


def set_spikes(spikes: Spikes, wanted: settings.Spike, clock: Clock) -> None:
    high_pass = signal.butter(4, wanted.above_hz, "highpass", fs=clock.rate_hz, output="sos")
    set_cascade(spikes.fast.band, high_pass)
    spikes.longest = math.ceil(wanted.max_s / clock.hop_s)
    spikes.within = round(wanted.within_s / clock.hop_s)
    baseline = spikes.baseline
    baseline.statistic, baseline.exponent, baseline.multiple = Statistic.MEAN_SD, 1, wanted.limit


@kernel
def follow_spikes(spikes: Spikes, state: SpikesState, channels: Channels, clock: Clock) -> None:
    """Call at every hop."""
    close_hop(state.fast, clock)
    rms = sqrt(state.fast.powers[slot(clock.hop)])
    learn(spikes.baseline, state.baseline, channels, clock, rms)


@kernel
def spike_near(spikes: Spikes, state: SpikesState, clock: Clock, lane: int, hops: range) -> bool:
    first, stop, run = hops.start - spikes.within, hops.stop + spikes.within, 0
    for hop in range(first - spikes.longest - 1, min(stop + spikes.longest + 1, clock.hop)):
        if state.fast.powers[slot(hop)][lane] > state.baseline.threshold[lane] ** 2:
            run += 1
        elif 0 < run <= spikes.longest and hop > first and hop - run < stop:
            return True
        else:
            run = 0
    return False
