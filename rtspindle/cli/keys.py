"""rtspindle keys"""

from pathlib import Path
from typing import Annotated

from typer import Argument


def keys(
    folder: Annotated[Path, Argument(metavar="DIR", help="Where the keys are kept.")],
    clients: Annotated[list[str], Argument(metavar="CLIENT...", help="A name for each client.")],
) -> None:
    """Make the keys that clients on other computers need.

    rtspindle keys lab-keys bedside office
    """
    from rtspindle.bus.keys import SERVICE, make_keys

    make_keys(folder, clients)
    print(f"For the run:  --keys {folder / SERVICE}")
    for name in clients:
        print(f"For {name}, once that folder is on its computer:  --keys {folder / name}")
    print(f"To shut a client out of later runs, delete its file in {folder / SERVICE / 'allowed'}.")
