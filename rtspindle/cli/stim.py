"""rtspindle stim"""

import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Option

from rtspindle.bus import DEFAULT_ENDPOINT
from rtspindle.cli import options as opt
from rtspindle.cli import output, process
from rtspindle.errors import UserError

if TYPE_CHECKING:
    from rtspindle.stimulators.output import Output


def stim(
    endpoint: opt.Endpoint = DEFAULT_ENDPOINT,
    sound: Annotated[bool, Option("--sound", help="Play bursts of pink noise.")] = False,
    wav: Annotated[Path | None, Option(metavar="FILE", help="Play this WAV file.")] = None,
    device: Annotated[str | None, Option(metavar="NAME", help="The sound device.")] = None,
    serial: Annotated[str | None, Option(metavar="PORT", help="Send TTL pulses here.")] = None,
    baud: Annotated[int, Option(metavar="N", help="The port's speed.")] = 115200,
    code: Annotated[int, Option(metavar="BYTE", help="Written for a pulse; 0 ends it.")] = 1,
    line: Annotated[str | None, Option(metavar="rts|dtr", help="Raise this line instead.")] = None,
    marker: Annotated[str | None, Option(metavar="STREAM", help="Send LSL markers.")] = None,
    test: Annotated[int, Option(metavar="N", min=0, help="Fire so many test pulses, and end.")] = 0,
    level: Annotated[float, Option(min=0, max=1, help="Of the test pulses.")] = 0.1,
    follow: Annotated[
        bool, Option("--follow", help="When the run ends, wait for another.")
    ] = False,
    name: Annotated[str | None, Option(metavar="TEXT", help="For the run to list it by.")] = None,
    keys: opt.Keys = None,
    lsl_scope: opt.LslScope = None,
    lsl_hosts: opt.LslHosts = None,
) -> None:
    """Deliver a run's stimuli as sound, TTL pulses or LSL markers."""
    from rtspindle.cli.status import show_log
    from rtspindle.stimulators.client import Stimulator

    if [sound or bool(wav), bool(serial), bool(marker)].count(True) != 1:
        raise UserError(
            "Choose one output: --sound, --wav, --serial or --marker. Start a client for each."
        )
    if (device and not (sound or wav)) or (not serial and (baud, code, line) != (115200, 1, None)):
        raise UserError("--device is for sound, and --baud, --code and --line are for --serial.")
    chosen: Output
    if serial:
        from rtspindle.stimulators.ttl import SerialOutput, opening_warning

        if (warning := opening_warning(serial, line)) and sys.stdin and sys.stdin.isatty():
            output.say(f"{warning} Press Enter to open it.")
            sys.stdin.readline()
        chosen = SerialOutput(serial, baud=baud, code=code, line=line)
    elif marker:
        from rtspindle.stimulators.marker import MarkerOutput

        opt.reach_lsl(lsl_scope, lsl_hosts)
        chosen = MarkerOutput(marker)
    else:
        from rtspindle.stimulators.sound import SoundOutput

        chosen = SoundOutput(wav, device=int(device) if device and device.isdecimal() else device)
    stimulator = Stimulator(chosen, endpoint, keys=keys, name=name)
    process.on_interrupt(stimulator.stop)
    process.favour_urgent_threads()
    output.say(f"{chosen.description} Listening on {endpoint}.")
    with show_log():
        if not test:
            stimulator.run(follow=follow)
        elif stimulator.test(test, level=level):
            print("The test pulses are in the run's deliveries.tsv. Next: rtspindle delay")
        else:
            print("The test pulses went out. No run was there to record them.")
