"""Study files to start from, and example sounds for them."""

import tomllib
import wave
from io import BytesIO
from pathlib import Path

import numpy as np

from rtspindle.errors import UserError, listing, suggestion

_FOLDER = Path(__file__).with_name("templates")
_RATE_HZ = 48_000
_TUNES_HZ = {"rising": (440, 660), "falling": (880, 587), "warble": (523, 659, 523, 659)}
_TUNE_S = 0.6


def template_names() -> list[str]:
    return sorted(path.stem for path in _FOLDER.glob("*.toml"))


def template_files(name: str, path: Path) -> dict[Path, bytes]:
    """The study file at `path`, and the sounds that it names."""
    if name not in (names := template_names()):
        raise UserError(
            f'There is no template "{name}".{suggestion(name, names)} There are: {listing(names)}.'
        )
    text = (_FOLDER / f"{name}.toml").read_text(encoding="utf-8")
    stimuli = tomllib.loads(text)["protocol"].get("stimuli", ())
    sounds = {path.parent / each["wav"]: _tune(_TUNES_HZ[each["name"]]) for each in stimuli}
    return {path: text.encode(), **sounds}


def _tune(notes_hz: tuple[int, ...]) -> bytes:
    """Each note starts at once, and dies away."""
    times_s = np.arange(round(_TUNE_S * _RATE_HZ) // len(notes_hz)) / _RATE_HZ
    envelope = np.minimum(times_s / 0.005, 1) * (1 - times_s / times_s[-1]) ** 2
    samples = np.concatenate([envelope * np.sin(2 * np.pi * hz * times_s) for hz in notes_hz])
    content = BytesIO()
    with wave.open(content, "wb") as file:
        file.setparams((1, 2, _RATE_HZ, 0, "NONE", ""))
        file.writeframes(np.rint(32767 * samples).astype("<i2").tobytes())
    return content.getvalue()
