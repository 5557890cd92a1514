"""A hypnogram as EDF+ annotations, among which there may be any other events."""

import re
import warnings
from bisect import bisect_right
from collections.abc import Set
from pathlib import Path
from typing import Any

from rtspindle.errors import UserError, listing
from rtspindle.files.clock import Moment
from rtspindle.files.edf import edf_start
from rtspindle.files.scoring.stages import Reading, Scored, stage_key
from rtspindle.text import open_binary

_LIKE_A_STAGE = re.compile(r"(sleep.?)?(stage|stadium).*|(n|non)?.?rem.{0,3}|[ns]?-?\d.?", re.I)
_LEAST_EPOCH_S = 2


def read_annotations(path: Path, known: Set[str], epoch_s: float, notes: list[str]) -> Reading:
    """What looks like a stage, where no known one is, counts as a stage of an unknown name."""
    annotations = _annotations(path)
    sure = [each for each in annotations if stage_key(each.text) in known]
    if not sure:
        seen = listing(dict.fromkeys(f'"{each.text[:30]}"' for each in annotations)) or "none"
        raise UserError(
            f'{path} has no annotation that is a sleep stage, like "Sleep stage 2". It has: '
            f"{seen}. If those are stages, say which are NREM with --nrem."
        )
    have_lengths, onsets_s = any(each.duration for each in sure), [each.onset for each in sure]

    def is_uncovered(other: Any) -> bool:
        if have_lengths and (other.duration or 0) < _LEAST_EPOCH_S:
            return False
        middle_s = other.onset + (other.duration or 0) / 2
        before = sure[max(bisect_right(onsets_s, middle_s) - 1, 0)]
        return not before.onset <= middle_s <= before.onset + (before.duration or 0)

    rest = [
        each for each in annotations if stage_key(each.text) not in known and is_uncovered(each)
    ]
    likely = [each for each in rest if _LIKE_A_STAGE.fullmatch(each.text.strip())]
    if others := sorted({each.text[:30] for each in rest} - {each.text[:30] for each in likely}):
        notes.append(f"In {path}, these are not understood as stages: {listing(others)}.")
    stages = sorted([*sure, *likely], key=lambda each: each.onset)
    following_s = [*(each.onset for each in stages[1:]), stages[-1].onset + epoch_s]
    scored = [
        Scored(s.onset, s.onset + s.duration if s.duration else next_s, stage_key(s.text))
        for s, next_s in zip(stages, following_s, strict=True)
    ]
    with open_binary(path) as file:
        start = edf_start(file.read(256))
    return Reading(scored, Moment.of(start) if start else None)


def _annotations(path: Path) -> list[Any]:
    import edfio

    try:
        with warnings.catch_warnings(action="ignore"):
            annotations = edfio.read_edf(path, header_encoding="latin-1").annotations
    except (ValueError, IndexError, ZeroDivisionError) as error:
        raise UserError(f"{path} is not a sound EDF+ file: {error}") from None
    return sorted(annotations, key=lambda each: each.onset)
