"""The options that several commands share.

Those that always come together are a dataclass, which a command takes as one parameter.
"""

import math
from dataclasses import dataclass
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

from rtspindle.cli import process
from rtspindle.errors import UserError

if TYPE_CHECKING:
    from rtspindle.analysis.responses import Windows
    from rtspindle.config import Config
    from rtspindle.files.scoring.hypnogram import Hypnogram
    from rtspindle.offline.detect import Job, Options


class Scope(StrEnum):
    machine = "machine"
    link = "link"
    site = "site"


def _text(flag: str, metavar: str, help: str) -> Any:
    return Option(flag, metavar=metavar, help=help, show_default=False)


def _flag(flag: str, help: str) -> Any:
    return Option(flag, help=help)


Source = Annotated[Path, Argument(metavar="FILE", help="A recording, or a live run's folder.")]
RunFolder = Annotated[Path, Argument(metavar="DIR", help="A run folder.")]
Study = Annotated[Path, Argument(metavar="STUDY", help="The study file, from init.")]
SubjectName = Annotated[str, Argument(metavar="SUBJECT", help="A name, such as S01.")]

Out = Annotated[Path, _text("--out", "DIR", "A new or empty folder for the run.")]
Profile = Annotated[str | None, _text("--profile", "P", "The amplifier. See: rtspindle profiles")]
Preset = Annotated[str | None, _text("--preset", "P", "How to detect. The profile has a default.")]
ProtocolName = Annotated[
    str | None, _text("--protocol", "P", "When to stimulate. There is no default.")
]
Assignments = Annotated[
    list[str] | None, _text("--set", "KEY=VALUE", "One setting, by dotted key. May be repeated.")
]
Channels = Annotated[str | None, _text("--channels", "A,B", "Labels, or pairs such as A1-A2.")]
Unit = Annotated[
    str | None, _text("--unit", "UNIT", "uV, mV, V, nV or counts, whatever the source declares.")
]
Stream = Annotated[str | None, _text("--stream", "NAME", "Which stream, live or in an XDF file.")]
Seed = Annotated[int | None, _text("--seed", "N", "The seed of everything random. Default: 0.")]
Subject = Annotated[str | None, _text("--subject", "ID", "Who is recorded, for run.json.")]
Rate = Annotated[float | None, _text("--rate", "HZ", "For a file that does not state its rate.")]
Block = Annotated[int | None, _text("--block", "SAMPLES", "How many samples go at a time.")]
Speed = Annotated[float, Option("--speed", metavar="X", help="Times real time.")]
Wait = Annotated[float, Option("--wait", metavar="SECONDS", help="For the stream to appear.")]
HypnogramFile = Annotated[
    Path | None, _text("--hypnogram", "FILE", "Scored stages, to stand in for the gate.")
]
MovedSource = Annotated[
    Path | None, _text("--source", "FILE", "The run's recording, if it has moved.")
]
Keys = Annotated[Path | None, _text("--keys", "DIR", "Its own folder from `rtspindle keys`.")]
Armed = Annotated[bool, _flag("--armed", "Stimulate from the start.")]
WithMonitor = Annotated[bool, _flag("--monitor", "Also serve the live monitor's page.")]
Follow = Annotated[bool, _flag("--follow", "When the run ends, wait for another.")]
Unblind = Annotated[bool, _flag("--unblind", "Show the conditions of a blinded run.")]
AsJson = Annotated[bool, _flag("--json", "Print JSON, for a script.")]


@dataclass(frozen=True)
class Settings:
    """What a configuration is made of. The methods take more settings by their dotted keys."""

    profile: Profile = None
    preset: Preset = None
    files: Annotated[
        list[Path] | None, _text("--config", "FILE", "Settings in TOML. May be repeated.")
    ] = None
    assignments: Assignments = None
    channels: Channels = None
    unit: Unit = None
    stream: Stream = None

    def overrides(self, **more: Any) -> dict[str, Any]:
        """--set, and over it the flags that are short for a setting."""
        from rtspindle.config.load import parse_assignments

        flags = more | {
            "montage.channels": split(self.channels) or None,
            "hardware.unit": self.unit,
            "stream.name": self.stream,
        }
        given = {key: value for key, value in flags.items() if value is not None}
        return parse_assignments(self.assignments or ()) | given

    def config(self, protocol: str | None, **more: Any) -> "Config":
        from rtspindle.config import load_config

        return load_config(
            required_profile(self.profile, files=self.files),
            preset=self.preset,
            protocol=protocol,
            files=self.files or (),
            settings=self.overrides(**more),
        )

    def options(self, **more: Any) -> "Options":
        """As `rtspindle.detect` takes them."""
        return {
            "preset": self.preset,
            "files": self.files or (),
            "settings": self.overrides(**more),
        }

    def job(self, source: Path, options: "Options", **more: Any) -> "Job":
        with process.loading():
            from rtspindle.offline.detect import prepare

        profile = required_profile(self.profile, source, self.files)
        return prepare(source, profile, **(self.options(**more) | options))


@dataclass(frozen=True)
class HypnogramLayout:
    epoch: Annotated[
        float | None, _text("--epoch", "SECONDS", "The hypnogram's epoch. Default: 30.")
    ] = None
    offset: Annotated[
        float | None,
        _text("--offset", "SECONDS", "Where the hypnogram starts. Default: by its clock, or 0."),
    ] = None
    nrem: Annotated[
        str | None, _text("--nrem", "A,B", "Its stages that are NREM. Default: N2,N3.")
    ] = None

    def of(self, path: Path | None) -> "Hypnogram | None":
        from rtspindle.files.scoring.hypnogram import Hypnogram

        if path:
            return Hypnogram(path, self.epoch, self.offset, tuple(split(self.nrem)))
        if self != HypnogramLayout():
            raise UserError(
                "--epoch, --offset and --nrem describe a hypnogram. Add --hypnogram FILE."
            )
        return None


@dataclass(frozen=True)
class Marked:
    trial_type: Annotated[str, Option("--type", metavar="KIND", help="What was marked.")] = (
        "spindle"
    )
    channel: Annotated[str | None, Option(metavar="NAME", help="Where it was marked.")] = None
    start: Annotated[float, Option(metavar="SECONDS", help="Where the scoring starts.")] = 0
    end: Annotated[float, Option(metavar="SECONDS", help="And where it ends.")] = math.inf


@dataclass(frozen=True)
class ResponseWindows:
    evoked: Annotated[
        str | None, _text("--evoked", "FROM,UNTIL", "Seconds after a pulse. Default: 0.4,0.8.")
    ] = None
    spindles: Annotated[
        str | None, _text("--spindles", "FROM,UNTIL", "The same for spindles. Default: 0.5,2.")
    ] = None

    def parsed(self) -> "Windows":
        from rtspindle.analysis.responses import Windows

        given = {"evoked_s": self.evoked, "spindle_s": self.spindles}
        return Windows(**{name: _window(text) for name, text in given.items() if text})


@dataclass(frozen=True)
class Reach:
    """How far LSL is searched."""

    lsl_scope: Annotated[
        Scope | None,
        _text("--lsl-scope", "SCOPE", "Where to search: machine, link or site."),
    ] = None
    lsl_hosts: Annotated[
        list[str] | None, _text("--lsl-host", "HOST", "Also search this computer. May be repeated.")
    ] = None

    def apply(self) -> None:
        from rtspindle.streams import lsl

        lsl.library(self.lsl_scope.value if self.lsl_scope else None, self.lsl_hosts or ())


def split(names: str | None) -> list[str]:
    return [name.strip() for name in (names or "").split(",") if name.strip()]


def required_profile(
    profile: str | None, source: Path | None = None, files: list[Path] | None = None
) -> str:
    """Only a run folder or a study file brings its own, and then this is empty."""
    from rtspindle.config.load import built_in, read_toml

    is_given = profile or (source and source.is_dir())
    if not is_given and not any("profile" in read_toml(path) for path in files or ()):
        raise UserError(f"Choose a --profile: {', '.join(built_in('profile'))}.")
    return profile or ""


def _window(text: str) -> tuple[float, float]:
    try:
        start_s, end_s = map(float, text.split(","))
    except ValueError:
        raise UserError(f'A window is two numbers of seconds, like 0.5,2, not "{text}".') from None
    return start_s, end_s
