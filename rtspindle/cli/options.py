"""The options that several commands share."""

from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

from rtspindle.errors import UserError

if TYPE_CHECKING:
    from rtspindle.analysis.responses import Windows
    from rtspindle.files.scoring.hypnogram import Hypnogram


class Scope(StrEnum):
    machine = "machine"
    link = "link"
    site = "site"


def _text(flag: str, metavar: str, help: str) -> Any:
    return Option(flag, metavar=metavar, help=help, show_default=False)


Source = Annotated[
    Path, Argument(metavar="FILE", help="A recording in any usual format, or a live run's folder.")
]
Study = Annotated[Path, Argument(metavar="STUDY", help="The study file. See: rtspindle init")]
SubjectName = Annotated[str, Argument(metavar="SUBJECT", help="A name, such as S01.")]
Out = Annotated[Path, _text("--out", "DIR", "The run folder to write. It must be new or empty.")]
Profile = Annotated[
    str | None,
    _text("--profile", "P", "A hardware profile's name or path. See: rtspindle profiles"),
]
Preset = Annotated[str | None, _text("--preset", "P", "How to detect. The profile has a default.")]
ProtocolName = Annotated[
    str | None, _text("--protocol", "P", "When to stimulate. There is no default.")
]
Files = Annotated[
    list[Path] | None, _text("--config", "FILE", "Settings in TOML. May be repeated.")
]
Assignments = Annotated[
    list[str] | None, _text("--set", "KEY=VALUE", "One setting, by dotted key. May be repeated.")
]
Channels = Annotated[str | None, _text("--channels", "A,B", "Labels, or pairs such as A1-A2.")]
Unit = Annotated[
    str | None, _text("--unit", "UNIT", "uV, mV, V, nV or counts, whatever the source declares.")
]
Seed = Annotated[int | None, _text("--seed", "N", "The seed of everything random. Default: 0.")]
Subject = Annotated[str | None, _text("--subject", "ID", "Who is recorded, for run.json.")]
Rate = Annotated[float | None, _text("--rate", "HZ", "For a file that does not state its rate.")]
Block = Annotated[int | None, _text("--block", "SAMPLES", "How many samples go at a time.")]
FileStream = Annotated[str | None, _text("--stream", "NAME", "Which of an XDF file's streams.")]
HypnogramFile = Annotated[
    Path | None, _text("--hypnogram", "FILE", "Scored stages, to stand in for the gate.")
]
Epoch = Annotated[float | None, _text("--epoch", "SECONDS", "The hypnogram's epoch. Default: 30.")]
Offset = Annotated[
    float | None,
    _text("--offset", "SECONDS", "Where the hypnogram starts. Default: by its clock, or 0."),
]
Nrem = Annotated[str | None, _text("--nrem", "A,B", "Its stages that are NREM. Default: N2,N3.")]
MovedSource = Annotated[
    Path | None, _text("--source", "FILE", "The run's recording, if it has moved.")
]
Unblind = Annotated[bool, Option("--unblind", help="Show the conditions of a blinded run.")]
EvokedWindow = Annotated[
    str | None, _text("--evoked", "FROM,UNTIL", "Seconds after a pulse. Default: 0.4,0.8.")
]
SpindleWindow = Annotated[
    str | None,
    _text("--spindles", "FROM,UNTIL", "The same for sigma and spindles. Default: 0.5,2."),
]
Endpoint = Annotated[str, Argument(metavar="[ENDPOINT]", help="The run's --publish.")]
Keys = Annotated[Path | None, _text("--keys", "DIR", "Its own folder from `rtspindle keys`.")]
LslScope = Annotated[
    Scope | None, Option("--lsl-scope", help="Search for streams beyond this machine.")
]
LslHosts = Annotated[
    list[str] | None, _text("--lsl-host", "HOST", "Also search this computer. May be repeated.")
]


def split(names: str | None) -> list[str]:
    return [name.strip() for name in (names or "").split(",") if name.strip()]


MarkedType = Annotated[str, Option("--type", metavar="KIND", help="What was marked.")]
MarkedChannel = Annotated[str | None, Option(metavar="NAME", help="Where it was marked.")]
MarkedStart = Annotated[float, Option(metavar="SECONDS", help="Where the scoring starts.")]
MarkedEnd = Annotated[float, Option(metavar="SECONDS", help="And where it ends.")]


def gather_settings(
    assignments: list[str] | None,
    channels: str | None,
    unit: str | None,
    stream: str | None,
    seed: int | None = None,
    subject: str | None = None,
) -> dict[str, Any]:
    """--set, and the flags that are short for a setting, by dotted key."""
    from rtspindle.config.load import parse_assignments

    flags = {
        "montage.channels": split(channels) or None,
        "hardware.unit": unit,
        "stream.name": stream,
        "seed": seed,
        "subject": subject,
    }
    given = {key: value for key, value in flags.items() if value is not None}
    return parse_assignments(assignments or ()) | given


def gather_hypnogram(
    path: Path | None, epoch_s: float | None, offset_s: float | None, nrem: str | None
) -> "Hypnogram | None":
    from rtspindle.files.scoring.hypnogram import Hypnogram

    if path:
        return Hypnogram(path, epoch_s, offset_s, tuple(split(nrem)))
    if (epoch_s, offset_s, nrem) != (None, None, None):
        raise UserError("--epoch, --offset and --nrem describe a hypnogram. Add --hypnogram FILE.")
    return None


def gather_windows(evoked: str | None, spindles: str | None) -> "Windows":
    from rtspindle.analysis.responses import Windows

    def parsed(text: str) -> tuple[float, float]:
        try:
            start_s, end_s = map(float, text.split(","))
        except ValueError:
            raise UserError(
                f'A window is two numbers of seconds, like 0.5,2, not "{text}".'
            ) from None
        return start_s, end_s

    given = {"evoked_s": evoked, "spindle_s": spindles}
    return Windows(**{name: parsed(text) for name, text in given.items() if text})


def required_profile(
    profile: str | None, source: Path | None = None, files: list[Path] | None = None
) -> str:
    """Only a run folder or a study file brings its own, and then this is empty."""
    from rtspindle.config.load import built_in, read_toml

    is_given = profile or (source and source.is_dir())
    if not is_given and not any("profile" in read_toml(path) for path in files or ()):
        raise UserError(f"Choose a --profile: {', '.join(built_in('profile'))}.")
    return profile or ""


def reach_lsl(scope: Scope | None, hosts: list[str] | None) -> None:
    from rtspindle.streams import lsl

    lsl.library(scope.value if scope else None, hosts or ())
