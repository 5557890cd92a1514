"""rtspindle bridge"""

from contextlib import closing
from typing import Annotated

from typer import Option, Typer

from rtspindle.cli import options as opt
from rtspindle.cli import output, process
from rtspindle.cli.command import Command, as_command

app = Typer(
    help="Offer an amplifier that has no LSL of its own as a stream.",
    no_args_is_help=True,
    rich_markup_mode=None,
)


@app.command(cls=Command)
@as_command
def pinnacle(
    *,
    rate: Annotated[float, Option(metavar="HZ", help="The amplifier's. Packets do not say.")],
    port: Annotated[int, Option(metavar="N", help="The UDPSink's port.")] = 9000,
    host: Annotated[str, Option(metavar="ADDRESS", help="Where to listen.")] = "127.0.0.1",
    name: Annotated[str, Option(metavar="STREAM", help="The stream's name.")] = "Pinnacle",
    reach: opt.Reach,
) -> None:
    """Turn the UDP output of Pinnacle's Python API into an LSL stream.

    rtspindle bridge pinnacle --rate 400
    """
    from rtspindle.streams.bridge import PinnacleBridge

    reach.apply()
    with closing(PinnacleBridge(rate, name=name, host=host, port=port)) as bridge:
        process.on_interrupt(bridge.stop)
        output.say(f'Offering "{name}" at {rate:g} Hz, from UDP on {host}, port {bridge.port}.')
        if not bridge.is_local:
            output.say("warning: anyone who can reach that port can send samples to it.")
        bridge.run(output.say)
    dropped = ", ".join(f"{count} {reason}" for reason, count in bridge.dropped.items())
    print(f"Passed on {bridge.samples} samples. Packets refused: {dropped or 'none'}.")
