"""The commands that a guide tells its reader to type."""

import re
import shlex
from pathlib import Path

GUIDES = Path(__file__).resolve().parent / "guides"


def guide_commands(guide: str) -> list[list[str]]:
    """Each as its words after `rtspindle`."""
    text = (GUIDES / f"{guide}.md").read_text(encoding="utf-8")
    lines = "".join(re.findall(r"(?s)```sh\n(.*?)```", text)).splitlines()
    return [shlex.split(line.removeprefix("rtspindle ")) for line in lines]
