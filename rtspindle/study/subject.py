"""Where a subject's nights and calibrations are, and what settings they make together."""

import re
import zlib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from rtspindle.config import Config, load_config
from rtspindle.config.load import read_toml
from rtspindle.config.study import Study
from rtspindle.errors import UserError, listing

_NAME = re.compile(r"\w[\w-]{0,63}")
_NIGHT = re.compile(r"night-(\d+)")


class Subject:
    """Rehearsals on simulated sleep have a folder apart, so that no analysis mixes them in."""

    def __init__(
        self, study: Path, name: str, settings: Mapping[str, Any], is_simulated: bool = False
    ) -> None:
        _check_name(name)
        if "profile" not in read_toml(study):
            raise UserError(f'{study} names no profile. Add, as its first line: profile = "NAME"')
        # Under another name, a rehearsal gives away none of the real nights' draws.
        self._recorded_as = f"{name}-simulated" if is_simulated else name
        self.name, self.study = name, study
        self._settings = {**settings, "subject": self._recorded_as}
        self._is_simulated = is_simulated
        self._shared = load_config(files=study, settings=self._settings)
        wanted = self._shared.study
        self.calibration = study.parent / wanted.calibrations / f"{name}.toml"
        self.hearing = self.calibration.with_suffix(".hearing.toml")
        runs = study.parent / wanted.runs
        suffix = "-simulated" if is_simulated else ""
        self._folder = runs.with_name(runs.name + suffix) / name
        self._check_case()

    @property
    def files(self) -> list[Path]:
        """Those of the subject's own that exist and apply."""
        own = (self.hearing,) if self._is_simulated else (self.calibration, self.hearing)
        return [path for path in own if path.exists()]

    def config(self, night: int, **more: Any) -> Config:
        """Its seed follows from the study's, the subject's name and the night's number."""
        seed = zlib.crc32(f"{self._shared.seed}:{self._recorded_as}:{night}".encode())
        settings = {"seed": seed, **self._settings, **more}
        config = load_config(files=[self.study, *self.files], settings=settings)
        own, shared = config.protocol, self._shared.protocol
        if own and shared and own.level.ceiling > shared.level.ceiling:
            raise UserError(
                f"{listing(map(str, self.files))} would raise the study's ceiling of "
                f"{shared.level.ceiling:g} to {own.level.ceiling:g}. A subject's may only be lower."
            )
        return config

    def folder(self, night: int) -> Path:
        return self._folder / f"night-{night}"

    @property
    def last_night(self) -> int:
        return _last_night(self._folder)

    def _check_case(self) -> None:
        """Some systems would take s01 for S01, but what is drawn from the name would differ."""
        known = [*self._folder.parent.glob("*/"), *self.calibration.parent.glob("*.toml")]
        for other in (path.name.partition(".")[0] for path in known):
            if other != self.name and other.casefold() == self.name.casefold():
                raise UserError(f'This study has a subject "{other}". Did you mean that one?')


def folder_to_resume(study: Path, name: str) -> Path:
    """It reads only where the runs are, so that no other fault of the study keeps a night down."""
    _check_name(name)
    runs = read_toml(study).get("study", {}).get("runs", Study().runs)
    folder = study.parent / str(runs) / name
    if not (number := _last_night(folder)):
        raise UserError(f"{folder} has no night to resume.")
    return folder / f"night-{number}"


def _last_night(folder: Path) -> int:
    """The number of the last that holds anything, or 0."""
    used = (path for path in folder.glob("night-*/") if any(path.iterdir()))
    matches = (_NIGHT.fullmatch(path.name) for path in used)
    return max((int(match[1]) for match in matches if match), default=0)


def _check_name(name: str) -> None:
    if not _NAME.fullmatch(name):
        raise UserError(
            f'"{name}" cannot name a folder on every system. Give the subject a name of '
            "letters, digits, - and _, such as S01."
        )
