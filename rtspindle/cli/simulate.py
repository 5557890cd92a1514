"""rtspindle simulate"""

import math
from pathlib import Path
from typing import Annotated

from typer import Option

from rtspindle.cli import options as opt
from rtspindle.cli import output, process


def simulate(
    *,
    profile: opt.Profile = None,
    name: Annotated[str | None, Option(metavar="STREAM", help="Default: its bridge's.")] = None,
    duration: Annotated[float, Option(metavar="SECONDS", help="Of sleep.")] = math.inf,
    speed: opt.Speed = 1,
    seed: opt.Seed = None,
    out: Annotated[
        Path | None, Option(metavar="FILE.edf", help="Write half an hour here, or --duration.")
    ] = None,
    reach: opt.Reach,
) -> None:
    """Stand in for an amplifier, with simulated sleep.

    The stream is as that profile's bridge would send it. With --out, it writes a recording
    instead, and beside that its true stages and events.

    rtspindle simulate --profile scalp-eeg
    rtspindle simulate --profile scalp-eeg --out night.edf
    """
    from rtspindle.simulator.saving import USUAL_S, save_night
    from rtspindle.simulator.standin import StandIn

    process.exit_on_interrupt()
    profile, seed = opt.required_profile(profile), abs(seed or 0)
    if out:
        duration_s = USUAL_S if duration == math.inf else duration
        print(*save_night(out, profile, duration_s, seed), sep="\n")
        return
    reach.apply()
    amplifier = StandIn(profile, name=name, seed=seed, duration_s=duration, speed=speed)
    output.say(
        f'Offering "{amplifier.name}": {amplifier.channels} channels at {amplifier.rate_hz:g} Hz. '
        "It starts when a consumer connects."
    )
    amplifier.play()
