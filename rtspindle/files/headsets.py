"""What the text files of OpenBCI, Mind Monitor and muse-lsl have that plain columns do not."""

from collections.abc import Sequence
from dataclasses import replace
from datetime import datetime
from itertools import pairwise

from rtspindle.files.clock import parse_moment
from rtspindle.files.titles import words
from rtspindle.sources.channels import ChannelInfo
from rtspindle.text import number

_EPOCH = datetime(1970, 1, 1)
_LEAST_ROWS = 20
_MUSE_EEG = "raw "


def is_event(cell: str) -> bool:
    """Such as /muse/elements/blink."""
    return cell.lstrip().startswith("/")


def is_event_row(cells: Sequence[str], numeric: Sequence[int], *, is_dated: bool) -> bool:
    """Whether it has no samples, but a date or an event. With neither, a sample was lost."""
    if not numeric or any(cell.strip() for at, cell in enumerate(cells) if at in numeric[1:]):
        return False
    first = cells[numeric[0]].strip() if numeric[0] < len(cells) else ""
    is_stamp = numeric[0] == 0 and len(numeric) > 1
    if is_dated:
        return not first
    return (is_stamp or not first) and any(map(is_event, cells))


def sparse_columns(rows: Sequence[Sequence[str]], numeric: Sequence[int]) -> list[int]:
    """Those with a value now and then, beside others that have one on most rows."""
    filled = {
        column: [column < len(cells) and bool(cells[column].strip()) for cells in rows]
        for column in numeric
    }
    sparse = [
        column
        for column, own in filled.items()
        if 2 * sum(own) <= len(own) and not any(a and b for a, b in pairwise(own))
    ]
    return sparse if len(rows) >= _LEAST_ROWS and len(sparse) < len(numeric) else []


def dated_seconds(cell: str) -> str:
    """A date and time as a number of seconds, by its own clock. Any other cell is left as it is."""
    if number(cell) is not None:
        return cell
    try:
        moment = datetime.fromisoformat(cell.strip())
    except ValueError:
        time_of_day = parse_moment(" ".join(cell.split()[-2:])) or parse_moment(cell.split()[-1])
        return repr(time_of_day.seconds) if time_of_day else cell
    return repr((moment.replace(tzinfo=None) - _EPOCH).total_seconds())


def with_headset_types(channels: list[ChannelInfo]) -> list[ChannelInfo]:
    """Mind Monitor has band powers beside its EEG, which are named for the same sites."""
    if not any(words(each.label).startswith(f"{_MUSE_EEG}tp") for each in channels):
        return channels
    return [
        replace(each, unit="uV")
        if words(each.label).startswith(_MUSE_EEG)
        else replace(each, type="other")
        for each in channels
    ]
