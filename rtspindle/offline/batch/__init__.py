"""Take a cohort through `detect`, on Dask."""

import shutil
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, Unpack

from filelock import FileLock, Timeout

from rtspindle.config.load import PathArgument
from rtspindle.errors import UserError
from rtspindle.offline.batch.cluster import connected, outcomes
from rtspindle.offline.batch.plan import SCRATCH, SUMMARY_FILE, plan_tasks
from rtspindle.offline.batch.summary import Row, as_table, write_summary
from rtspindle.offline.detect import Options

if TYPE_CHECKING:
    import pandas as pd

__all__ = ["SUMMARY_FILE", "batch"]

_LOCK_FILE = ".batch.lock"
_MARK_FILE = ".batch"


def batch(
    sources: PathArgument | Sequence[PathArgument],
    profile: PathArgument | None = None,
    *,
    out: PathArgument,
    sweep: Mapping[str, Sequence[Any]] | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    on_progress: Callable[[Row, int, int], None] = lambda row, done, total: None,
    **options: Unpack[Options],
) -> "pd.DataFrame":
    """Write a run folder for each recording under `out`, and return one row for each.

    `sweep` has values by dotted key, and every combination is run. The work goes to `workers` local
    processes, or to the Dask `scheduler` at an address, whose workers must see the same files. A
    run that is already in `out` is kept, and one that fails has the reason in its row. The options
    are those of `detect`; a hypnogram's path is beside each recording, with {stem} for its name.
    """
    folder = Path(out).resolve()
    tasks = plan_tasks(sources, profile, folder, sweep or {}, options)
    rows: dict[str, Row] = {}
    with connected(scheduler, workers, len(tasks)) as client, _claim(folder):
        try:
            for row in outcomes(client, tasks):
                rows[row["run"]] = row
                on_progress(row, len(rows), len(tasks))
        finally:
            shutil.rmtree(folder / SCRATCH, ignore_errors=True)
        ordered = [rows[task.name] for task in tasks]
        write_summary(folder / SUMMARY_FILE, ordered)
    return as_table(ordered)


def _claim(folder: Path) -> Any:
    """The folder's lock, held. A summary that no batch wrote is never overwritten."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        if any(folder.iterdir()) and not (folder / _MARK_FILE).exists():
            raise UserError(f"{folder} is not empty, and holds no batch. Choose another --out.")
        (folder / _MARK_FILE).touch()
        return FileLock(folder / _LOCK_FILE).acquire(blocking=False)
    except Timeout:
        raise UserError(f"Another batch is writing to {folder}. Wait for it to end.") from None
    except OSError as error:
        raise UserError(
            f"Cannot write to {folder}: {error.strerror}. Choose another --out."
        ) from None
