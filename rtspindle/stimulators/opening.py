"""Open the outputs that the settings ask for."""

from contextlib import ExitStack
from os import PathLike

from rtspindle.config.study import Outputs
from rtspindle.stimulators.output import Output


def open_outputs(wanted: Outputs, wav: str | PathLike[str] | None = None) -> list[Output]:
    """If one cannot be opened, none stays open. Each loads its library only if it is wanted."""
    opened: list[Output] = []
    with ExitStack() as undo:
        if wanted.sound:
            from rtspindle.stimulators.sound import SoundOutput

            opened.append(SoundOutput(wav, **wanted.sound.model_dump()))
            undo.callback(opened[-1].close)
        if wanted.marker:
            from rtspindle.stimulators.marker import MarkerOutput

            opened.append(MarkerOutput(wanted.marker))
            undo.callback(opened[-1].close)
        if wanted.serial:
            from rtspindle.stimulators.ttl import SerialOutput

            opened.append(SerialOutput(**wanted.serial.model_dump()))
        undo.pop_all()
    return opened
