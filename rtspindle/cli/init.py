"""rtspindle init"""

from pathlib import Path
from typing import Annotated

from typer import Argument

from rtspindle.cli import options as opt
from rtspindle.cli import output
from rtspindle.errors import UserError


def init(
    path: Annotated[Path, Argument(metavar="[FILE]", help="A new file.")] = Path("rtspindle.toml"),
    profile: opt.Profile = None,
    preset: opt.Preset = None,
    protocol: opt.ProtocolName = None,
) -> None:
    """Write a commented starter configuration, to edit and give to --config."""
    from rtspindle.config.starter import flags, starter

    choices = {"profile": opt.required_profile(profile), "preset": preset, "protocol": protocol}
    text = starter(choices, path)
    try:
        with path.open("x", encoding="utf-8") as file:
            file.write(text)
    except FileExistsError:
        raise UserError(f"{path} exists, and init never overwrites. Name another file.") from None
    except OSError as error:
        raise UserError(f"Cannot write {path}: {error.strerror}. Name another file.") from None
    print(path)
    output.say(f"Edit it, and give run or detect: {flags(choices, path)}")
