"""What a worker does with one task."""

import json
import secrets
from pathlib import Path
from typing import Any

from rtspindle.errors import UserError
from rtspindle.files.scoring.hypnogram import Hypnogram
from rtspindle.offline.batch.plan import SCRATCH, Task
from rtspindle.offline.batch.summary import Row, failed_row, finished_row
from rtspindle.offline.detect import Job, prepare
from rtspindle.runs.folder import RAW_FILE, read_manifest
from rtspindle.runs.held import patiently
from rtspindle.runs.manifest import software

_INPUTS_FILE = "inputs.json"


def run_task(task: Task) -> Row:
    """A run appears whole or not at all, so a task may be killed, or run twice at once."""
    folder = task.out / task.name
    try:
        job = prepare(task.source, task.profile, **task.options)
        inputs = _inputs(task, job)
        if not (kept := folder.exists()):
            _write(job, inputs, task.out / SCRATCH / secrets.token_hex(8), folder)
        _check_same(folder, inputs)
        return finished_row(task, read_manifest(folder).totals, "kept" if kept else "done")
    except (UserError, OSError) as error:
        return failed_row(task, str(error))


def _write(job: Job, inputs: dict[str, Any], scratch: Path, folder: Path) -> None:
    job.run(scratch, on_one_core=True)  # the other cores have workers of their own
    (scratch / _INPUTS_FILE).write_bytes(json.dumps(inputs, indent=2).encode() + b"\n")
    folder.parent.mkdir(exist_ok=True)
    try:
        patiently(lambda: scratch.rename(folder))
    except OSError:
        if not folder.exists():  # or else a worker that was given up for lost has finished first
            raise


def _inputs(task: Task, job: Job) -> dict[str, Any]:
    """All that the results depend on, as JSON gives it back."""
    scored = task.options.get("hypnogram")
    inputs = {
        "recording": _identity(task.source),
        "hypnogram": [vars(scored), _identity(Path(scored.path))]
        if isinstance(scored, Hypnogram)
        else None,
        "rate": job.signal.rate_hz,
        "arming": task.options.get("armed", False),
        "configuration": job.engine.config.model_dump(mode="json"),
        "software": software(),
    }
    return dict(json.loads(json.dumps(inputs, default=str)))


def _identity(path: Path) -> dict[str, Any]:
    status = (raw if (raw := path / RAW_FILE).is_file() else path).stat()
    return {"path": path.resolve(), "bytes": status.st_size, "modified_s": int(status.st_mtime)}


def _check_same(folder: Path, inputs: dict[str, Any]) -> None:
    advice = "A run is never overwritten: delete that folder, or choose another --out."
    try:
        before = dict(json.loads((folder / _INPUTS_FILE).read_bytes()))
    except (OSError, ValueError, TypeError):
        raise UserError(f"{folder} is not one of this batch's runs. {advice}") from None
    if changed := [key for key, value in inputs.items() if before.get(key) != value]:
        raise UserError(f"The {changed[0]} has changed since {folder} was made. {advice}")
