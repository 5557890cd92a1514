"""Claim a run folder, and keep its run.json."""

import json
import platform
import secrets
from collections.abc import Iterable
from datetime import UTC, datetime
from importlib.metadata import version
from pathlib import Path
from typing import Any, TypeAlias

from rtspindle import __version__
from rtspindle.config import Config
from rtspindle.errors import UserError
from rtspindle.messages import ChannelSummary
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


class RunWriter:
    """A run folder being written. `info` becomes run.json."""

    def __init__(
        self, folder: Path, run_id: str, config: Config, source: Info, notes: Iterable[str]
    ):
        check_vacant(folder)
        self.folder = folder
        self.info: Info = {
            "format_version": FORMAT_VERSION,
            "run": run_id,
            "subject": config.subject,
            "seed": config.seed,
            "started_utc": _now(),
            "ended_utc": None,
            "software": software(),
            "source": source,
            "notes": list(notes),
            "summary": None,
            "config": config.model_dump(mode="json"),
        }
        try:
            (folder / "run.json").touch(exist_ok=False)  # of two runs at once, one fails here
        except FileExistsError:
            raise _occupied(folder) from None
        self.save_info()
        self.tables = Tables(folder, live=source["live"])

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
            "channels": {channel.name: self._describe(channel) for channel in channels},
        }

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
    return UserError(f"{folder} is not empty, and a run never overwrites. Choose another --out.")
