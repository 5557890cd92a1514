"""rtspindle streams"""

from typing import Annotated

from typer import Option

from rtspindle.cli import options as opt
from rtspindle.cli import output


def streams(
    *,
    wait: Annotated[float, Option(metavar="SECONDS", min=0.1, help="How long to listen.")] = 1.5,
    reach: opt.Reach,
) -> None:
    """List the LSL streams that can be seen.

    rtspindle streams
    rtspindle streams --lsl-host 192.168.1.20
    """
    from rtspindle.streams import lsl

    reach.apply()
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
