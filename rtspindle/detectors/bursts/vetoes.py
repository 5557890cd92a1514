"""The rules that can reject a burst which its envelope alone would confirm."""

import math
from typing import Annotated

from rtspindle.config import detectors as settings
from rtspindle.config.vetoes import MAX_CONTROL_BANDS
from rtspindle.detectors.bursts.cycles import Cycles, set_cycles
from rtspindle.detectors.bursts.flanks import (
    Flanks,
    FlanksState,
    flanked_hz,
    lacks_peak,
    learn_spectrum,
    peaks_in_every_quarter,
)
from rtspindle.detectors.bursts.peaks import (
    PeakCount,
    PeakCountState,
    learn_heights,
    set_peak_count,
)
from rtspindle.detectors.bursts.spikes import (
    Spikes,
    SpikesState,
    follow_spikes,
    set_spikes,
    spike_near,
)
from rtspindle.detectors.common.analytic import (
    Analytic,
    AnalyticState,
    Smoother,
    look_back,
    mean_power,
    preview_envelope,
    preview_strength,
    set_analytic,
    set_smoother,
    smooth,
    zero_phase_gain,
)
from rtspindle.detectors.common.baseline import Baseline, BaselineState, Statistic, learn
from rtspindle.detectors.common.channels import Channels
from rtspindle.detectors.common.clock import Clock, State
from rtspindle.detectors.common.outbox import Outcome
from rtspindle.dsp import design
from rtspindle.dsp.fir import Ring, slot
from rtspindle.dsp.jit import kernel
from rtspindle.dsp.records import Many, Record


class Control(Record):
    power_share: float
    baseline: Baseline
    band: Analytic
    smoother: Smoother


class ControlState(Record):
    baseline: BaselineState
    band: AnalyticState
    envelope: Ring


class Vetoes(Record):
    control_count: int
    antiphase: bool
    quarter_peaks: bool
    emg: bool
    qualify: bool
    controls: Annotated[Many[Control], MAX_CONTROL_BANDS]
    spikes: Spikes
    peak_count: PeakCount
    cycles: Cycles
    flanks: Flanks


class VetoesState(Record):
    controls: Annotated[Many[ControlState], MAX_CONTROL_BANDS]
    spikes: SpikesState
    peak_count: PeakCountState
    flanks: FlanksState
    sums: AnalyticState  # of a pair's two ends, in the burst's band


def set_vetoes(vetoes: Vetoes, burst: settings.Burst, clock: Clock) -> None:
    wanted = burst.vetoes
    vetoes.antiphase, vetoes.quarter_peaks = wanted.antiphase, wanted.quarter_peaks
    vetoes.emg, vetoes.qualify = wanted.emg, wanted.qualify
    vetoes.control_count = len(wanted.control_bands)
    for control, band in zip(vetoes.controls, wanted.control_bands, strict=False):
        set_analytic(control.band, burst, zero_phase_gain(burst, band.band_hz), clock)
        set_smoother(control.smoother, control.band, burst.envelope, burst.envelope.edge_s, clock)
        control.baseline.statistic = Statistic[burst.threshold.statistic.upper()]
        control.power_share = (band.share or math.inf) ** 2
        control.baseline.exponent = burst.threshold.exponent
        control.baseline.multiple = burst.threshold.scale * band.limit
    if wanted.spike:
        set_spikes(vetoes.spikes, wanted.spike, clock)
    if wanted.peak_count:
        gain = zero_phase_gain(burst, wanted.peak_count.band_hz)
        set_peak_count(vetoes.peak_count, wanted.peak_count, gain, clock)
        vetoes.peak_count.baseline.multiple = burst.threshold.scale
    if wanted.oscillation:
        set_cycles(vetoes.cycles, burst.band_hz, clock)
    if wanted.quarter_peaks or wanted.qualify:
        for flank, band_hz in zip(vetoes.flanks.bands, flanked_hz(burst.band_hz), strict=True):
            set_analytic(flank, burst, design.forward_backward("butterworth", band_hz, 3), clock)


@kernel
def gather(
    vetoes: Vetoes, state: VetoesState, band: Analytic, channels: Channels, clock: Clock
) -> None:
    """Call at every hop, to keep what the rules will look back at. `band` is the burst's own."""
    for index in range(vetoes.control_count):
        control, kept = vetoes.controls[index], state.controls[index]
        look_back(control.band, kept.band, channels.history, clock)
        smooth(control.smoother, control.band, kept.band, kept.envelope, clock.hop)
        envelope = kept.envelope[slot(clock.hop - control.smoother.lag)]
        learn(control.baseline, kept.baseline, channels, clock, envelope)
    if vetoes.spikes.fast.band.count:
        follow_spikes(vetoes.spikes, state.spikes, channels, clock)
    if vetoes.peak_count.by_height:
        learn_heights(vetoes.peak_count, state.peak_count, channels, clock)
    if vetoes.antiphase:
        look_back(band, state.sums, channels.sums, clock)
    if vetoes.quarter_peaks or vetoes.qualify:
        for index in range(3):
            look_back(
                vetoes.flanks.bands[index], state.flanks.bands[index], channels.history, clock
            )
        for lane in range(channels.count):
            clean_nrem = channels.learning[lane] > 0.0 and clock.state == State.NREM
            learn_spectrum(state.flanks, lane, clock.hop - band.lag, clean_nrem)


@kernel
def is_unqualified(vetoes: Vetoes, state: VetoesState, lane: int) -> bool:
    return vetoes.qualify and lacks_peak(state.flanks.each[lane])


@kernel
def veto(
    vetoes: Vetoes,
    state: VetoesState,
    own: AnalyticState,
    channels: Channels,
    clock: Clock,
    lane: int,
    hops: range,
) -> Outcome:
    """The first rule that rejects a burst, or else CONFIRMED. Peaks are counted beforehand."""
    if is_unqualified(vetoes, state, lane):
        return Outcome.UNQUALIFIED
    if vetoes.spikes.fast.band.count and spike_near(vetoes.spikes, state.spikes, clock, lane, hops):
        return Outcome.SPIKE
    for hop in hops:
        if vetoes.emg and clock.tense[slot(hop)]:
            return Outcome.EMG
        for index in range(vetoes.control_count):
            control = state.controls[index]
            is_known = hop <= clock.hop - vetoes.controls[index].smoother.lag
            if is_known and control.envelope[slot(hop)][lane] > control.baseline.threshold[lane]:
                return Outcome.CONTROL_BAND
    own_power = mean_power(own, lane, hops)
    for index in range(vetoes.control_count):
        most = vetoes.controls[index].power_share * own_power
        if mean_power(state.controls[index].band, lane, hops) > most:
            return Outcome.CONTROL_BAND
    # Two signals are more than 90° apart exactly when their difference outweighs their sum.
    paired = vetoes.antiphase and channels.each[lane].is_pair
    if paired and mean_power(state.sums, lane, hops) > own_power:
        return Outcome.IN_PHASE
    if vetoes.quarter_peaks and not peaks_in_every_quarter(state.flanks, lane, hops):
        return Outcome.NO_SPECTRAL_PEAK
    return Outcome.CONFIRMED


@kernel
def control_margin(
    vetoes: Vetoes, state: VetoesState, clock: Clock, lane: int, hops: range
) -> float:
    """How far, in ln, a preview of the control bands has stayed under their limits."""
    least = math.inf
    for index in range(vetoes.control_count):
        rule, control, most = vetoes.controls[index], state.controls[index], 1e-30
        preview_strength(rule.band, control.band, clock.hop, rule.smoother.lag - rule.band.lag)
        preview_envelope(rule.smoother, rule.band, control.band, control.envelope, clock.hop)
        for hop in hops:
            most = max(most, control.envelope[slot(hop)][lane])
        least = min(least, math.log(control.baseline.threshold[lane] / most))
    return least
