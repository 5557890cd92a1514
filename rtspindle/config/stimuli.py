"""Settings for what is played, and how loud."""

import re
from typing import Annotated, Self

from pydantic import AfterValidator, Field, NonNegativeFloat, model_validator

from rtspindle.config.base import Label, Settings

LONGEST_STIMULUS_S = 60

_ESCAPE = re.compile(r"\\(x[0-9a-fA-F]{2}|[nr\\])?")
_ESCAPED = {"n": "\n", "r": "\r", "\\": "\\"}
_FAR_ABOVE_DB = 200  # a ramp stops here, long after any ceiling


def message_bytes(text: str) -> bytes:
    r"""A serial message. `\x01` stands for any byte, and `\n`, `\r` and `\\` are as usual."""

    def unescaped(match: re.Match[str]) -> str:
        if not (code := match[1]):
            raise ValueError(r"after a backslash comes n, r, another backslash, or a byte like x01")
        return _ESCAPED.get(code) or chr(int(code[1:], 16))

    if not text or not text.isascii():
        raise ValueError(r"a message is some ASCII text, with other bytes written like \x81")
    return _ESCAPE.sub(unescaped, text).encode("latin-1")


def _is_message(text: str) -> str:
    message_bytes(text)
    return text


Message = Annotated[str, Field(max_length=400), AfterValidator(_is_message)]
Code = Annotated[int, Field(ge=1, le=255)]


class NamedStimulus(Settings):
    """One of a protocol's stimuli. Each is a `[[protocol.stimuli]]` table."""

    name: Label = Field(description="What tables, messages and exports call it.")
    wav: str | None = Field(
        None, description="Its sound, relative to the file that names it. Unset, it is pink noise."
    )
    duration_s: float | None = Field(
        None,
        gt=0,
        le=LONGEST_STIMULUS_S,
        description="It is measured from the sound. Without one, train.duration_s is the default.",
    )
    silence_s: NonNegativeFloat = Field(
        0, description="Measured: the silence at the sound's start."
    )
    always_cued: bool = Field(False, description="It is never among the uncued share.")
    code: Code | None = Field(None, description="The byte that a serial output writes for it.")
    message: Message | None = Field(None, description="What that writes in place of a code and 0.")

    @model_validator(mode="after")
    def _one_way(self) -> Self:
        if self.code and self.message:
            raise ValueError("a stimulus has a code or a message, not both")
        return self


class Level(Settings):
    """The volume, as a share of the output's full scale. A closed gate resets it to the start."""

    start: float = Field(
        1, gt=0, le=1, description="The first train's volume. 1 is the output's full scale."
    )
    step: float = Field(0, ge=0, le=1, description="Added to the volume after each active train.")
    ceiling: float = Field(
        1, gt=0, le=1, description="The highest volume. A run can lower it, but never pass it."
    )
    start_db: float | None = Field(
        None, ge=-40, le=100, description="In place of start: so many dB above the threshold."
    )
    step_db: float = Field(0, ge=0, le=20, description="Added in dB after each active train.")
    threshold: float | None = Field(
        None, gt=0, le=1, description="The least volume that the subject hears. See `hearing`."
    )
    threshold_device: str | None = Field(None, description="The device that it was measured on.")

    def after(self, steps: int) -> float:
        """The volume after so many active trains, before the ceiling is applied."""
        start = self.start if self.start_db is None else self.above_threshold(self.start_db)
        return start * _gain(min(steps * self.step_db, _FAR_ABOVE_DB)) + steps * self.step

    def above_threshold(self, db: float) -> float:
        """Silence, if no threshold is known."""
        return (self.threshold or 0) * _gain(db)


class Masking(Settings):
    """Continuous noise under the stimuli. It takes at most half of the ceiling."""

    level: float = Field(0, ge=0, le=1, description="Its volume. At 0 there is none.")
    level_db: float | None = Field(
        None, ge=-40, le=100, description="In place of level: so many dB above the threshold."
    )
    wav: str | None = Field(None, description="A sound to repeat. Unset, it is pink noise.")
    fade_s: float = Field(5, ge=1, le=60, description="How long it takes to start, and to end.")

    @property
    def is_on(self) -> bool:
        return bool(self.level) or self.level_db is not None


def _gain(db: float) -> float:
    return float(10 ** (db / 20))
