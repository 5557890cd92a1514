"""The names of sleep stages. Every reader of hypnograms goes through this one table."""

import math
import re
from typing import NamedTuple

from rtspindle.files.clock import Moment
from rtspindle.messages import StageName
from rtspindle.text import is_error_cell, number

UNSCORED = "?"
DEFAULT_EPOCH_S = 30.0
LONGEST_S = 1e8

_N1, _N2, _N3, _N4 = ({f"n{depth}", f"s{depth}", f"nrem{depth}"} for depth in (1, 2, 3, 4))
NREM = _N2 | _N3 | _N4 | {"nrem", "nr", "n", "sws"}
_WAKE, _REM = {"w", "wake", "awake", "wakefulness", "wach", "wk", "s0"}, {"r", "rem"}
KNOWN = NREM | _N1 | _WAKE | _REM | {UNSCORED, "u", "uns"}
KNOWN |= {"unscored", "notscored", "unknown", "undefined", "m", "mt", "movement", "movementtime"}
KNOWN |= {"art", "artifact", "artefact", "artefakt"}

_DRESSING = re.compile(r"^(sleep)?(stage|stadium)?|sleep$")
_SPELLINGS = {"nonrem": "nrem", "slowwave": "sws"}
_THREE_OR_FOUR = re.compile(r"(s|n|nrem)?3[/+&](s|n|nrem)?4")


class Scored(NamedTuple):
    onset_s: float
    end_s: float
    stage: str


class Reading(NamedTuple):
    """A hypnogram in its own times."""

    stages: list[Scored]
    start: Moment | None = None
    """The time of day at `start_s`, if it says."""
    start_s: float = 0


def stage_key(stage: str) -> str:
    """`N2` and `Sleep stage N2` become `n2`, `Stage 2 sleep` becomes `s2`, and `2.0` `2`."""
    if (code := number(stage)) is not None and not is_error_cell(stage):
        return UNSCORED if math.isnan(code) else f"{code:g}"
    joined = re.sub(r"[\s_-]", "", stage.lower())
    bare = _DRESSING.sub("", joined) or joined or stage.strip()
    for spelling, usual in _SPELLINGS.items():
        bare = bare.replace(spelling, usual)
    if _THREE_OR_FOUR.fullmatch(bare):
        return "sws"
    return f"s{bare}" if bare.isdigit() else bare


def stage_name(key: str, is_nrem: bool) -> StageName:
    """In the words of stages.tsv, which has none for N1."""
    names: dict[StageName, set[str]] = {"wake": _WAKE, "rem": _REM, "n2": _N2, "n3": synonyms("n3")}
    other: StageName = "nrem" if is_nrem else "unknown"
    return next((name for name, keys in names.items() if key in keys), other)


def is_code(key: str) -> bool:
    return number(key) is not None


def synonyms(key: str) -> set[str]:
    """N3 is the older stages 3 and 4 together."""
    if key in ("n3", "sws"):
        return _N3 | _N4 | {"sws"}
    return next((same for same in (_N1, _N2, _N3, _N4) if key in same), {key})


def by_epoch(stages: list[str], epoch_s: float) -> list[Scored]:
    """From a stage for each epoch."""
    return [
        Scored(index * epoch_s, (index + 1) * epoch_s, stage_key(stage))
        for index, stage in enumerate(stages)
    ]
