"""Evidence: a weighted sum of the logarithms of causal envelopes. Triggers and the gate use it."""

import math
from collections.abc import Sequence
from typing import Annotated

from rtspindle.config import detectors as settings
from rtspindle.config.detectors import MAX_SPLIT, MAX_TERMS
from rtspindle.detectors.common.clock import Clock
from rtspindle.dsp import design
from rtspindle.dsp.envelope import Bank, BankState, Envelope, Pace, follow, mean_power, set_bank
from rtspindle.dsp.jit import inline, kernel
from rtspindle.dsp.lanes import Lanes, any_of, fused, load, log, maximum, spread
from rtspindle.dsp.records import Many, Record, Row, Single

_VOTE_WIDTH_HZ = 0.75  # about the SD of one subject's spindle frequencies
_VOTE_KEPT = 0.98  # so that the last fifty or so events count
_VOTES_TO_DOUBT = 3.0  # every part starts with these, so that no early event settles the matter


class Term(Record):
    weight: Single  # of the power's logarithm
    scale: Single
    least: Single  # of its scaled power
    first: int  # its parts
    stop: int


class Evidence(Record):
    count: int
    tuning: float
    terms: Annotated[Many[Term], MAX_TERMS]
    centres_hz: Annotated[Many[float], MAX_TERMS * MAX_SPLIT]
    parts: Bank


class Favour(Record):
    handicap: (
        Row  # the share of a part's power that does not count, being off the subject's frequency
    )
    votes: Row


class EvidenceState(Record):
    parts: BankState
    favours: Annotated[Many[Favour], MAX_TERMS * MAX_SPLIT]


def parts_hz(term: settings.Term, own_band_hz: design.Band) -> list[design.Band]:
    """A term's bands. Those of a split term are twice as wide as their spacing, to leave no dip."""
    low, high = term.band_hz or own_band_hz
    step = (high - low) / (term.split + 1)
    return [(low + index * step, low + (index + 2) * step) for index in range(term.split)]


def set_evidence(
    evidence: Evidence, terms: Sequence[settings.Term], own_band_hz: design.Band, clock: Clock
) -> None:
    evidence.count, parts = len(terms), list[Envelope]()
    for index, wanted in enumerate(terms):
        term = evidence.terms[index]
        term.weight, term.first = wanted.weight / 2, len(parts)
        term.stop = term.first + wanted.split
        term.scale, term.least = (wanted.above**-2, 1.0) if wanted.above else (1.0, 1e-30)
        parts += (
            Envelope(hz, wanted.order, wanted.smooth_s) for hz in parts_hz(wanted, own_band_hz)
        )
    evidence.centres_hz[: len(parts)] = [math.sqrt(math.prod(each.band_hz)) for each in parts]
    set_bank(evidence.parts, parts, clock.tick_hz, clock.stride)


@inline
def follow_parts(evidence: Evidence, state: EvidenceState, pace: Pace, x: Lanes) -> None:
    """Call at every tick."""
    follow(evidence.parts, state.parts, pace.open, pace.least_rate, x)


@inline
def weigh(evidence: Evidence, state: EvidenceState, unit: Lanes) -> Lanes:
    """The sum of weight × ln(envelope / unit), as of the last tick."""
    total, scale = spread(0.0), 1.0 / (unit * unit)
    for index in range(evidence.count):
        term = evidence.terms[index]
        strongest = mean_power(evidence.parts, state.parts, term.first)
        if term.stop > term.first + 1:
            strongest = spread(0.0)
            for part in range(term.first, term.stop):
                favour = 1.0 - load(state.favours[part].handicap, 0)
                strongest = maximum(
                    strongest, mean_power(evidence.parts, state.parts, part) * favour
                )
        ratio = strongest * scale * term.scale
        if term.least < 1.0 or any_of(ratio > 1.0):  # or else it is a guard, and silent
            total = fused(term.weight, log(maximum(ratio, term.least)), total)
    return total


@kernel
def tune(evidence: Evidence, state: EvidenceState, lane: int, frequency_hz: float) -> None:
    """Count one of the subject's events, and handicap the parts of split terms that few are near.

    Slow and fast spindles each keep their own parts in favour.
    """
    for index in range(evidence.count):
        parts, most = range(evidence.terms[index].first, evidence.terms[index].stop), 0.0
        for part in parts:
            distance = (frequency_hz - evidence.centres_hz[part]) / _VOTE_WIDTH_HZ
            votes = state.favours[part].votes
            votes[lane] = _VOTE_KEPT * votes[lane] + math.exp(-0.5 * distance * distance)
            most = max(most, votes[lane])
        for part in parts:
            favour = state.favours[part]
            share = (favour.votes[lane] + _VOTES_TO_DOUBT) / (most + _VOTES_TO_DOUBT)
            favour.handicap[lane] = 1.0 - math.pow(share, evidence.tuning)
