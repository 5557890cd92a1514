"""Claim a run folder, and keep its run.json."""

import json
import logging
import platform
import secrets
from collections.abc import Iterable
from contextlib import suppress
from datetime import UTC, datetime
from importlib.metadata import version
from pathlib import Path
from typing import Any, Self, TypeAlias

from filelock import FileLock, Timeout

from rtspindle import __version__
from rtspindle.config import Config
from rtspindle.errors import UserError, listing
from rtspindle.messages import ChannelSummary
from rtspindle.runs.columns import TABLES
from rtspindle.runs.tables import Tables

FORMAT_VERSION = 1
RAW_FILE = "raw.xdf"

Info: TypeAlias = dict[str, Any]


def check_vacant(folder: Path) -> None:
    """Fail now, and not when the night has begun, if a run could not be written here."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        if any(folder.iterdir()):
            raise _occupied(folder)
        (probe := folder / f".{secrets.token_hex(4)}").touch()
        probe.unlink()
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
        self.save_info()
        self.tables = Tables(folder, live=info["source"]["live"])

    @classmethod
    def create(
        cls, folder: Path, run_id: str, config: Config, source: Info, notes: Iterable[str]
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
            "started_utc": _now(),
            "ended_utc": None,
            "resumed": [],
            "software": software(),
            "source": source,
            "notes": list(notes),
            "summary": None,
            "config": config.model_dump(mode="json"),
        }
        return cls(folder, info)

    @classmethod
    def reopen(cls, folder: Path, run_id: str, info: Info) -> Self:
        """The engine's tables start afresh, and the old ones are put aside."""
        resumed = [*info["resumed"], {"run": run_id, "utc": _now(), "software": software()}]
        resumed[-1]["latency_before"] = info.pop("latency", None)
        aside = folder / f"before-{run_id}"
        aside.mkdir()
        for path in (folder / f"{name}.tsv" for name in TABLES):
            if path.exists():
                path.rename(aside / path.name)
        return cls(folder, info | {"resumed": resumed, "ended_utc": None, "summary": None})

    def save_info(self) -> None:
        draft = self.folder / "run.json.new"
        draft.write_bytes(json.dumps(self.info, indent=2).encode() + b"\n")
        draft.replace(self.folder / "run.json")

    def finish(self, duration_s: float, channels: Iterable[ChannelSummary]) -> None:
        """Complete the tables and `info`. The caller flushes the one and saves the other."""
        self.tables.finish(duration_s)
        self.info["ended_utc"] = _now()
        self.info["summary"] = {
            "duration_s": duration_s,
            "state_s": {state: round(total, 3) for state, total in self.tables.state_s.items()},
            "pulses": dict(self.tables.pulses),
            "withheld": dict(self.tables.withheld),
            "deliveries": dict(self.tables.deliveries),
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
    path = folder / "run.json"
    if not path.is_file():
        raise UserError(f"{folder} is not a run folder: it has no run.json.")
    try:
        info: Info = json.loads(path.read_bytes())
        newer = info["format_version"] > FORMAT_VERSION
        info["config"], info["source"], info["software"]
    except (ValueError, KeyError, TypeError):
        raise UserError(f"{path} is damaged, or was not written by rtspindle.") from None
    if newer:
        raise UserError(f"{folder} was written by a newer rtspindle. Upgrade to read it.")
    return info


def _now() -> str:
    return datetime.now(UTC).isoformat(timespec="milliseconds")


def _occupied(folder: Path) -> UserError:
    resume = ", or carry that night on with run --resume" * (folder / RAW_FILE).exists()
    return UserError(
        f"{folder} is not empty, and a run never overwrites. Choose another --out{resume}."
    )
