"""What the title of a table's column says: which column it is, and its unit of time."""

import re
from collections.abc import Mapping, Sequence
from pathlib import Path

from rtspindle.errors import UserError, listing

ONSET = r"\b(onsets?|start|begin\w*|starttime)\b"
DURATION = r"\b(dur|durations?|length)\b"
END = r"\b(end|stop|offset|endtime)\b"
TIME = r"^(t|sec|seconds|ms|min|minutes|hours|samples?|latency)\b|\btime(s|stamps?)?\b"

_CLOCK = re.compile(
    r"((\w+ )?time ?(s|stamps?)?|t|sec(ond)?s?|ms|elapsed)( in)?( (?P<unit>[a-z]+))?"
)
_SECONDS_PER_UNIT = {
    **dict.fromkeys(("ns", "nanoseconds"), 1e-9),
    **dict.fromkeys(("us", "usec", "microseconds"), 1e-6),
    **dict.fromkeys(("ms", "msec", "millis", "milliseconds"), 1e-3),
    **dict.fromkeys(("s", "sec", "secs", "second", "seconds"), 1.0),
    **dict.fromkeys(("min", "mins", "minute", "minutes"), 60.0),
    **dict.fromkeys(("h", "hr", "hrs", "hour", "hours"), 3600.0),
}
_COUNTED = {"sample", "samples", "points", "pts", "frame", "frames", "idx", "index", "epochs"}


def words(title: str) -> str:
    """`StartTime_ms` and `Start time (ms)` both become `start time ms`."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", re.sub("[µμ]", "u", title))
    return " ".join(re.findall(r"[^\W_]+", spaced.lower()))


def declared_seconds(title: str) -> float | None:
    """The length of the unit of time that a title names, if it names one."""
    return next((s for w in words(title).split() if (s := _SECONDS_PER_UNIT.get(w))), None)


def names_time(label: str) -> bool:
    """Whether a column among channels holds the samples' times."""
    match = _CLOCK.fullmatch(words(label))
    return bool(match and (not match["unit"] or declared_seconds(match["unit"])))


def seconds_per(title: str, path: Path) -> float:
    """The length of a column's unit, which is the second unless its title says otherwise."""
    if _COUNTED & set(words(title).split()):
        raise UserError(f'{path} has "{title}". Give its times in seconds.')
    return declared_seconds(title) or 1.0


def find_columns(titles: Sequence[str], roles: Mapping[str, Sequence[str]]) -> dict[str, list[int]]:
    """The columns that could have each role, by the first of its patterns that finds any.

    A column has only the first role that it fits.
    """
    free = {place: words(title) for place, title in enumerate(titles)}
    found = {}
    for role, patterns in roles.items():
        for pattern in patterns:
            if places := [place for place, title in free.items() if re.search(pattern, title)]:
                found[role] = places
                free = {place: title for place, title in free.items() if place not in places}
                break
    return found


def one_each(found: Mapping[str, list[int]], titles: Sequence[str], path: Path) -> dict[str, int]:
    """Of several columns of times, the one in seconds. Any other choice is the user's."""
    chosen = {}
    for role, places in found.items():
        in_seconds = [place for place in places if declared_seconds(titles[place]) == 1]
        plain = [place for place in places if words(titles[place]) == role]
        single = next((each for each in (places, in_seconds, plain) if len(each) == 1), None)
        if not single:
            names = listing(f'"{titles[place]}"' for place in places)
            raise UserError(f'In {path}, any of {names} could be the {role}. Name one "{role}".')
        chosen[role] = single[0]
    return chosen
