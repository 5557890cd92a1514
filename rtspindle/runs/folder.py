"""Claim a run folder, and keep its run.json."""

import errno
import json
import logging
import os
import platform
import secrets
import shutil
import time
from collections.abc import Iterable
from contextlib import ExitStack, suppress
from dataclasses import asdict
from datetime import UTC, datetime
from importlib.metadata import version
from pathlib import Path
from typing import Any, Self, TypeAlias

from filelock import FileLock, Timeout

from rtspindle import __version__
from rtspindle.config import Config
from rtspindle.config.load import merge
from rtspindle.errors import UserError, listing
from rtspindle.messages import ChannelSummary, Tuning
from rtspindle.protocols.playlist import uncued
from rtspindle.runs.columns import TABLES
from rtspindle.runs.held import copy_whole, current, is_held, patiently, settle, stand_in
from rtspindle.runs.raw import stored_info
from rtspindle.runs.tables import Tables

FORMAT_VERSION = 2
RAW_FILE = "raw.xdf"
LOG_FILE = "messages.jsonl"

FORMAT_1_SETTINGS = {
    "montage": {"find_types": False, "eog": []},
    "mains": {"find_lines": False},
    "spikes": {"enabled": False},
}
"""What a run of format 1 did without having a setting for it. Its tables must come out again."""

_SPARE_BYTES = 1 << 20
_CONTINUED = ("deliveries.tsv", "clock.tsv", LOG_FILE)  # a resumption cannot make these again

Info: TypeAlias = dict[str, Any]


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


def new_run_id() -> str:
    return f"{datetime.now(UTC):%Y%m%dT%H%M%SZ}-{secrets.token_hex(3)}"


def software() -> dict[str, str]:
    """The versions on which identical results depend."""
    libraries = {name: version(name) for name in ("numba", "numpy", "scipy")}
    return {"rtspindle": __version__, **libraries, "python": platform.python_version()}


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


class RunWriter:
    """A run folder being written. `info` becomes run.json."""

    def __init__(self, folder: Path, info: Info) -> None:
        self.folder, self.info = folder, info
        self.tables = Tables(folder, live=info["source"]["live"])

    @classmethod
    def create(
        cls,
        folder: Path,
        run_id: str,
        config: Config,
        source: Info,
        notes: Iterable[str],
        **more: Any,
    ) -> Self:
        check_vacant(folder)
        try:
            (folder / "run.json").touch(exist_ok=False)  # of two runs at once, one fails here
        except FileExistsError:
            raise _occupied(folder) from None
        info = {
            "format_version": FORMAT_VERSION,
            "run": run_id,
            "subject": config.subject,
            "seed": config.seed,
            "uncued": uncued(config),
            "started_utc": _now(),
            "utc_offset_s": time.localtime().tm_gmtoff,
            "ended_utc": None,
            "resumed": [],
            "software": software(),
            "source": source,
            "notes": list(notes),
            "summary": None,
            "config": config.model_dump(mode="json"),
            **more,
        }
        _save_info(folder, info)
        return cls(folder, info)

    @classmethod
    def reopen(cls, folder: Path, run_id: str, info: Info, **more: Any) -> Self:
        """The engine's tables start afresh, and the old ones are put aside.

        If that cannot be done, nothing is changed.
        """
        info = dict(info)
        resumption = {"run": run_id, "utc": _now(), "software": software()}
        resumed = [*info["resumed"], resumption | {"latency_before": info.pop("latency", None)}]
        info |= {"format_version": FORMAT_VERSION, "resumed": resumed, **more}
        info |= {"ended_utc": None, "summary": None}
        old = [path for name in TABLES if current(path := folder / f"{name}.tsv").exists()]
        aside = folder / f"before-{run_id}"
        try:
            _check_room(folder, sum(current(path).stat().st_size for path in old))
            with ExitStack() as undo:
                _make_appendable(folder, undo)
                aside.mkdir()
                undo.callback(aside.rmdir)
                for path in old:
                    _put_aside(path, aside / path.name, undo)
                _save_info(folder, info)
                undo.pop_all()
        except OSError as error:
            raise UserError(
                f"Cannot resume: {error.filename or folder}: {error.strerror}. Nothing was changed."
            ) from None
        return cls(folder, info)

    def save_info(self) -> None:
        _save_info(self.folder, self.info)

    def settle(self) -> None:
        """Once the files are closed, move every stand-in into its place, or say why not."""
        names = (*(f"{name}.tsv" for name in TABLES), *_CONTINUED, "run.json")
        for path in (self.folder / name for name in names):
            if not settle(path):
                logging.getLogger("rtspindle").warning(
                    "%s is open in another program, and out of date. The whole of it is in %s, "
                    "which rtspindle reads in its place. Close that program, and rename it.",
                    path,
                    stand_in(path).name,
                )

    def finish(
        self, duration_s: float, channels: Iterable[ChannelSummary], tuning: dict[str, Tuning]
    ) -> None:
        """Complete the tables and `info`. The caller flushes the one and saves the other."""
        self.tables.finish(duration_s)
        self.info["ended_utc"] = _now()
        self.info["summary"] = {
            "duration_s": duration_s,
            "state_s": {state: round(total, 3) for state, total in self.tables.state_s.items()},
            "stage_s": {stage: round(total, 3) for stage, total in self.tables.stage_s.items()},
            "pulses": dict(self.tables.pulses),
            "withheld": dict(self.tables.withheld),
            "deliveries": dict(self.tables.deliveries),
            "tuning": {kind: asdict(each) for kind, each in tuning.items()},
            "channels": {channel.name: self._describe(channel) for channel in channels},
        }
        flagged_s = self.tables.flagged_s.items()
        if off_scale := [name for name, each in flagged_s if each.get("scale", 0) > duration_s / 2]:
            note = f"{listing(off_scale)}: too large or too small to be EEG in µV. Check the unit."
            self.info["notes"].append(note)
            logging.getLogger("rtspindle").warning(note)

    def _describe(self, channel: ChannelSummary) -> Info:
        counts, flagged_s = self.tables.confirmed, self.tables.flagged_s.get(channel.name, {})
        in_nrem = {kind: counts[channel.name, kind, True] for kind in channel.thresholds_uv}
        return {
            "confirmed": {
                kind: n + counts[channel.name, kind, False] for kind, n in in_nrem.items()
            },
            "confirmed_in_nrem": in_nrem,
            "flagged_s": {flag: round(total, 3) for flag, total in flagged_s.items()},
            **{key: value for key, value in vars(channel).items() if key != "name"},
        }


def read_info(folder: Path) -> Info:
    """run.json; or, if that is lost or damaged, the copy that a live run keeps in raw.xdf."""
    path, raw = folder / "run.json", folder / RAW_FILE
    versions = (
        _parsed(patiently(each.read_bytes)) for each in (stand_in(path), path) if each.is_file()
    )
    info = next(filter(None, versions), None)
    fault = "is damaged" if path.is_file() else "is missing"
    if not info and raw.is_file():
        if not (info := _parsed(stored_info(raw) or b"")):
            raise UserError(
                f"{path} {fault}, but the night's signal is in {raw}. To read it: rtspindle detect "
                f'"{raw}" --profile P --out NEW, with the settings that the night had.'
            )
        logging.getLogger("rtspindle").warning(
            "%s %s, so the settings are taken from the copy in %s.", path, fault, raw
        )
    if not info and not path.is_file():
        raise UserError(f"{folder} is not a run folder: it has no run.json.")
    if not info:
        raise UserError(f"{path} is damaged, or was not written by rtspindle.")
    if info["format_version"] > FORMAT_VERSION:
        raise UserError(f"{folder} was written by a newer rtspindle. Upgrade to read it.")
    if info["format_version"] == 1:
        info["config"] = merge(FORMAT_1_SETTINGS, info["config"])
    return info


def absent_tables(info: Info) -> tuple[str, ...]:
    """The tables that a run's format did not have."""
    return ("stages",) if info["format_version"] == 1 else ()


def _parsed(content: bytes) -> Info | None:
    try:
        info: Info = json.loads(content)
        is_ours = {"config", "source", "software"} <= set(info) and info["format_version"] > 0
    except (ValueError, KeyError, TypeError):
        return None
    return info if is_ours else None


def _save_info(folder: Path, info: Info) -> None:
    """Whenever the power fails, there is a whole run.json: the old one or the new."""
    draft = stand_in(folder / "run.json")
    try:
        with patiently(lambda: draft.open("wb")) as file:
            file.write(json.dumps(info, indent=2).encode() + b"\n")
            file.flush()
            os.fsync(file.fileno())
        settle(folder / "run.json")
    except BaseException:
        with suppress(OSError):
            draft.unlink()
        raise


def _check_room(folder: Path, needed_bytes: int) -> None:
    if shutil.disk_usage(folder).free < needed_bytes + _SPARE_BYTES:
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))


def _make_appendable(folder: Path, undo: ExitStack) -> None:
    """A table that another program holds goes on in a copy. The recording is too large for that."""
    for path in (folder / name for name in (RAW_FILE, *_CONTINUED)):
        settle(path)
        if not (current(path).exists() and is_held(current(path))):
            continue
        if path.name == RAW_FILE or current(path) != path:
            raise OSError(errno.EBUSY, "another program has it open", str(current(path)))
        copy_whole(path, stand_in(path))
        undo.callback(stand_in(path).unlink)


def _put_aside(path: Path, target: Path, undo: ExitStack) -> None:
    """One that another program holds is copied, and stays. Its successor is then a stand-in."""
    settle(path)
    source = current(path)
    try:
        undo.callback(patiently(lambda: source.rename(target)).rename, source)
    except PermissionError:
        if source != path:
            raise
        copy_whole(source, target)
        undo.callback(target.unlink)


def _now() -> str:
    return datetime.now(UTC).isoformat(timespec="milliseconds")


def _occupied(folder: Path) -> UserError:
    resume = ", or carry that night on with run --resume" * (folder / RAW_FILE).exists()
    return UserError(
        f"{folder} is not empty, and a run never overwrites. Choose another --out{resume}."
    )
