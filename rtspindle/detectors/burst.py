"""The detector of spindles and theta bursts.

It looks at the signal twice. At every tick, causal evidence decides on a trigger. At every hop, the
band's zero-phase envelope, which is known a little later, marks out bursts and judges them.
"""

import math
from typing import Annotated

from rtspindle.config import detectors as settings
from rtspindle.detectors.analytic import (
    Analytic,
    AnalyticState,
    Smoother,
    look_back,
    measure,
    set_analytic,
    set_smoother,
    smooth,
    zero_phase_gain,
)
from rtspindle.detectors.baseline import Baseline, BaselineState, Statistic, keep_up, learn
from rtspindle.detectors.channels import Channels, may_report
from rtspindle.detectors.clock import Clock, State, hop_time_s
from rtspindle.detectors.evidence import (
    Evidence,
    EvidenceState,
    parts_hz,
    set_evidence,
    tune,
    weigh,
)
from rtspindle.detectors.ledger import Ledger, retract, send_trigger, send_verdict
from rtspindle.detectors.outbox import Outbox, Outcome, outline
from rtspindle.detectors.vetoes import Vetoes, VetoesState, gather, is_unqualified, set_vetoes, veto
from rtspindle.dsp import design
from rtspindle.dsp.fir import Ring, slot
from rtspindle.dsp.jit import inline, kernel
from rtspindle.dsp.lanes import WIDTH, Lanes, load
from rtspindle.dsp.records import Many, Record

_TRAILING_S = 0.25  # how long after a burst's end its causal evidence may still be rising


class Burst(Record):
    enabled: bool
    trigger_at: float
    release_at: float
    confirm_at: float
    refractory_s: float
    delay_s: float  # of the evidence
    edge_fraction: float
    min_s: float
    max_s: float
    merge_hops: int
    merge_last: bool
    wait: int  # hops after a burst's end, until nothing more can change its verdict
    longest: int  # hops; nothing is followed further, in either direction
    lag: int  # hops, until both envelopes are known
    peak_baseline: Baseline
    edge_baseline: Baseline
    evidence: Evidence
    band: Analytic
    peak_smoother: Smoother
    edge_smoother: Smoother
    vetoes: Vetoes


class Watch(Record):
    """One channel's progress. A burst is first `rising`, then `held` in case another follows."""

    armed: bool
    quiet_s: float  # when the evidence was last low
    next_trigger_s: float
    rising: bool
    top: int  # the hop of the rising burst's highest point
    since: int  # and the one at which it passed the peak threshold
    held: bool
    start: int  # the hops of the held burst, or else of the last one
    stop: int
    merged: bool
    mean_hz: float  # of the bursts confirmed in NREM
    confirmed: int
    ledger: Ledger


class BurstState(Record):
    level: Lanes  # the present evidence
    each: Annotated[Many[Watch], WIDTH]
    evidence: EvidenceState
    peak_baseline: BaselineState
    edge_baseline: BaselineState
    band: AnalyticState
    levels: Ring
    peak_envelope: Ring
    edge_envelope: Ring
    vetoes: VetoesState


def set_burst(burst: Burst, wanted: settings.Burst, clock: Clock) -> None:
    trigger, envelope, threshold = wanted.trigger, wanted.envelope, wanted.threshold
    burst.enabled = True
    set_evidence(burst.evidence, trigger.terms, wanted.band_hz, clock.tick_hz)
    burst.evidence.tuning = trigger.tuning
    burst.confirm_at = -math.inf if trigger.confirm is None else trigger.confirm
    burst.refractory_s = trigger.refractory_s
    burst.delay_s = _evidence_delay_s(wanted, clock)

    set_analytic(burst.band, wanted, zero_phase_gain(wanted), clock)
    set_smoother(burst.peak_smoother, burst.band, envelope, envelope.length_s, clock)
    set_smoother(burst.edge_smoother, burst.band, envelope, envelope.edge_s, clock)
    burst.lag = max(burst.peak_smoother.lag, burst.edge_smoother.lag)

    for baseline in (burst.peak_baseline, burst.edge_baseline):
        baseline.statistic = Statistic[threshold.statistic.upper()]
        baseline.exponent = threshold.exponent
    burst.edge_fraction = threshold.edge_fraction
    burst.min_s, burst.max_s = wanted.duration.min_s, wanted.duration.max_s
    burst.merge_hops, burst.merge_last = round(wanted.merge_s / clock.hop_s), wanted.merge_last
    set_vetoes(burst.vetoes, wanted, clock)
    spikes = burst.vetoes.spikes
    burst.wait = max(burst.merge_hops, spikes.within + spikes.longest + 1 - burst.lag)
    burst.longest = round((settings.LONGEST_EVENT_S + 0.5) / clock.hop_s)


def set_burst_thresholds(burst: Burst, wanted: settings.Burst) -> None:
    burst.trigger_at = wanted.trigger.threshold - wanted.sensitivity
    burst.release_at = burst.trigger_at - wanted.trigger.release
    burst.peak_baseline.multiple = wanted.threshold.peak
    burst.edge_baseline.multiple = wanted.threshold.edge


def _evidence_delay_s(wanted: settings.Burst, clock: Clock) -> float:
    """The delay of the quickest term that speaks for a burst."""
    delays_s = []
    for term in wanted.trigger.terms:
        if term.weight > 0:
            low, high = parts_hz(term, wanted.band_hz)[0]
            sos = design.band_pass((low, high), term.order, clock.tick_hz)
            delays_s.append(design.delay_s(sos, (low + high) / 2, clock.tick_hz) + term.smooth_s)
    return min(delays_s) + clock.front_delay_s


@inline
def trigger_bursts(
    burst: Burst, state: BurstState, channels: Channels, clock: Clock, outbox: Outbox
) -> None:
    """Call at every tick."""
    x, thresholds = channels.history[slot(clock.tick)], state.peak_baseline.threshold
    state.level = weigh(burst.evidence, state.evidence, channels.pace, x, load(thresholds))
    for lane in range(channels.count):
        watch = state.each[lane]
        if state.level[lane] < burst.release_at:
            watch.armed, watch.quiet_s = True, clock.time_s
        elif watch.armed and state.level[lane] >= burst.trigger_at:
            watch.armed = False
            ready = thresholds[lane] < math.inf and clock.time_s >= watch.next_trigger_s
            ready = ready and not is_unqualified(burst.vetoes, state.vetoes, lane)
            if ready and may_report(channels.each[lane], clock, watch.quiet_s):
                watch.next_trigger_s = clock.time_s + burst.refractory_s
                send_trigger(watch.ledger, outbox, clock, watch.quiet_s - burst.delay_s)


@kernel
def judge_bursts(
    burst: Burst, state: BurstState, channels: Channels, clock: Clock, outbox: Outbox
) -> None:
    """Call at every hop."""
    state.levels[slot(clock.hop)] = state.level
    look_back(burst.band, state.band, channels.history, clock)
    gather(burst.vetoes, state.vetoes, burst.band, channels, clock)
    smooth(burst.peak_smoother, burst.band, state.band, state.peak_envelope, clock.hop)
    smooth(burst.edge_smoother, burst.band, state.band, state.edge_envelope, clock.hop)
    keep_up(burst.peak_baseline, state.peak_baseline, channels, clock)
    keep_up(burst.edge_baseline, state.edge_baseline, channels, clock)
    hop = clock.hop - burst.lag
    for lane in range(channels.count):
        channel, watch = channels.each[lane], state.each[lane]
        peak, edge = state.peak_envelope[slot(hop)][lane], state.edge_envelope[slot(hop)][lane]
        learn(state.peak_baseline, channel, lane, peak)
        learn(state.edge_baseline, channel, lane, edge)
        if watch.rising:
            if _has_ended(burst, state, lane, hop):
                _hold(burst, state, channels, clock, outbox, lane)
        elif peak >= state.peak_baseline.threshold[lane]:
            watch.rising = peak > state.peak_envelope[slot(hop - 1)][lane]
            watch.top = watch.since = hop
        quiet = not watch.rising and edge < _edge_level(burst, state, lane, 0.0)
        waited = hop - watch.stop >= burst.wait
        if watch.held and (quiet or not burst.merge_hops) and waited:
            _judge(burst, state, channels, clock, outbox, lane)
        if watch.ledger.count and not watch.held:
            # No burst that is still to be found can have begun before this.
            begins = hop if quiet else hop - 2 * burst.longest
            retract(watch.ledger, outbox, clock, Outcome.TOO_WEAK, hop_time_s(clock, begins))


@inline
def _edge_level(burst: Burst, state: BurstState, lane: int, height: float) -> float:
    """The envelope at which a burst of this height starts and ends."""
    level = float(state.edge_baseline.threshold[lane])
    if burst.edge_fraction > 0.0:
        centre = state.edge_baseline.each[lane].centre
        height = max(height, state.peak_baseline.threshold[lane])
        level = max(level, centre + burst.edge_fraction * (height - centre))
    return level


@kernel
def _has_ended(burst: Burst, state: BurstState, lane: int, hop: int) -> bool:
    watch, envelope = state.each[lane], state.edge_envelope
    if envelope[slot(hop)][lane] > envelope[slot(watch.top)][lane]:
        watch.top = hop
    level = _edge_level(burst, state, lane, envelope[slot(watch.top)][lane])
    return bool(envelope[slot(hop)][lane] < level) or hop - watch.since >= burst.longest


@kernel
def _hold(
    burst: Burst, state: BurstState, channels: Channels, clock: Clock, outbox: Outbox, lane: int
) -> None:
    """Find where the burst that has just ended began, and merge it with the one held if near."""
    watch, envelope, stop = state.each[lane], state.edge_envelope, clock.hop - burst.lag
    level = _edge_level(burst, state, lane, envelope[slot(watch.top)][lane])
    start, earliest = watch.top, max(watch.stop, stop - burst.longest)
    while start > earliest and envelope[slot(start - 1)][lane] >= level:
        start -= 1
    watch.rising = False
    near = watch.held and start - watch.stop < burst.merge_hops
    merges = near and stop - watch.start < burst.longest
    if merges and burst.merge_last:
        merges = (
            _by_duration(burst, clock, watch.stop - watch.start, watch.merged) == Outcome.CONFIRMED
        )
        if merges and _by_duration(burst, clock, stop - start, False) != Outcome.CONFIRMED:
            return  # it does not count, and the one held waits on
    if watch.held and not merges:
        _judge(burst, state, channels, clock, outbox, lane)
    watch.start = watch.start if merges else start
    watch.held, watch.merged, watch.stop = True, merges, stop


@kernel
def _judge(
    burst: Burst, state: BurstState, channels: Channels, clock: Clock, outbox: Outbox, lane: int
) -> None:
    watch = state.each[lane]
    finding, hops = watch.ledger.finding, range(watch.start, watch.stop)
    watch.held = False
    outline(finding, hop_time_s(clock, watch.start - 0.5), hop_time_s(clock, watch.stop - 0.5))
    if watch.stop <= watch.start or not may_report(channels.each[lane], clock, finding.onset_s):
        retract(watch.ledger, outbox, clock, Outcome.BAD_CHANNEL, finding.end_s + _TRAILING_S)
        return
    measure(burst.band, state.band, clock, lane, hops, finding)
    outcome = _outcome(burst, state, clock, lane)
    if outcome == Outcome.CONFIRMED:
        outcome = veto(burst.vetoes, state.vetoes, state.band, channels, clock, lane, hops)
    send_verdict(watch.ledger, outbox, clock, outcome, _TRAILING_S)
    if outcome == Outcome.CONFIRMED and clock.state == State.NREM:
        watch.confirmed += 1
        watch.mean_hz += (finding.frequency_hz - watch.mean_hz) / watch.confirmed
        tune(burst.evidence, state.evidence, lane, finding.frequency_hz)


@kernel
def _outcome(burst: Burst, state: BurstState, clock: Clock, lane: int) -> Outcome:
    watch, most = state.each[lane], -math.inf
    for hop in range(watch.start, min(watch.stop + round(_TRAILING_S / clock.hop_s), clock.hop)):
        most = max(most, state.levels[slot(hop)][lane])
    watch.ledger.finding.evidence = most
    if most < burst.confirm_at:
        return Outcome.TOO_WEAK
    return _by_duration(burst, clock, watch.stop - watch.start, watch.merged)


@kernel
def _by_duration(burst: Burst, clock: Clock, hops: int, merged: bool) -> Outcome:
    duration_s = hops * clock.hop_s
    if duration_s < burst.min_s - 1e-9:
        return Outcome.TOO_SHORT
    if duration_s > burst.max_s + 1e-9 and not (merged and burst.merge_last):
        return Outcome.TOO_LONG
    return Outcome.CONFIRMED
