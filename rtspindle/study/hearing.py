"""Find a hearing threshold by the staircase of audiometry: 10 dB down if heard, 5 dB up if not."""

import math
from collections import Counter
from collections.abc import Callable
from datetime import date
from pathlib import Path

import tomli_w

from rtspindle.errors import UserError

_FIRST_DB = -40  # from the ceiling
_FAINTEST = 1e-6  # of full scale, which is below any device's last bit
_MOST_TRIALS = 50


def find_threshold(is_heard: Callable[[float], bool], ceiling: float) -> float:
    """The first volume that is heard twice on the way up. No trial is above the ceiling."""
    db, is_rising, has_heard, answers = _FIRST_DB, False, False, Counter[int]()
    for _ in range(_MOST_TRIALS):
        if (level := ceiling * 10 ** (db / 20)) < _FAINTEST:
            raise UserError(
                "Even the faintest sound is said to be heard. Turn the device's own volume down, "
                "and measure again."
            )
        if is_heard(level):
            answers[db] += is_rising
            if answers[db] == 2:
                return level
            db, is_rising, has_heard = db - 10, False, True
        elif db == 0:
            raise UserError(
                f"Nothing is heard even at the ceiling of {ceiling:g}. Look at the device, its "
                "own volume and the headphones."
            )
        else:
            db, is_rising = min(db + (5 if has_heard else 10), 0), has_heard
    raise UserError(f"The answers did not settle in {_MOST_TRIALS} trials. Measure again.")


def save_threshold(path: Path, level: float, sound: str, device: str) -> None:
    """Earlier measurements stay in the file, as comments."""
    earlier = path.read_text(encoding="utf-8", errors="replace") if path.exists() else ""
    kept = (line if line.startswith("#") else f"# {line}" for line in earlier.splitlines() if line)
    about = "".join(each for each in sound if each.isprintable())
    lines = [
        f"# Measured on {date.today()} with {about}: {20 * math.log10(level):.0f} dBFS.",
        f"protocol.level.threshold = {level:.4g}",
        f"protocol.level.{tomli_w.dumps({'threshold_device': device}).strip()}",
        "",
        *kept,
    ]
    path.write_text("\n".join(lines).rstrip() + "\n", encoding="utf-8")
