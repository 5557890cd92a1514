"""Find and measure the sounds that a layer of settings names.

This is done once, as the settings are loaded. The engine then needs no file, and neither does
`verify`.
"""

from collections.abc import Iterator, Mapping
from os import PathLike
from pathlib import Path
from typing import Any

from rtspindle.config.protocol import Protocol
from rtspindle.config.stimuli import LONGEST_STIMULUS_S
from rtspindle.errors import UserError, listing

NO_THRESHOLD = (
    "A level in dB needs the subject's hearing threshold, protocol.level.threshold. "
    "This measures it, into a file that `night` finds and others take with --config: "
    "rtspindle hearing STUDY SUBJECT"
)


def with_sounds(protocol: Any, folder: Path) -> Any:
    """A protocol's table, with paths made absolute from `folder`. Validation sees to the rest."""
    if not isinstance(protocol, Mapping):
        return protocol
    protocol = dict(protocol)
    if isinstance(stimuli := protocol.get("stimuli"), list | tuple):
        protocol["stimuli"] = [_stimulus(each, folder) for each in stimuli]
    if path := _path_in(protocol.get("masking"), folder):
        _measure(path, "protocol.masking")
        protocol["masking"] = {**protocol["masking"], "wav": str(path)}
    return protocol


def notes_on_sounds(protocol: Protocol) -> Iterator[str]:
    """What will not be heard as the settings suggest."""
    from rtspindle.wav import note_on_silence

    for each in protocol.stimuli:
        if note := note_on_silence(f'The stimulus "{each.name}"', each.silence_s):
            yield note
    plain = [each.name for each in protocol.stimuli if not each.wav]
    if 0 < len(plain) < len(protocol.stimuli):
        yield f"These stimuli have no wav, and are played as pink noise: {listing(plain)}."
    level, masking = protocol.level, protocol.masking
    if (level.start_db is not None or masking.is_on) and level.after(0) > protocol.highest_level:
        yield (
            f"The volume would be {level.after(0):.3g}, but protocol.level.ceiling leaves it only "
            f"{protocol.highest_level:.3g}."
        )
    if masking.is_on and protocol.masking_level == level.ceiling / 2:
        yield f"The masking noise is held to half of the ceiling, {protocol.masking_level:.3g}."


def _stimulus(table: Any, folder: Path) -> Any:
    if not (path := _path_in(table, folder)):
        return table
    owner = f'The stimulus "{table.get("name", path.stem)}"'
    duration_s, silence_s = _measure(path, owner)
    if duration_s > LONGEST_STIMULUS_S:
        raise UserError(
            f"{owner}: {path} lasts {duration_s:.0f} s, and may last only {LONGEST_STIMULUS_S} s."
        )
    if table.get("duration_s") not in (None, duration_s):
        raise UserError(f"{owner} plays its sound to the end. Take out its duration_s.")
    return {**table, "wav": str(path), "duration_s": duration_s, "silence_s": silence_s}


def _path_in(table: Any, folder: Path) -> Path | None:
    name = table.get("wav") if isinstance(table, Mapping) else None
    if isinstance(name, str) and not name.isprintable():
        raise UserError(f"The path {name!r} has lost a backslash. Write it with /.")
    return (folder / name).absolute() if isinstance(name, str | PathLike) else None


def _measure(path: Path, owner: str) -> tuple[float, float]:
    """Its duration, and the silence at its start."""
    from rtspindle.wav import Wav

    try:
        sound = Wav.read(path)
    except UserError as error:
        raise UserError(f"{owner}: {error}") from None
    if not sound.ears.any():
        raise UserError(f"{owner}: {path} holds only silence.")
    return sound.duration_s, sound.silence_s
