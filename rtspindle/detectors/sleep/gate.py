"""The NREM gate.

A slow score, the mean log ratio of sleep's bands to waking's, says whether the subject sleeps. A
fast one, the rise of high frequencies over their resting level, says that they have just stirred.
"""

import math
from enum import IntEnum
from typing import Annotated

from rtspindle.config import Config
from rtspindle.detectors.common.channels import Channels, sound_since
from rtspindle.detectors.common.clock import Clock, State
from rtspindle.detectors.common.evidence import (
    Evidence,
    EvidenceState,
    follow_parts,
    set_evidence,
    weigh,
)
from rtspindle.detectors.common.outbox import Outbox, Topic, post
from rtspindle.detectors.health.flags import Flag, HealthState
from rtspindle.dsp.envelope import (
    Envelope,
    EnvelopeState,
    follow,
    mean_power,
    rate_for,
    set_envelope,
)
from rtspindle.dsp.fir import slot
from rtspindle.dsp.jit import inline, kernel
from rtspindle.dsp.lanes import WIDTH, Lanes, log, spread
from rtspindle.dsp.records import Many, Record

_AROUSAL_SMOOTH_S = 0.3
_REST_S = 20  # the time constant with which the resting level follows
_REST_WHILE_AROUSED_S = 300  # slower, to hold the gate shut; but new, steady noise cannot for good


class Mode(IntEnum):
    AUTO = 0
    HYPNOGRAM = 1
    OPEN = 2


class Tally(Record):
    total: float
    count: int


class Gate(Record):
    """The constants, and the state that all channels share."""

    mode: Mode
    open_above: float
    close_below: float
    stable_s: float
    eeg_limit: float
    emg_limit: float
    score_rate: float
    rest_rate: float
    aroused_rest_rate: float
    warmup_s: float

    scored_nrem: bool  # by a hypnogram
    asleep: bool
    score: float
    score_hops: int
    calm_from_s: float
    scores: Tally  # of this hop, over the sound channels
    eeg_rises: Tally
    emg_rises: Tally
    artifacts: int

    arousal: Envelope
    evidence: Evidence


class Rest(Record):
    level: float
    hops: int


class GateState(Record):
    arousal_power: Lanes
    each: Annotated[Many[Rest], WIDTH]
    arousal: EnvelopeState
    evidence: EvidenceState


def set_gate(gate: Gate, config: Config, clock: Clock) -> None:
    wanted, hop_hz = config.gate, 1 / clock.hop_s
    gate.mode = Mode[wanted.mode.upper()]
    if gate.mode != Mode.AUTO:
        return
    set_evidence(gate.evidence, wanted.terms, wanted.arousal_band_hz, clock.tick_hz)
    set_envelope(gate.arousal, wanted.arousal_band_hz, 3, _AROUSAL_SMOOTH_S, clock.tick_hz)
    gate.stable_s = wanted.stable_s
    gate.eeg_limit, gate.emg_limit = math.log(wanted.arousal_ratio), math.log(wanted.emg_ratio)
    gate.score_rate, gate.rest_rate = rate_for(wanted.smooth_s, hop_hz), rate_for(_REST_S, hop_hz)
    gate.aroused_rest_rate = rate_for(_REST_WHILE_AROUSED_S, hop_hz)


def set_gate_thresholds(gate: Gate, config: Config) -> None:
    gate.open_above = config.gate.open_above
    gate.close_below = config.gate.open_above - config.gate.hysteresis


@inline
def follow_sleep(gate: Gate, state: GateState, channels: Channels, clock: Clock) -> None:
    """Call at every tick."""
    x = channels.history[slot(clock.tick)]
    follow_parts(gate.evidence, state.evidence, channels.pace, x)
    before = state.arousal.power
    follow(gate.arousal, state.arousal, channels.pace, x)
    if clock.pulse_rings:  # an artifact is no arousal, and an arousal outlasts this
        state.arousal.power = before
    state.arousal_power = mean_power(state.arousal)


@kernel
def poll(
    gate: Gate, state: GateState, channels: Channels, health: HealthState, clock: Clock
) -> None:
    """Add a tile's channels to this hop's tallies."""
    scores = weigh(gate.evidence, state.evidence, spread(1.0))
    levels = 0.5 * log(state.arousal_power)
    for lane in range(channels.count):
        channel, rest = channels.each[lane], state.each[lane]
        if not channel.gates:
            continue
        flag = health.each[lane].flag
        if not sound_since(channel, clock, clock.time_s):
            gate.artifacts += flag == Flag.ARTIFACT or flag == Flag.CLIPPED
            continue
        rest.hops += 1
        rise = levels[lane] - rest.level if rest.hops > 1 else 0.0
        aroused = rise > 0.0 and clock.state != State.NREM
        rate = gate.aroused_rest_rate if aroused else gate.rest_rate
        rest.level += max(rate, 1 / rest.hops) * (levels[lane] - rest.level)
        if channel.is_brain:
            _add(gate.scores, scores[lane])
        _add(gate.eeg_rises if channel.is_brain else gate.emg_rises, rise)


@kernel
def decide(gate: Gate, clock: Clock, outbox: Outbox) -> None:
    """Call at every hop, when every tile has been polled."""
    state = _from_signal(gate, clock)
    if clock.time_s < max(gate.warmup_s, clock.settled_s):
        state = State.WARMUP
    elif gate.mode != Mode.AUTO:
        state = State.NREM if gate.mode == Mode.OPEN or gate.scored_nrem else State.NOT_NREM
    if state != clock.state:
        clock.state = state
        post(outbox, clock, Topic.STATE, 0, 0)


@kernel
def _from_signal(gate: Gate, clock: Clock) -> State:
    unreadable = gate.scores.count <= gate.artifacts
    score = _take_mean(gate.scores)
    eeg_rise, emg_rise = _take_mean(gate.eeg_rises), _take_mean(gate.emg_rises)
    gate.artifacts = 0
    if unreadable:
        if clock.time_s >= clock.settled_s:
            gate.calm_from_s = clock.time_s
        return State.ARTIFACT
    if eeg_rise > gate.eeg_limit or emg_rise > gate.emg_limit:
        gate.calm_from_s = clock.time_s
        score = min(score, gate.close_below)  # movement has slow waves too, but they are not sleep
    gate.score_hops += 1
    gate.score += max(gate.score_rate, 1 / gate.score_hops) * (score - gate.score)
    gate.asleep = gate.score >= (gate.close_below if gate.asleep else gate.open_above)
    if not gate.asleep:
        gate.calm_from_s = clock.time_s
    return State.NREM if clock.time_s - gate.calm_from_s > gate.stable_s else State.NOT_NREM


@inline
def _add(tally: Tally, value: float) -> None:
    tally.total += value
    tally.count += 1


@inline
def _take_mean(tally: Tally) -> float:
    mean = tally.total / max(tally.count, 1)
    tally.total, tally.count = 0.0, 0
    return mean
