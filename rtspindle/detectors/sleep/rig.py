"""What the stager notices of the amplifier, and what the user is told of it."""

from collections.abc import Iterator

from rtspindle.config.stager import Stager
from rtspindle.detectors.sleep.signs import Reading, Sign, Signs, dip, fall
from rtspindle.dsp.jit import kernel
from rtspindle.dsp.records import Record

# EEG falls this steeply from sigma on only behind a low-pass of 15 Hz or less.
_BLIND_DIP, _BLIND_FALL = -0.95, -0.95
_WHITE_FALL = 0.42  # white noise has 0.52, as the top band is the wider one
_STEADY_BURSTS = 0.15  # noise has about 0.11, and muscle far more
_NEAR_NREM = -2.0
_NOTABLE_LOW_PASS, _NOTABLE_HIGH_PASS, _NOTABLE_NOISE = 0.4, 0.5, 0.27
_TOLD_AFTER_S = 60

_CALIBRATE = "run `rtspindle calibrate --hypnogram` on a scored recording from this amplifier"
HIDES_WAKE = (
    "The gate stays shut: a low-pass has taken the bands that tell sleep from wake. Raise the "
    f"amplifier's low-pass to 35 Hz or more; or give the stage with `rtspindle ctl stage`; or "
    f"{_CALIBRATE}."
)


class Rig(Record):
    is_trusted: bool
    hides_wake: bool
    channels: int  # these three are sums over this step's channels
    dips: float
    falls: float
    blind_s: float  # these say for how long each has been seen
    low_pass_s: float
    high_pass_s: float
    noise_s: float


@kernel
def add_to_rig(rig: Rig, reading: Reading) -> None:
    rig.channels += 1
    rig.dips += dip(reading)
    rig.falls += fall(reading)


@kernel
def judge_rig(rig: Rig, signs: Signs, nrem_score: float, step_s: float) -> None:
    mean_dip, mean_fall = rig.dips / rig.channels, rig.falls / rig.channels
    rig.channels, rig.dips, rig.falls = 0, 0.0, 0.0
    if rig.is_trusted:
        return
    rig.hides_wake = mean_dip < _BLIND_DIP and mean_fall < _BLIND_FALL
    rig.blind_s += step_s * rig.hides_wake
    rig.low_pass_s += step_s * (signs[Sign.LOW_PASS] > _NOTABLE_LOW_PASS and not rig.hides_wake)
    rig.high_pass_s += step_s * (signs[Sign.HIGH_PASS] > _NOTABLE_HIGH_PASS)
    # The muscles of a waking subject are flat too, but they are not steady, and are no fault.
    is_white = mean_fall > _WHITE_FALL and signs[Sign.TOP_BURSTS] < _STEADY_BURSTS
    hides_sleep = signs[Sign.TOP] > _NOTABLE_NOISE and nrem_score > _NEAR_NREM
    rig.noise_s += step_s * (is_white or hides_sleep)


def is_blind(rig: Rig) -> bool:
    """Whether the gate is shut for the rig's sake, and has been for long enough to say so."""
    return bool(rig.hides_wake and rig.blind_s > _TOLD_AFTER_S / 2)


def notes_on_rig(rig: Rig, wanted: Stager) -> Iterator[str]:
    """Only what matters to this species' scores. A note that has come stays."""
    beta_hz, slow_hz = wanted.bands.beta_hz[0], wanted.bands.slow_hz[1]
    if rig.blind_s > _TOLD_AFTER_S / 2:
        yield HIDES_WAKE
    if rig.low_pass_s > _TOLD_AFTER_S and wanted.nrem.low_pass:
        yield (
            f"The EEG falls off above {beta_hz:g} Hz, as behind a low-pass, so the gate is "
            "stricter and opens for less of light sleep. Raise the low-pass to 35 Hz or more, or "
            f"{_CALIBRATE}."
        )
    if rig.high_pass_s > _TOLD_AFTER_S and wanted.n3.high_pass and wanted.tells_depth:
        yield (
            f"The EEG falls off below {slow_hz / 2:.0f} Hz, as behind a high-pass, so the stager "
            f"may miss N3. Lower the high-pass to 0.3 Hz or less, or {_CALIBRATE}."
        )
    if rig.noise_s > _TOLD_AFTER_S:
        yield (
            f"Noise or muscle covers the EEG above {beta_hz:g} Hz, so the gate stays shut "
            "for any sleep that it cannot tell from wake. Check the electrodes and the ground, or "
            f"{_CALIBRATE}."
        )
