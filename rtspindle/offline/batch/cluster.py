"""Hand tasks to Dask, and collect what becomes of them."""

import logging
import os
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from typing import Any

from rtspindle.engine import compile_engine
from rtspindle.errors import UserError
from rtspindle.offline.batch.plan import Task
from rtspindle.offline.batch.summary import Row, failed_row
from rtspindle.offline.batch.work import run_task

_LOOPBACK = "127.0.0.1"


@contextmanager
def connected(scheduler: str | None, workers: int | None, tasks: int) -> Iterator[Any]:
    """A client of the scheduler, or of local processes that end with it."""
    if workers is not None and scheduler:
        raise UserError("--workers counts local processes. With --scheduler, leave it out.")
    if workers is not None and workers < 1:
        raise UserError(f"--workers must be at least 1, not {workers}.")
    distributed = _distributed()
    with ExitStack() as stack:
        count = min(workers or os.cpu_count() or 1, tasks)
        cluster = scheduler or stack.enter_context(local_cluster(count))
        try:
            client = distributed.Client(cluster, set_as_default=False)
        except (OSError, ValueError) as error:
            raise UserError(
                f"No Dask scheduler answers at {cluster} ({error}). "
                "Give the address that it printed, like tcp://127.0.0.1:8786."
            ) from None
        stack.callback(client.close)
        yield client


def local_cluster(workers: int) -> Any:
    """Worker processes and a scheduler, on loopback, without a dashboard."""
    compile_engine()  # once, and not in every worker
    return _distributed().LocalCluster(
        n_workers=workers,
        threads_per_worker=1,
        processes=True,
        host=_LOOPBACK,
        dashboard_address=None,
        scheduler_kwargs={"dashboard": False, "dashboard_address": f"{_LOOPBACK}:0"},
        memory_limit=0,  # Dask has nothing of ours to spill, and would only pause a worker for good
        silence_logs=logging.CRITICAL,
    )


def outcomes(client: Any, tasks: Sequence[Task]) -> Iterator[Row]:
    """A row for each task, as it ends. Dask moves a lost worker's tasks to another."""
    killed, suspects = _distributed().KilledWorker, []
    for task, future in _completed(client, tasks):
        if future.status == "error" and isinstance(future.exception(), killed):
            suspects.append(task)
        else:
            yield _row(task, future)
    # A file that kills workers takes down what was queued behind it, so each gets a turn alone.
    for suspect in suspects:
        yield from (_row(task, future) for task, future in _completed(client, [suspect]))


def _completed(client: Any, tasks: Sequence[Task]) -> Iterator[tuple[Task, Any]]:
    futures = {client.submit(run_task, task, pure=False): task for task in tasks}
    for future in _distributed().as_completed(futures, loop=client.loop):
        yield futures[future], future
        future.release()  # or else the loss of its worker would have it run again


def _row(task: Task, future: Any) -> Row:
    try:
        row: Row = future.result()
    except Exception as error:  # whatever one recording does, the cohort goes on
        return failed_row(task, f"{type(error).__name__}: {error}")
    return row


def _distributed() -> Any:
    try:
        import distributed
    except ImportError:
        raise UserError('batch runs on Dask. Install it: pip install "dask[distributed]"') from None
    return distributed
