"""rtspindle simulate"""

import math
from typing import Annotated

from typer import Option

from rtspindle.cli import options as opt
from rtspindle.cli import output, process


def simulate(
    profile: opt.Profile = None,
    name: Annotated[str | None, Option(metavar="STREAM", help="Default: its bridge's.")] = None,
    duration: Annotated[float, Option(metavar="SECONDS", help="Of sleep.")] = math.inf,
    speed: Annotated[float, Option(metavar="X", help="Times real time.")] = 1,
    seed: opt.Seed = None,
    lsl_scope: opt.LslScope = None,
    lsl_hosts: opt.LslHosts = None,
) -> None:
    """Stand in for an amplifier: simulated sleep, as that profile's bridge would send it."""
    from rtspindle.simulator.standin import StandIn

    process.exit_on_interrupt()
    opt.reach_lsl(lsl_scope, lsl_hosts)
    amplifier = StandIn(
        opt.required_profile(profile),
        name=name,
        seed=abs(seed or 0),
        duration_s=duration,
        speed=speed,
    )
    output.say(
        f'Offering "{amplifier.name}": {amplifier.channels} channels at {amplifier.rate_hz:g} Hz. '
        "It starts when a consumer connects."
    )
    amplifier.play()
