"""What every detector knows of a tile's eight channels."""

from typing import Annotated

from rtspindle.detectors.common.clock import Clock, State
from rtspindle.dsp.envelope import Pace
from rtspindle.dsp.fir import Ring
from rtspindle.dsp.jit import inline
from rtspindle.dsp.lanes import WIDTH
from rtspindle.dsp.records import Many, Record, Row


class Channel(Record):
    index: int  # among all channels
    is_brain: bool  # else it is muscle or an eye, and only the gate looks at it
    is_eye: bool
    is_pair: bool
    gates: bool
    sound_from_s: float  # since when its signal can be trusted; in the future while it is flagged
    spiking_until_s: float  # after an interictal spike
    suspect_until_s: float  # after what may yet become one
    learned_s: float  # how much of it baselines have taken in
    nrem_s: float  # and how much of that was NREM


class Channels(Record):
    count: int
    has_muscle: bool
    fell_asleep: bool  # whether this hop is any channel's first of NREM
    learning: Row  # 1 if baselines take in this hop, or else 0
    each: Annotated[Many[Channel], WIDTH]
    pace: Pace
    history: Ring  # by tick, in µV, after the montage and the notch
    sums: Ring  # the same of a pair's two ends added, if a veto needs it


@inline
def sound_since(channel: Channel, clock: Clock, time_s: float) -> bool:
    """Whether a channel has been free of flags and gaps since a time."""
    return time_s >= max(channel.sound_from_s, clock.settled_s)


@inline
def may_report(channel: Channel, clock: Clock, since_s: float) -> bool:
    return channel.is_brain and clock.state != State.WARMUP and sound_since(channel, clock, since_s)


@inline
def may_trigger(channel: Channel, clock: Clock, since_s: float) -> bool:
    return clock.time_s >= channel.spiking_until_s and may_report(channel, clock, since_s)
