"""A run folder, read back."""

import json
from contextlib import suppress
from dataclasses import dataclass, field
from datetime import datetime, timedelta, timezone
from io import BytesIO
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias

from rtspindle.errors import UserError
from rtspindle.runs.columns import LIVE_TABLES, STAGES, TABLES
from rtspindle.runs.folder import read_manifest
from rtspindle.runs.manifest import Manifest
from rtspindle.runs.migrations import absent_tables
from rtspindle.runs.tables import NO_VALUE, TEXT_MARK, read_rows, table_bytes

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True, eq=False)
class Run:
    """A run's tables, with their rows in order of onset, and its run.json as `info`."""

    events: "pd.DataFrame"
    groups: "pd.DataFrame" = field(repr=False)
    states: "pd.DataFrame" = field(repr=False)
    flags: "pd.DataFrame" = field(repr=False)
    stimuli: "pd.DataFrame" = field(repr=False)
    commands: "pd.DataFrame" = field(repr=False)
    info: dict[str, Any] = field(repr=False)
    deliveries: "pd.DataFrame | None" = field(default=None, repr=False)
    clock: "pd.DataFrame | None" = field(default=None, repr=False)
    """Only a live run has these two."""
    stages: "pd.DataFrame" = field(default_factory=lambda: _no_stages(), repr=False)
    """It has no rows for a run of format 1."""
    folder: Path | None = field(default=None, repr=False)
    """Where it is kept, unless it was made in memory."""

    @property
    def start(self) -> datetime | None:
        """The local time of its first sample, if that is known."""
        return local_start(manifest_of(self), self.folder)


RunArgument: TypeAlias = Run | str | PathLike[str]


def as_run(run: RunArgument) -> Run:
    return run if isinstance(run, Run) else read_run(run)


def manifest_of(run: Run) -> Manifest:
    return Manifest.model_validate(run.info)


def folder_of(run: RunArgument) -> Path:
    if not (folder := run.folder if isinstance(run, Run) else Path(run)):
        raise UserError("This run was not kept in a folder. Give `out` as you make it.")
    return folder


def first_sample_utc(manifest: Manifest, folder: Path | None) -> datetime:
    """Of a live run."""
    for row in read_rows(folder / "clock.tsv")[:1] if folder else ():
        with suppress(ValueError, KeyError, TypeError):
            return datetime.fromisoformat(row["utc"]) - timedelta(seconds=float(row["onset"]))
    return manifest.started_utc


def local_start(manifest: Manifest, folder: Path | None) -> datetime | None:
    """A run of format 1 does not know its time zone, and is taken to have had this computer's."""
    if not manifest.source.live:
        return manifest.source.start
    offset_s = manifest.utc_offset_s
    zone = None if offset_s is None else timezone(timedelta(seconds=offset_s))
    return first_sample_utc(manifest, folder).astimezone(zone).replace(tzinfo=None)


def read_run(folder: str | PathLike[str]) -> Run:
    """Read a run folder, live or offline, finished or not."""
    manifest = read_manifest(Path(folder))
    names = LIVE_TABLES if manifest.source.live else TABLES
    present = [name for name in names if name not in absent_tables(manifest)]
    tables = {name: _read_table(Path(folder), name) for name in present}
    return Run(info=manifest.as_dict(), folder=Path(folder).absolute(), **tables)


def _no_stages() -> "pd.DataFrame":
    import pandas as pd

    return pd.DataFrame(columns=list(STAGES)).astype({"onset": float, "duration": float})


def _read_table(folder: Path, table_name: str) -> "pd.DataFrame":
    import pandas as pd

    path = folder / f"{table_name}.tsv"
    types = {
        key: float if "Units" in column else str for key, column in LIVE_TABLES[table_name].items()
    }
    try:
        table = pd.read_csv(
            BytesIO(table_bytes(path)),
            sep="\t",
            dtype=types,
            na_values=[NO_VALUE],
            keep_default_na=False,
        )
        if "stimulus" in types and "stimulus" not in table:  # as in format 1
            table["stimulus"] = pd.Series(index=table.index, dtype=str)
        for name in (name for name, kind in types.items() if kind is str):
            table[name] = table[name].str.removeprefix(TEXT_MARK)
        if "pulse" in table:
            table["pulse"] = table["pulse"].astype(int)
        for name in {"channels", "members"} & set(table):
            table[name] = table[name].map(json.loads)
        return table.sort_values("onset", kind="stable", ignore_index=True)
    except (OSError, ValueError, KeyError) as error:
        raise UserError(f"{path} is missing or damaged: {error}") from None
