"""Find, merge and validate settings. Later layers win: preset, profile, files, overrides."""

import tomllib
from collections.abc import Iterable, Mapping, Sequence
from os import PathLike
from pathlib import Path
from typing import Any, Literal, get_args

from pydantic import ValidationError
from pydantic_core import ErrorDetails

from rtspindle.config.earlier import choose_preset, implied_methods
from rtspindle.config.model import Config
from rtspindle.errors import UserError, listing, suggestion
from rtspindle.text import read_text

Kind = Literal["profile", "preset", "protocol"]
Table = dict[str, Any]
PathArgument = str | PathLike[str]


def load_config(
    profile: PathArgument = "scalp-eeg",
    *,
    preset: PathArgument | None = None,
    protocol: PathArgument | None = None,
    files: PathArgument | Sequence[PathArgument] = (),
    settings: Mapping[str, Any] | None = None,
) -> Config:
    """Resolve a configuration.

    `profile`, `preset` and `protocol` are built-in names or paths. `files` are TOML files of
    overrides, such as a calibration. `settings` are overrides by dotted key, as in
    `{"spindle.sensitivity": 0.5}`.
    """
    hardware = read_named("profile", profile)
    own = overrides(files, settings)
    preset = preset or own.get("preset") or hardware.get("preset")
    notes: list[str] = []
    if isinstance(preset, Mapping):
        preset, notes = choose_preset(preset, merge(hardware, own))
    if not isinstance(preset, str | PathLike):
        raise UserError(f'The profile "{profile}" names no preset. Choose one with --preset.')
    if "profile" in own:
        raise UserError("The profile is chosen with --profile, not as a setting.")
    names = {"profile": Path(profile).stem, "preset": Path(preset).stem}
    method, layers = read_named("preset", preset), (hardware, with_protocol(protocol), own, names)
    earlier = method.pop("earlier", {})
    config = validate(merge(method, *layers))
    if earlier and not config.fits_calibration:
        kept = validate(merge(method, earlier, *layers))
        config = kept if kept.fits_calibration else config
    return config.model_copy(update={"notes": (*notes, *config.notes)})


def with_protocol(name: PathArgument | None) -> Table:
    """The layer that a protocol adds."""
    return {"protocol": {**read_named("protocol", name), "name": Path(name).stem}} if name else {}


def amend(config: Config, settings: Mapping[str, Any]) -> Config:
    """A configuration with some settings changed, by dotted key."""
    return validate(merge(config.model_dump(), overrides((), settings)))


def overrides(
    files: PathArgument | Sequence[PathArgument], settings: Mapping[str, Any] | None
) -> Table:
    """The user's files and dotted settings, as one table."""
    paths = [files] if isinstance(files, str | PathLike) else files
    dotted = (_nested(key, value) for key, value in (settings or {}).items())
    return _with_methods(merge(*(read_toml(Path(path)) for path in paths), *dotted))


def built_in(kind: Kind) -> dict[str, Path]:
    """The files of one kind that ship with the package, by name."""
    package = Path(__file__).parents[1]
    folder = package / "config" / f"{kind}s"
    if kind == "profile":  # inside an installed package, but beside it in a checkout
        places = (package / "hardware_profiles", package.parent / "hardware_profiles")
        folder = next(place for place in places if place.is_dir())
    return {path.stem: path for path in sorted(folder.glob("*.toml"), key=lambda path: path.stem)}


def locate(kind: Kind, name: PathArgument) -> Path:
    """The file of a built-in name, or else the path itself."""
    known = built_in(kind)
    path = known.get(str(name), Path(name))
    if not path.is_file():
        raise UserError(
            f'There is no {kind} "{name}".{suggestion(str(name), known)} '
            f"Give the path of a TOML file, or one of: {listing(known)}."
        )
    return path


def read_named(kind: Kind, name: PathArgument, seen: tuple[Path, ...] = ()) -> Table:
    """A profile or preset. It lies over the one that it `extends`, and the groups it `borrows`."""
    beside = seen[-1].parent / name if seen else None
    path = beside if beside and beside.is_file() else locate(kind, name)
    if path in seen:
        raise UserError(f"{path} extends itself, or borrows from itself.")
    table, seen = read_toml(path), (*seen, path)
    table.pop("description", None)
    parent, borrowed = table.pop("extends", None), table.pop("borrows", {})
    if not isinstance(borrowed, dict):
        raise UserError(f'In {path}, borrows must be like {{ gate = "human-scalp" }}.')
    base = read_named(kind, str(parent), seen) if parent else {}
    base |= {key: read_named(kind, str(lender), seen).get(key) for key, lender in borrowed.items()}
    return merge(base, _with_methods(table))


def parse_assignments(assignments: Iterable[str]) -> dict[str, Any]:
    """Read `--set` arguments. A value is TOML, or else plain text; `none` clears a setting."""
    settings: dict[str, Any] = {}
    for assignment in assignments:
        key, equals, text = (part.strip() for part in assignment.partition("="))
        if not equals or not key:
            raise UserError(f'--set takes dotted.key=value, not "{assignment}".')
        try:
            settings[key] = tomllib.loads(f"value = {text}")["value"]
        except tomllib.TOMLDecodeError:
            settings[key] = None if text == "none" else text
    return settings


def merge(*tables: Mapping[str, Any]) -> Table:
    """Lay tables over each other, key by key. Lists are replaced whole."""
    merged: Table = {}
    for table in tables:
        for key, value in table.items():
            nested = isinstance(value, Mapping) and isinstance(merged.get(key), Mapping)
            merged[key] = merge(merged[key], value) if nested else value
    return merged


def validate(table: Table) -> Config:
    """Make a configuration of a table, or say what is wrong with its first bad setting."""
    try:
        return Config.model_validate(table)
    except ValidationError as error:
        problems = error.errors()
        unknown = [problem for problem in problems if problem["type"] == "extra_forbidden"]
        raise UserError(_explain((unknown or problems)[0])) from None


def read_toml(path: Path) -> Table:
    try:
        return tomllib.loads(read_text(path))
    except tomllib.TOMLDecodeError as error:
        raise UserError(
            f"{path} is not valid TOML: {error}. Text needs straight quotes, and decimals a point."
        ) from None


def _with_methods(layer: Table) -> Table:
    return merge(layer, *(_nested(key, name) for key, name in implied_methods(layer).items()))


def _nested(dotted_key: str, value: Any) -> Table:
    first, _, rest = dotted_key.partition(".")
    return {first: _nested(rest, value) if rest else value}


def _explain(problem: ErrorDetails) -> str:
    path = [str(part) for part in problem["loc"] if "[" not in str(part)]  # drop union branches
    key = ".".join(path)
    if problem["type"] == "extra_forbidden":
        group, known = ".".join(path[:-1]), _keys_at(path[:-1])
        return (
            f'There is no setting "{key}".{suggestion(path[-1], known)} '
            f"{group or 'The top level'} has: {listing(known)}."
        )
    if problem["type"] == "missing" and path[0] == "protocol" and len(path) == 2:
        return f"{key} is not set. Choose a --protocol: {listing(built_in('protocol'))}."
    if problem["type"] == "missing":
        return f"The setting {key} needs a value."
    if problem["type"] == "model_type":
        return f"{key} is a group of settings, not a value. It has: {listing(_keys_at(path))}."
    cause = problem["msg"].removeprefix("Value error, ").replace("a valid tuple", "a [list]")
    given = "" if isinstance(problem["input"], dict) else f" = {problem['input']!r}"
    return f"Bad setting {key}{given}: {cause[0].lower()}{cause[1:]}."


def _keys_at(path: Sequence[str]) -> list[str]:
    model: Any = Config
    for part in path:
        if field := model.model_fields.get(part):
            kinds = (field.annotation, *get_args(field.annotation))
            model = next((kind for kind in kinds if hasattr(kind, "model_fields")), model)
    return list(model.model_fields)
