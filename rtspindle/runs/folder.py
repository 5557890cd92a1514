"""Claim a run folder, and read and write its run.json."""

import json
import logging
import os
import secrets
from contextlib import suppress
from datetime import UTC, datetime
from pathlib import Path

from filelock import FileLock, Timeout
from pydantic import ValidationError

from rtspindle.errors import UserError
from rtspindle.runs.held import patiently, settle, stand_in
from rtspindle.runs.manifest import FORMAT_VERSION, Manifest
from rtspindle.runs.migrations import migrated
from rtspindle.runs.raw import stored_manifest

MANIFEST_FILE = "run.json"
RAW_FILE = "raw.xdf"
LOG_FILE = "messages.jsonl"


def check_vacant(folder: Path) -> None:
    """Fail now, and not when the night has begun, if a run could not be written here."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        if any(folder.iterdir()):
            raise _occupied(folder)
        (probe := folder / f".{secrets.token_hex(4)}").touch()
        patiently(probe.unlink)
    except OSError as error:
        raise UserError(
            f"Cannot write to {folder}: {error.strerror}. Choose another --out."
        ) from None


def claim(folder: Path) -> None:
    """Of two runs that start in one folder at once, one fails here."""
    check_vacant(folder)
    try:
        (folder / MANIFEST_FILE).touch(exist_ok=False)
    except FileExistsError:
        raise _occupied(folder) from None


def new_run_id() -> str:
    return f"{datetime.now(UTC):%Y%m%dT%H%M%SZ}-{secrets.token_hex(3)}"


class RunLock:
    """Held by the process that writes a live run. The system lets go of it if that is killed."""

    def __init__(self, folder: Path) -> None:
        self._lock = FileLock(folder / "run.lock", thread_local=False)
        try:
            self._lock.acquire(blocking=False)
        except Timeout:
            raise UserError(f"{folder} is being written by a run that is still going.") from None
        except NotImplementedError:  # a network share without locks is no reason to lose a night
            pass

    def close(self) -> None:
        if self._lock.is_locked:
            self._lock.release()
            with suppress(OSError):
                Path(self._lock.lock_file).unlink()


def read_manifest(folder: Path) -> Manifest:
    """run.json; or, if that is lost or damaged, the copy that a live run keeps in raw.xdf."""
    path, raw, fault = folder / MANIFEST_FILE, folder / RAW_FILE, "is missing"
    for version in filter(Path.is_file, (stand_in(path), path)):
        try:
            return _parsed(patiently(version.read_bytes), folder)
        except _DamagedError as error:
            fault = f"is damaged{error}"
    if not raw.is_file():
        if not path.is_file():
            raise UserError(f"{folder} is not a run folder: it has no {MANIFEST_FILE}.")
        raise UserError(f"{path} {fault}, or was not written by rtspindle.")
    try:
        manifest = _parsed(stored_manifest(raw) or b"", folder)
    except _DamagedError:
        raise UserError(
            f"{path} {fault}, but the night's signal is in {raw}. To read it: rtspindle detect "
            f'"{raw}" --profile P --out NEW, with the settings that the night had.'
        ) from None
    logging.getLogger("rtspindle").warning(
        "%s %s, so the settings are taken from the copy in %s.", path, fault, raw
    )
    return manifest


def save_manifest(folder: Path, manifest: Manifest) -> None:
    """Whenever the power fails, there is a whole run.json: the old one or the new."""
    draft = stand_in(folder / MANIFEST_FILE)
    try:
        with patiently(lambda: draft.open("wb")) as file:
            file.write(manifest.as_json(indent=2).encode() + b"\n")
            file.flush()
            os.fsync(file.fileno())
        settle(folder / MANIFEST_FILE)
    except BaseException:
        with suppress(OSError):
            draft.unlink()
        raise


class _DamagedError(Exception):
    """Its text says where, if that is known."""


def _parsed(content: bytes | str, folder: Path) -> Manifest:
    try:
        stored = json.loads(content)
        is_newer = stored["format_version"] > FORMAT_VERSION
    except (ValueError, KeyError, TypeError):
        raise _DamagedError from None
    if is_newer:
        raise UserError(f"{folder} was written by a newer rtspindle. Upgrade to read it.")
    try:
        return migrated(Manifest.model_validate(stored))
    except ValidationError as error:
        key = ".".join(map(str, error.errors()[0]["loc"]))
        raise _DamagedError(f" at {key}") from None


def _occupied(folder: Path) -> UserError:
    resume = ", or carry that night on with run --resume" if (folder / RAW_FILE).exists() else ""
    return UserError(
        f"{folder} is not empty, and a run never overwrites. Choose another --out{resume}."
    )
