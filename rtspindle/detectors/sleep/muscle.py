"""High EMG: note on the clock, by hop, how many muscle channels are far above its NREM level."""

from rtspindle.config.vetoes import Emg
from rtspindle.detectors.common.baseline import Baseline, BaselineState, Statistic, learn
from rtspindle.detectors.common.channels import Channels
from rtspindle.detectors.common.clock import Clock
from rtspindle.detectors.common.outbox import Outbox, Topic, outline, post
from rtspindle.dsp.envelope import Bank, BankState, Envelope, follow, mean_power, set_bank
from rtspindle.dsp.fir import slot
from rtspindle.dsp.jit import inline, kernel
from rtspindle.dsp.lanes import WIDTH, sqrt
from rtspindle.dsp.records import Record

_SMOOTH_S = 0.3


class Muscle(Record):
    baseline: Baseline
    envelope: Bank


class MuscleState(Record):
    envelope: BankState
    baseline: BaselineState


def set_muscle(muscle: Muscle, wanted: Emg, clock: Clock) -> None:
    set_bank(muscle.envelope, [Envelope(wanted.band_hz, 3, _SMOOTH_S)], clock.tick_hz, WIDTH)
    baseline = muscle.baseline
    baseline.statistic, baseline.exponent, baseline.multiple = Statistic.MEAN_SD, 1, wanted.limit


@inline
def follow_muscle(muscle: Muscle, state: MuscleState, channels: Channels, clock: Clock) -> None:
    """Call at every tick."""
    x = channels.history[slot(clock.tick)]
    follow(muscle.envelope, state.envelope, channels.pace.open, channels.pace.least_rate, x)


@kernel
def report_muscle(clock: Clock, outbox: Outbox) -> None:
    """Call at every hop, when every tile has been checked."""
    tense, was_tense = clock.tense[slot(clock.hop)] > 0, clock.tense[slot(clock.hop - 1)] > 0
    if tense != was_tense:
        notice = post(outbox, clock, Topic.EMG_HIGH if tense else Topic.EMG_LOW, 0, 0)
        outline(notice.finding, clock.time_s, clock.time_s)


@kernel
def check_muscle(muscle: Muscle, state: MuscleState, channels: Channels, clock: Clock) -> None:
    """Call at every hop, once this hop's place in `clock.tense` has been cleared."""
    levels = sqrt(mean_power(muscle.envelope, state.envelope, 0))
    learn(muscle.baseline, state.baseline, channels, clock, levels)
    for lane in range(channels.count):
        channel = channels.each[lane]
        if (
            not (channel.is_brain or channel.is_eye)
            and levels[lane] > state.baseline.threshold[lane]
        ):
            clock.tense[slot(clock.hop)] += 1
