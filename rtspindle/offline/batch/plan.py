"""Which runs a batch is made of, and where each goes."""

import json
import os
import re
import zlib
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import product
from pathlib import Path
from typing import Any

from rtspindle.config import load_config
from rtspindle.config.load import Kind, PathArgument, locate
from rtspindle.errors import UserError, listing
from rtspindle.files.scoring.hypnogram import Hypnogram
from rtspindle.offline.detect import Options

SCRATCH = ".unfinished"
SUMMARY_FILE = "summary.tsv"

_LONGEST_NAME = 100


@dataclass(frozen=True)
class Task:
    """One recording with one set of settings. Its paths are absolute: a worker may be anywhere."""

    name: str
    source: Path
    out: Path
    """The batch's folder. The run's is `name` within it."""
    profile: PathArgument | None
    options: Options
    swept: dict[str, Any]


def plan_tasks(
    sources: PathArgument | Sequence[PathArgument],
    profile: PathArgument | None,
    out: Path,
    sweep: Mapping[str, Sequence[Any]],
    options: Options,
) -> list[Task]:
    """A mistake in the settings is raised here, once. One in a file is left to its run."""
    given = [sources] if isinstance(sources, str | os.PathLike) else sources
    paths = list(dict.fromkeys(Path(each).absolute() for each in given))
    if not paths:
        raise UserError("There are no recordings. Give at least one file.")
    variants, hardware = _variants(sweep), _located("profile", profile)
    chosen = {name: _with_settings(options, swept) for name, swept in variants.items()}
    for each in chosen.values() if hardware or not any(map(Path.is_dir, paths)) else ():
        load_config(
            hardware,
            preset=each["preset"],
            protocol=each["protocol"],
            files=each["files"],
            settings=each["settings"],
        )
    hypnogram = _hypnogram(options, paths)
    return [
        Task(
            f"{name}/{variant}" if variant else name,
            path,
            out,
            hardware,
            {**chosen[variant], "hypnogram": hypnogram and _beside(hypnogram, path)},
            swept,
        )
        for path, name in _names(paths).items()
        for variant, swept in variants.items()
    ]


def value_text(value: object) -> str:
    return value if isinstance(value, str) else json.dumps(value, default=str)


def _variants(sweep: Mapping[str, Sequence[Any]]) -> dict[str, dict[str, Any]]:
    for key, values in sweep.items():
        if isinstance(values, str) or not len(values):
            raise UserError(f"The sweep of {key} needs a list of values.")
        if len(set(map(value_text, values))) < len(values):
            raise UserError(f"The sweep of {key} has a value twice: {listing(map(str, values))}.")
    combinations = (dict(zip(sweep, each, strict=True)) for each in product(*sweep.values()))
    return {
        _folder_name(",".join(f"{key}={value_text(value)}" for key, value in each.items())): each
        for each in combinations
    }


def _names(paths: Sequence[Path]) -> dict[Path, str]:
    """A recording's stem; and where two share one, its folder's name and a checksum too."""
    counts = Counter(path.stem.casefold() for path in paths) + Counter([SUMMARY_FILE])
    return {
        path: _folder_name(
            path.stem
            if counts[path.stem.casefold()] == 1
            else f"{path.parent.name}-{path.stem}-{_checksum(str(path))}"
        )
        for path in paths
    }


def _folder_name(text: str) -> str:
    """Fit for any file system. Text that has to be changed gets a checksum, to stay distinct."""
    safe = re.sub(r"[^\w=,.+-]|^\.|\.$", "_", text)[:_LONGEST_NAME]
    return safe if safe == text else f"{safe}-{_checksum(text)}"


def _checksum(text: str) -> str:
    return f"{zlib.crc32(os.fsencode(text)):08x}"


def _with_settings(options: Options, swept: Mapping[str, Any]) -> Options:
    settings, files = {**(options.get("settings") or {}), **swept}, options.get("files", ())
    preset = settings.pop("preset") if "preset" in swept else options.get("preset")
    paths = [files] if isinstance(files, str | os.PathLike) else files
    return {
        **options,
        "preset": _located("preset", preset),
        "protocol": _located("protocol", options.get("protocol")),
        "files": [Path(path).absolute() for path in paths],
        "settings": settings,
    }


def _located(kind: Kind, name: PathArgument | None) -> PathArgument | None:
    """A built-in name stays one, as a worker has its own copy."""
    if not name:
        return None
    return name if locate(kind, name) != Path(name) else Path(name).absolute()


def _hypnogram(options: Options, paths: Sequence[Path]) -> Hypnogram | None:
    given = options.get("hypnogram")
    hypnogram = given if given is None or isinstance(given, Hypnogram) else Hypnogram(given)
    if hypnogram and not hypnogram.is_file:
        raise UserError("A batch reads its hypnograms from files. Give a path with {stem} in it.")
    if hypnogram and len({_beside(hypnogram, path).path for path in paths}) < len(paths):
        raise UserError("Each recording needs its own hypnogram. Put {stem} in its path.")
    return hypnogram


def _beside(hypnogram: Hypnogram, recording: Path) -> Hypnogram:
    name = os.fspath(hypnogram.path).replace("{stem}", recording.stem)
    return replace(hypnogram, path=recording.parent / name)
