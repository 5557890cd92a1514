"""rtspindle init"""

from collections.abc import Mapping
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from rtspindle.cli import options as opt
from rtspindle.cli import output
from rtspindle.errors import UserError


def init(
    path: Annotated[
        Path | None, Argument(metavar="[FILE]", help="Default: study.toml, or rtspindle.toml.")
    ] = None,
    template: Annotated[
        str | None,
        Option(metavar="NAME", help="slow-wave, spindle, reactivation or mouse-ttl."),
    ] = None,
    profile: opt.Profile = None,
    preset: opt.Preset = None,
    protocol: opt.ProtocolName = None,
) -> None:
    """Write a commented study file, or starter settings.

    rtspindle init --template slow-wave
    rtspindle init lab.toml --profile scalp-eeg
    """
    from rtspindle.config.starter import flags, starter
    from rtspindle.study.template import template_files, template_names

    if template:
        if profile or preset or protocol:
            raise UserError("A template has its own profile and protocol. Change them in the file.")
        _write_new(template_files(template, path := path or Path("study.toml")))
        path.with_name("calibrations").mkdir(exist_ok=True)
        night = f"rtspindle night {output.quoted(path)} {'M01' if 'mouse' in template else 'S01'}"
        output.say(f"Rehearse it: {night} --simulate --armed")
        return
    if not profile:
        raise UserError(f"Choose a --profile, or a --template: {', '.join(template_names())}.")
    choices = {"profile": profile, "preset": preset, "protocol": protocol}
    path = path or Path("rtspindle.toml")
    _write_new({path: starter(choices, path).encode()})
    output.say(f"Edit it, and give run or detect: {flags(choices, path)}")


def _write_new(files: Mapping[Path, bytes]) -> None:
    """A file that is there already is left alone if it is the very same, as a sound may be."""
    first, *others = files
    for path in (first, *(p for p in others if p.is_file() and p.read_bytes() != files[p])):
        if path.exists():
            raise UserError(f"{path} exists, and init never overwrites. Name another file.")
    for path, content in files.items():
        try:
            if path != first:
                path.parent.mkdir(exist_ok=True)
            path.write_bytes(content)
        except OSError as error:
            raise UserError(f"Cannot write {path}: {error.strerror}. Name another file.") from None
        print(path)
