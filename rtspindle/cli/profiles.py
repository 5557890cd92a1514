"""rtspindle profiles"""

from typing import Annotated

from typer import Argument

from rtspindle.cli import output
from rtspindle.errors import UserError, listing, suggestion


def profiles(
    name: Annotated[str | None, Argument(metavar="[NAME]", help="One to print as TOML.")] = None,
) -> None:
    """List the profiles, presets and protocols, or print one.

    rtspindle profiles
    rtspindle profiles scalp-eeg
    """
    from rtspindle.config.load import built_in, load_config, read_named, read_toml

    hardware, presets, protocols = built_in("profile"), built_in("preset"), built_in("protocol")
    if name:
        if name not in (known := hardware | presets | protocols):
            raise UserError(
                f'There is no profile, preset or protocol "{name}".{suggestion(name, known)} '
                f"There are: {listing(known)}."
            )
        print(known[name].read_text(encoding="utf-8"), end="")
        return
    tables = {key: read_toml(path) for key, path in (hardware | presets | protocols).items()}
    output.print_table(
        ("profile", "default preset", "for"),
        [(key, load_config(key).preset, tables[key]["description"]) for key in hardware],
    )
    print()
    output.print_table(
        ("preset", "species", "method"),
        [
            (key, read_named("preset", key)["species"], tables[key]["description"])
            for key in presets
        ],
    )
    print()
    output.print_table(
        ("protocol", "stimulates"), [(key, tables[key]["description"]) for key in protocols]
    )
