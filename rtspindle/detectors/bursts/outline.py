"""What marks a burst out: its band's zero-phase envelopes, and the thresholds for them."""

from rtspindle.config import detectors as settings
from rtspindle.detectors.common.analytic import (
    Analytic,
    AnalyticState,
    Smoother,
    look_back,
    preview_envelope,
    preview_strength,
    set_analytic,
    set_smoother,
    smooth,
    zero_phase_gain,
)
from rtspindle.detectors.common.baseline import Baseline, BaselineState, Statistic, learn
from rtspindle.detectors.common.channels import Channels
from rtspindle.detectors.common.clock import Clock
from rtspindle.dsp.fir import Ring, keep, slot
from rtspindle.dsp.jit import inline, kernel
from rtspindle.dsp.records import Record


class Outline(Record):
    edge_fraction: float
    longest: int  # hops; nothing is followed further, in either direction
    lag: int  # hops, until both envelopes are known
    is_single: bool  # whether they are one and the same
    peak_baseline: Baseline
    edge_baseline: Baseline
    band: Analytic
    peak_smoother: Smoother
    edge_smoother: Smoother


class OutlineState(Record):
    peak_baseline: BaselineState
    edge_baseline: BaselineState
    band: AnalyticState
    peaks: Ring  # the envelope in which peaks are found
    edges: Ring  # and the one for onset and end


def set_outline(outline: Outline, wanted: settings.Burst, clock: Clock) -> None:
    envelope, threshold = wanted.envelope, wanted.threshold
    set_analytic(outline.band, wanted, zero_phase_gain(wanted), clock)
    set_smoother(outline.peak_smoother, outline.band, envelope, envelope.length_s, clock)
    set_smoother(outline.edge_smoother, outline.band, envelope, envelope.edge_s, clock)
    outline.is_single = envelope.edge_s == envelope.length_s
    outline.lag = max(outline.peak_smoother.lag, outline.edge_smoother.lag)
    for baseline in (outline.peak_baseline, outline.edge_baseline):
        baseline.statistic = Statistic[threshold.statistic.upper()]
        baseline.exponent = threshold.exponent
    outline.edge_fraction = threshold.edge_fraction
    outline.longest = round((settings.LONGEST_EVENT_S + 0.5) / clock.hop_s)


@inline
def follow_outline(outline: Outline, state: OutlineState, channels: Channels, clock: Clock) -> None:
    """Call at every hop."""
    look_back(outline.band, state.band, channels.history, clock)
    smooth(outline.peak_smoother, outline.band, state.band, state.peaks, clock.hop)
    known = slot(clock.hop - outline.lag)
    if outline.is_single:
        keep(state.edges, known, state.peaks[known])
    else:
        smooth(outline.edge_smoother, outline.band, state.band, state.edges, clock.hop)
    learn(outline.peak_baseline, state.peak_baseline, channels, clock, state.peaks[known])
    learn(outline.edge_baseline, state.edge_baseline, channels, clock, state.edges[known])


@kernel
def preview_outline(outline: Outline, state: OutlineState, now: int) -> None:
    """Fill in both envelopes up to the present."""
    preview_strength(outline.band, state.band, now, outline.lag - outline.band.lag)
    preview_envelope(outline.peak_smoother, outline.band, state.band, state.peaks, now)
    if outline.is_single:
        for hop in range(now - outline.lag + 1, now + 1):
            state.edges[slot(hop)] = state.peaks[slot(hop)]
    else:
        preview_envelope(outline.edge_smoother, outline.band, state.band, state.edges, now)


@inline
def edge_level(outline: Outline, state: OutlineState, lane: int, height: float) -> float:
    """The envelope at which a burst of this height starts and ends. For 0, the least that may."""
    level = float(state.edge_baseline.threshold[lane])
    if outline.edge_fraction > 0.0:
        centre = state.edge_baseline.each[lane].centre
        height = height if height > 0.0 else state.peak_baseline.threshold[lane]
        level = max(level, centre + outline.edge_fraction * (height - centre))
    return level


@kernel
def crossing(envelope: Ring, lane: int, hop: int, level: float) -> float:
    """Where, between a hop and the one before, the envelope passed a level."""
    now, before = envelope[slot(hop)][lane], envelope[slot(hop - 1)][lane]
    return hop - float((now - level) / (now - before) if (now < level) != (before < level) else 0.5)
