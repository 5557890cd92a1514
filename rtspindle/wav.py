"""Read a WAV file, and refuse one that would not play as its user expects."""

import warnings
from dataclasses import dataclass
from io import BytesIO
from os import PathLike
from pathlib import Path
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from rtspindle.errors import UserError

_AUDIBLE_SHARE = 0.01  # of the sound's peak, which is 40 dB down
_NOTABLE_SILENCE_S = 0.005
_MOST_OVER = 2  # of full scale; an editor may leave a little, which is scaled back
_RATES_HZ = (1000, 768_000)
_UNKNOWN_SIZE = 0x7FFF_0000  # or more is declared by a program that writes to a pipe


@dataclass(frozen=True)
class Wav:
    """Samples are shares of full scale."""

    name: str
    rate_hz: int
    ears: NDArray[np.float32]
    """Shaped (frames, 1 or 2)."""
    trigger: NDArray[np.float32] | None
    """The third track, which labs keep for a trigger box."""

    @classmethod
    def read(cls, path: str | PathLike[str]) -> Self:
        return cls.parse(read_sound_file(path), str(path))

    @classmethod
    def parse(cls, content: bytes, name: str) -> Self:
        rate_hz, samples = _decode(content, name)
        if not samples.size or not np.isfinite(samples).all():
            raise UserError(f"{name} holds no sound.")
        full_scale = 1 if samples.dtype.kind == "f" else 2 ** (8 * samples.itemsize - 1)
        values = samples.reshape(len(samples), -1) / full_scale
        if samples.dtype.kind == "u":  # silence is halfway up
            values -= 1
        if (peak := np.abs(values).max()) > _MOST_OVER:
            raise UserError(f"{name} has samples up to {peak:.3g}. Scale it to lie within ±1.")
        tracks = (values / max(peak, 1)).astype(np.float32)
        if tracks.shape[1] > 3:
            raise UserError(
                f"{name} has {tracks.shape[1]} tracks. A sound may have one or two for the ears, "
                "and a third for a trigger box."
            )
        return cls(name, rate_hz, tracks[:, :2], tracks[:, 2] if tracks.shape[1] == 3 else None)

    @property
    def duration_s(self) -> float:
        return len(self.ears) / self.rate_hz

    @property
    def silence_s(self) -> float:
        """How long it takes to become audible."""
        sizes = np.abs(self.ears).max(axis=1)
        return float(np.argmax(sizes >= _AUDIBLE_SHARE * sizes.max()) / self.rate_hz)


def read_sound_file(path: str | PathLike[str]) -> bytes:
    try:
        return Path(path).read_bytes()
    except (OSError, ValueError) as error:
        why = getattr(error, "strerror", None) or error
        raise UserError(f"Cannot read the sound {path}: {why}.") from None


def note_on_silence(name: str, silence_s: float) -> str | None:
    if silence_s < _NOTABLE_SILENCE_S:
        return None
    return (
        f"{name} starts with {1000 * silence_s:.0f} ms of silence, so it is heard that much later "
        "than the tables say. Trim it."
    )


def _decode(content: bytes, name: str) -> tuple[int, NDArray[Any]]:
    from scipy.io import wavfile

    declared = int.from_bytes(content[4:8], "little") if content.startswith(b"RIFF") else 0
    if len(content) < declared < _UNKNOWN_SIZE:
        raise UserError(f"{name} is shorter than its header says. Copy or save it again.")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # editors add chunks of their own, which do no harm
        try:
            rate_hz, samples = wavfile.read(BytesIO(content))
        except Exception as error:  # a damaged header ends in all kinds
            raise UserError(
                f"Cannot read {name} as a WAV file: {str(error).rstrip('.')}. "
                "Save it as uncompressed WAV."
            ) from None
    if not _RATES_HZ[0] <= rate_hz <= _RATES_HZ[1]:
        raise UserError(f"{name} has a rate of {rate_hz} Hz, which is not that of a sound.")
    return rate_hz, samples
