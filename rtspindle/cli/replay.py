"""rtspindle replay"""

from typing import Annotated

from typer import Option

from rtspindle.cli import options as opt
from rtspindle.cli import output, process


def replay(
    *,
    source: opt.Source,
    name: Annotated[str, Option(metavar="STREAM", help="The stream's name.")] = "rtspindle-replay",
    speed: opt.Speed = 1,
    rate: opt.Rate = None,
    block: opt.Block = None,
    channels: opt.Channels = None,
    unit: opt.Unit = None,
    stream: opt.Stream = None,
    reach: opt.Reach,
) -> None:
    """Play a recording as an LSL stream.

    It starts when a consumer connects.

    rtspindle replay night.edf --name MyAmp --speed 10
    """
    from rtspindle.offline.replay import Replay

    process.exit_on_interrupt()
    reach.apply()
    player = Replay(
        source,
        name=name,
        rate_hz=rate,
        speed=speed,
        block=block,
        channels=opt.split(channels),
        unit=unit,
        stream=stream,
    )
    signal = player.signal
    output.say_notes(player.notes)
    output.say(
        f'Offering "{name}": {player.samples / signal.rate_hz:g} s of {len(signal.labels)} '
        f"channel(s) at {signal.rate_hz:g} Hz. It starts when a consumer connects."
    )
    with output.progress_bar("Playing") as on_progress:
        player.play(on_progress)
    print(f"Sent {player.samples} samples.")
