"""The names of sleep stages."""

import math
import re
from typing import NamedTuple

from rtspindle.messages import StageName
from rtspindle.text import number

UNSCORED = "?"

_N1, _N2, _N3, _N4 = ({f"n{depth}", f"s{depth}", f"nrem{depth}"} for depth in (1, 2, 3, 4))
NREM = _N2 | _N3 | _N4 | {"nrem", "nr", "n", "sws"}
_WAKE, _REM = {"w", "wake", "awake", "wk", "s0"}, {"r", "rem"}
KNOWN = NREM | _N1 | _WAKE | _REM | {UNSCORED, "u", "uns"}
KNOWN |= {"unscored", "unknown", "m", "mt", "movement", "movementtime"}
KNOWN |= {"art", "artifact", "artefact"}


class Scored(NamedTuple):
    onset_s: float
    end_s: float
    stage: str


def stage_key(stage: str) -> str:
    """`N2` and `Sleep stage N2` become `n2`, `Sleep stage 2` becomes `s2`, and `2.0` `2`."""
    if (code := number(stage)) is not None:
        return UNSCORED if math.isnan(code) else f"{code:g}"
    bare = re.sub(r"^(sleep)?(stage)?", "", re.sub(r"[\s_-]", "", stage.lower()))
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
