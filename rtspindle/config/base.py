"""What every group of settings shares."""

import re
from collections.abc import Mapping
from typing import Annotated, Any

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, PositiveFloat


class Settings(BaseModel):
    """A frozen group of settings that refuses unknown keys."""

    model_config = ConfigDict(
        frozen=True, extra="forbid", allow_inf_nan=False, defer_build=True, validate_default=True
    )


def merge(*tables: Mapping[str, Any]) -> dict[str, Any]:
    """Lay tables over each other, key by key. Lists are replaced whole."""
    merged: dict[str, Any] = {}
    for table in tables:
        for key, value in table.items():
            nested = isinstance(value, Mapping) and isinstance(merged.get(key), Mapping)
            merged[key] = merge(merged[key], value) if nested else value
    return merged


def _label(name: object) -> object:
    name = str(name) if isinstance(name, int) else name
    if isinstance(name, str) and not re.fullmatch(r"\S(.{0,98}\S)?", name):
        raise ValueError("a name has 1 to 100 characters on one line, and no space at its ends")
    return name


def _ascending(band: tuple[float, float]) -> tuple[float, float]:
    if band[0] >= band[1]:
        raise ValueError("a band is [low, high], with low below high")
    return band


def listed(names: object) -> object:
    return [name.strip() for name in names.split(",")] if isinstance(names, str) else names


Names = Annotated[tuple[str, ...], BeforeValidator(listed)]
"""A list, or one text with commas: `--set protocol.channels=C3,C4`."""

Label = Annotated[str, BeforeValidator(_label)]

Band = Annotated[tuple[PositiveFloat, PositiveFloat], AfterValidator(_ascending)]
