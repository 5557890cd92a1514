"""Get on while another program holds a file open.

On Windows such a file cannot be replaced or moved, and often cannot be written. A virus scanner
lets go in a moment, but a spreadsheet may hold on all night. So `events.tsv` can have a stand-in,
`events.new.tsv`, which readers take in its place until it can be moved there.
"""

import os
import shutil
import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import TypeVar

Result = TypeVar("Result")

_TRIES, _BETWEEN_TRIES_S = 10, 0.05


def stand_in(path: Path) -> Path:
    return path.with_suffix(f".new{path.suffix}")


def current(path: Path) -> Path:
    """The file to read, or to add to."""
    return stand_in(path) if stand_in(path).exists() else path


def patiently(action: Callable[[], Result]) -> Result:
    """Try for half a second, which outlasts a scanner's look at a table."""
    for _ in range(_TRIES - 1):
        try:
            return action()
        except PermissionError:
            time.sleep(_BETWEEN_TRIES_S)
    return action()


def settle(path: Path) -> bool:
    """Move any stand-in into its place. Return whether none is left."""
    if stand_in(path).exists():
        with suppress(PermissionError):
            patiently(lambda: stand_in(path).replace(path))
    return not stand_in(path).exists()


def is_held(path: Path) -> bool:
    """Whether only another program keeps us from adding to it. Any other obstacle is raised."""
    try:
        patiently(lambda: path.open("ab").close())
    except PermissionError:
        if os.access(path, os.W_OK):
            return True
        raise
    return False


def copy_whole(source: Path, target: Path) -> None:
    """A crash leaves no part of a copy under the name that readers would take."""
    part = target.with_name(f"{target.name}.part")
    try:
        patiently(lambda: shutil.copyfile(source, part))
        patiently(lambda: part.replace(target))
    finally:
        part.unlink(missing_ok=True)
