"""A burst's trigger as a preview of its verdict: the same rules, on the signal so far.

The band's filter takes the signal to stay where it now is, which for 1/f² noise is the best guess.
The evidence is then the least of the margins by which the burst under way meets each rule, in
seconds or in natural logarithms.
"""

import math

from rtspindle.config import detectors as settings
from rtspindle.detectors.bursts.cycles import HALF_CYCLES, LEAST_BEND, Cycles, least_bend
from rtspindle.detectors.bursts.outline import (
    Outline,
    OutlineState,
    crossing,
    edge_level,
    preview_outline,
)
from rtspindle.detectors.bursts.peaks import has_enough_peaks
from rtspindle.detectors.bursts.vetoes import Vetoes, VetoesState, control_margin, veto
from rtspindle.detectors.common.analytic import power_at
from rtspindle.detectors.common.channels import Channels
from rtspindle.detectors.common.clock import Clock, hop_time_s
from rtspindle.detectors.common.outbox import Outcome
from rtspindle.dsp.fir import slot
from rtspindle.dsp.jit import inline, kernel
from rtspindle.dsp.lanes import Lanes, any_of, load, log, maximum, minimum, store
from rtspindle.dsp.records import Record, Row, Times

_GLANCE_HOPS = 4  # a glance at the band this long ago says whether a closer look is due
_GLANCE_KEPT = 0.95  # of its power, from hop to hop
_NEAR = 0.2  # how far under the threshold the glance must be, to spare that look
_TOP_HOPS = 15  # a burst that is under way has its top so far within this
_ONCE_MET = 2.0  # being higher or older than it must be makes a burst little surer
_CYCLE_TO_COME = 0.06  # the most evidence while the last cycle that is needed has not been seen


class Preview(Record):
    enabled: bool
    wait_s: float
    margin: float
    max_s: float


class PreviewState(Record):
    glance: Lanes
    level: Row
    onset_s: Times  # of the burst under way


def set_preview(preview: Preview, wanted: settings.Burst) -> None:
    preview.enabled, preview.margin = wanted.trigger.method == "preview", wanted.trigger.margin
    preview.wait_s, preview.max_s = wanted.wait_s, wanted.duration.max_s


@inline
def glance(
    preview: Preview,
    state: PreviewState,
    outline: Outline,
    kept: OutlineState,
    clock: Clock,
    bar: Lanes,
) -> Lanes:
    """Return the lanes' evidence at a glance. Where it is `bar` itself, a closer look is due."""
    power = power_at(kept.band, clock.hop - _GLANCE_HOPS) * (0.5 if outline.band.squared else 1.0)
    state.glance = maximum(maximum(power, _GLANCE_KEPT * state.glance), 1e-12)
    peak_uv = minimum(load(kept.peak_baseline.threshold, 0), 1e9)
    return minimum(0.5 * log(state.glance / (peak_uv * peak_uv)) - preview.margin, bar)


@kernel
def preview_bursts(
    preview: Preview,
    state: PreviewState,
    outline: Outline,
    kept: OutlineState,
    vetoes: Vetoes,
    rules: VetoesState,
    channels: Channels,
    clock: Clock,
    threshold: Lanes,
    as_set: float,
) -> None:
    """Call at every hop. The evidence is exact only where it is near either threshold, or above."""
    bar = minimum(threshold, as_set) - _NEAR
    level = glance(preview, state, outline, kept, clock, bar)
    store(state.level, 0, level)
    is_near = level >= bar
    if not any_of(is_near):
        return
    preview_outline(outline, kept, clock.hop)
    for lane in range(channels.count):
        if not is_near[lane]:
            continue
        start, least = _by_envelope(preview, outline, kept, clock, lane)
        hops = range(math.ceil(start), clock.hop)
        if least <= bar[lane] or hops.stop <= hops.start:
            continue
        if vetoes.cycles.enabled:
            least = min(least, _by_cycles(vetoes.cycles, kept, channels, clock, lane, hops))
        least = min(least, control_margin(vetoes, rules, clock, lane, hops))
        if least >= threshold[lane] > _CYCLE_TO_COME and not has_enough_peaks(
            vetoes.peak_count, rules.peak_count, channels, clock, lane, start, float(clock.hop)
        ):
            least = _CYCLE_TO_COME
        if veto(vetoes, rules, kept.band, channels, clock, lane, hops) == Outcome.CONFIRMED:
            state.level[lane], state.onset_s[lane] = least, hop_time_s(clock, start)


@kernel
def _by_envelope(
    preview: Preview, outline: Outline, kept: OutlineState, clock: Clock, lane: int
) -> tuple[float, float]:
    """The hop at which the burst under way began, and the least margin of its size and length."""
    peaks, edges, top = kept.peaks, kept.edges, clock.hop
    for hop in range(clock.hop - _TOP_HOPS, clock.hop):
        top = hop if peaks[slot(hop)][lane] > peaks[slot(top)][lane] else top
    edge, first = edge_level(outline, kept, lane, edges[slot(top)][lane]), clock.hop + 1
    top = clock.hop
    while first > clock.hop - outline.longest and edges[slot(first - 1)][lane] >= edge:
        first -= 1
        top = first if peaks[slot(first)][lane] > peaks[slot(top)][lane] else top
    if first > clock.hop:
        return 0.0, -math.inf
    start = crossing(edges, lane, first, edge)
    height = math.log(peaks[slot(top)][lane] / kept.peak_baseline.threshold[lane]) - preview.margin
    age_s = (clock.hop - start) * clock.hop_s - preview.wait_s
    return start, min(
        height if height < 0.0 else _ONCE_MET * height,
        age_s if age_s < 0.0 else _ONCE_MET * age_s,
        math.log(edges[slot(clock.hop)][lane] / edge),  # that it has not yet ended
        preview.max_s - 2 * (top - start) * clock.hop_s,  # if it wanes as it has waxed
    )


@kernel
def _by_cycles(
    cycles: Cycles, kept: OutlineState, channels: Channels, clock: Clock, lane: int, hops: range
) -> float:
    band, history = kept.band, channels.history
    if least_bend(cycles, band, history, clock, lane, hops, HALF_CYCLES) >= LEAST_BEND:
        return math.inf
    bend = least_bend(cycles, band, history, clock, lane, hops, HALF_CYCLES - 1)
    return min(bend - LEAST_BEND, _CYCLE_TO_COME)
