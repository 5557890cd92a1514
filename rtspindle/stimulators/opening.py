"""Open the outputs that the settings ask for."""

from collections.abc import Iterator
from contextlib import ExitStack, closing
from os import PathLike

from rtspindle.config.study import Outputs
from rtspindle.stimulators.output import Output
from rtspindle.stimulators.programme import Programme


def open_outputs(
    wanted: Outputs, wav: str | PathLike[str] | None = None, programme: Programme | None = None
) -> list[Output]:
    """If one cannot be opened, or cannot take the programme, none stays open."""
    with ExitStack() as undo:
        opened = []
        for output in _opened(wanted, wav):
            opened.append(undo.enter_context(closing(output)))
            if programme:
                output.prepare(programme)
        undo.pop_all()
    return opened


def _opened(wanted: Outputs, wav: str | PathLike[str] | None) -> Iterator[Output]:
    """Each loads its library only if it is wanted. A port, which may fire as it opens, is last."""
    if wanted.sound:
        from rtspindle.stimulators.sound import SoundOutput

        yield SoundOutput(wav, **wanted.sound.model_dump())
    if wanted.marker:
        from rtspindle.stimulators.marker import MarkerOutput

        yield MarkerOutput(wanted.marker)
    if wanted.serial:
        from rtspindle.stimulators.ttl import SerialOutput

        yield SerialOutput(**wanted.serial.model_dump())
