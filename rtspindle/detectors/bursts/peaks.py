"""Count a burst's cycles, in a band's zero-phase waveform made on demand from the recent signal."""

import math
from typing import Annotated

from rtspindle.config import vetoes as settings
from rtspindle.detectors.common.baseline import Baseline, BaselineState, Statistic, learn
from rtspindle.detectors.common.channels import Channels
from rtspindle.detectors.common.clock import Clock
from rtspindle.dsp import design
from rtspindle.dsp.fir import RING, Fir, Ring, convolve, set_fir, slot
from rtspindle.dsp.jit import kernel
from rtspindle.dsp.lanes import magnitude
from rtspindle.dsp.records import Many, Record

_REACH_S = 0.6


class PeakCount(Record):
    least: int  # 0 for off
    share: float
    by_height: bool
    reach: int  # ticks
    baseline: Baseline  # of the waveform's magnitude, whose median is its MAD
    band: Fir


class PeakCountState(Record):
    baseline: BaselineState
    sizes: Annotated[Many[float], RING // 2]  # scratch


def set_peak_count(
    count: PeakCount, wanted: settings.PeakCount, gain: design.Gain, clock: Clock
) -> None:
    count.least, count.share, count.by_height = wanted.least, wanted.share, wanted.size == "height"
    count.reach = min(round(_REACH_S * clock.tick_hz), RING // 4)
    set_fir(count.band, design.analytic_taps(gain, clock.tick_hz, count.reach, count.reach).real)
    count.baseline.statistic, count.baseline.exponent = Statistic.MEDIAN, 1


@kernel
def learn_heights(
    count: PeakCount, state: PeakCountState, channels: Channels, clock: Clock
) -> None:
    wave = convolve(count.band, channels.history, clock.tick)
    learn(count.baseline, state.baseline, channels, clock, magnitude(wave))


@kernel
def has_enough_peaks(
    count: PeakCount,
    state: PeakCountState,
    channels: Channels,
    clock: Clock,
    lane: int,
    start: float,
    end: float,
) -> bool:
    """Between two hops. Of a long burst, the part that is still in memory is plenty."""
    if not count.least:
        return True
    first = math.ceil(clock.tick - (clock.hop - start) * clock.ticks_per_hop)
    stop = math.ceil(clock.tick - (clock.hop - end) * clock.ticks_per_hop)
    lead_in = count.reach // 3  # for the trough before the first peak
    first = max(first, clock.tick - RING + count.reach + lead_in + 8)
    found, largest, trough = 0, 0.0, math.inf
    before = here = math.nan
    for tick in range(first - lead_in, min(stop + 1, clock.tick)):
        after = _wave_at(count, channels.history, clock, lane, tick)
        if before < here >= after:
            if tick > first:
                state.sizes[found] = here if count.by_height else here - trough
                found, largest = found + 1, max(largest, state.sizes[found])
            trough = here
        before, here, trough = here, after, min(trough, after)
    least_uv = max(
        count.share * largest, state.baseline.threshold[lane] if count.by_height else 0.0
    )
    counted = 0
    for index in range(found):
        counted += state.sizes[index] > least_uv
    return counted >= count.least


@kernel
def _wave_at(count: PeakCount, history: Ring, clock: Clock, lane: int, tick: int) -> float:
    """What has yet to come is taken to stay where the signal now is."""
    if tick + count.reach <= clock.tick:
        return float(convolve(count.band, history, tick + count.reach)[lane])
    total = 0.0
    for age in range(count.band.count):
        total += (
            count.band.taps[age] * history[slot(min(tick + count.reach - age, clock.tick))][lane]
        )
    return total
