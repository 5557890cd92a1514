"""rtspindle streams"""

from typing import Annotated

from typer import Option

from rtspindle.cli import options as opt
from rtspindle.cli import output


def streams(
    wait: Annotated[float, Option(metavar="SECONDS", min=0.1, help="How long to listen.")] = 1.5,
    lsl_scope: opt.LslScope = None,
    lsl_hosts: opt.LslHosts = None,
) -> None:
    """List the LSL streams that can be seen."""
    from rtspindle.streams import lsl

    opt.reach_lsl(lsl_scope, lsl_hosts)
    rows = [
        (
            s.name(),
            s.type(),
            s.hostname(),
            s.source_id(),
            s.channel_count(),
            f"{s.nominal_srate():g}",
        )
        for s in lsl.visible_streams(wait)
    ]
    if rows:
        output.print_table(("name", "type", "host", "source id", "channels", "Hz"), rows, 4)
    else:
        output.say(f"No stream found. {lsl.reach()}")
