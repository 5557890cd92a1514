"""What a source says of its channels, and how that becomes labels and µV."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rtspindle.config import Config
from rtspindle.config.load import built_in, read_named
from rtspindle.config.signal import Hardware
from rtspindle.errors import UserError, listing
from rtspindle.text import one_line

_UV_PER_UNIT = {
    **dict.fromkeys(("nv", "nanovolt", "-9"), 1e-3),
    **dict.fromkeys(("uv", "microvolt", "microv", "-6"), 1.0),
    **dict.fromkeys(("mv", "millivolt", "-3"), 1e3),
    **dict.fromkeys(("v", "volt", "0"), 1e6),
}


@dataclass(frozen=True)
class ChannelInfo:
    """Empty text means that the source does not say."""

    label: str = ""
    unit: str = ""
    rate_hz: float | None = None
    counts: bool = False
    """Whether its samples are whole numbers straight from the converter."""
    count_uv: float | None = None
    type: str = ""
    """Such as EEG, EMG or ACC."""


def uv_per(unit: str) -> float | None:
    """The size of a unit in µV, however it is spelled, or None if it is no voltage."""
    return _UV_PER_UNIT.get(re.sub("[µμ]", "u", unit.strip()).lower().removesuffix("s"))


def name_channels(channels: Sequence[ChannelInfo], hardware: Hardware) -> list[str]:
    """A distinct one-line name for each channel."""
    labels = [each.label for each in channels]
    if not any(map(_tidy, labels)):
        if hardware.labels and len(hardware.labels) != len(labels):
            raise UserError(
                f"hardware.labels names {len(hardware.labels)} channels, "
                f"but the source has {len(labels)}."
            )
        if hardware.labels:
            labels = list(hardware.labels)
        elif hardware.last_channel and len(labels) > 1:
            labels[-1] = hardware.last_channel
    seen: Counter[str] = Counter()
    for index, label in enumerate(labels):
        name = label = _tidy(label) or f"Ch{index + 1}"
        while name in seen:
            seen[label] += 1
            name = f"{label} #{seen[label]}"
        seen[name], labels[index] = 1, name
    return labels


def _tidy(label: str) -> str:
    return " ".join(one_line(label).split())


def scales_uv(
    channels: dict[str, ChannelInfo], hardware: Hardware, notes: list[str]
) -> list[float]:
    """What to multiply each named channel by to get µV. A guess is noted."""
    scales = {name: scale_uv(channel, hardware) for name, channel in channels.items()}
    if unknown := [name for name, scale in scales.items() if scale is None]:
        notes.append(
            f"No unit of voltage is declared for {listing(unknown)}: taken as µV (--unit)."
        )
    return [scale or 1.0 for scale in scales.values()]


def to_microvolts(samples: NDArray[Any], scales: NDArray[np.float64] | None) -> NDArray[np.float32]:
    """The one conversion that live and offline samples both go through. None scales nothing."""
    if scales is None and samples.dtype == np.float32:
        return samples
    with np.errstate(over="ignore", invalid="ignore"):
        return (samples if scales is None else samples * scales).astype(np.float32)


def unless_ones(scales: Sequence[float]) -> NDArray[np.float64] | None:
    return None if all(scale == 1 for scale in scales) else np.array(scales)


def unused_settings(channels: Sequence[ChannelInfo], config: Config) -> list[str]:
    """Notes on the user's settings that the source overrides. A shipped profile's are fallbacks."""
    hardware, notes = config.hardware, []
    is_shipped = config.profile in built_in("profile")
    shipped = read_named("profile", config.profile).get("hardware", {}) if is_shipped else {}
    is_own = list(hardware.labels) != shipped.get("labels", [])
    if hardware.labels and is_own and any(channel.label.strip() for channel in channels):
        notes.append("hardware.labels has no effect, since the source names its own channels.")
    without = hardware.model_copy(update={"count_uv": None})
    if hardware.count_uv not in (None, shipped.get("count_uv")):
        if (hardware.unit or "").lower() == "counts":
            is_used = not all(channel.count_uv for channel in channels)
        else:
            is_used = any(scale_uv(c, hardware) != scale_uv(c, without) for c in channels)
        if not is_used:
            notes.append(
                "hardware.count_uv has no effect: it is for whole numbers with no scale of their "
                "own. If these samples are counts, add --unit counts."
            )
    return notes


def scale_uv(channel: ChannelInfo, hardware: Hardware) -> float | None:
    """What to multiply a channel by to get µV, or None if nothing says."""
    count_uv = channel.count_uv or hardware.count_uv
    if hardware.unit is None:
        return uv_per(channel.unit) or (count_uv if channel.counts else None)
    if hardware.unit.lower() != "counts":
        if scale := uv_per(hardware.unit):
            return scale
        raise UserError(f'There is no unit "{hardware.unit}". Use uV, mV, V, nV or counts.')
    if not count_uv:
        raise UserError("Samples in counts need their size: --set hardware.count_uv=<µV a count>.")
    return count_uv
