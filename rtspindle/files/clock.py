"""Times of day and dates, as programs write them. All are local, and none has a time zone."""

import re
from contextlib import suppress
from datetime import date, datetime, time
from typing import NamedTuple

HOUR_S, DAY_S = 3600, 86_400

_MOMENT = re.compile(
    r"(?:(?P<a>\d{1,4})[-/.](?P<b>\d\d?)[-/.](?P<c>\d{1,4})[ T]+)?"
    r"(?P<h>\d{1,3})(?P<mark>[:.])(?P<m>\d\d)(?P=mark)(?P<s>\d\d(?:[.,]\d+)?)"
    r" ?(?P<half>[ap]m)?(?:z|[-+]\d\d:?\d\d)?",
    re.IGNORECASE | re.ASCII,
)
_BLANKED_YEAR = 1985  # EDF's first, which stands for a date that is unknown or withheld


class Moment(NamedTuple):
    seconds: float
    """From midnight."""
    dates: tuple[date, ...] = ()
    """What its date may be: 01/02/2024 has two readings."""

    @classmethod
    def of(cls, moment: datetime) -> "Moment":
        seconds = HOUR_S * moment.hour + 60 * moment.minute + moment.second
        dates = (moment.date(),) if moment.year > _BLANKED_YEAR else ()
        return cls(seconds + moment.microsecond / 1e6, dates)

    def __str__(self) -> str:
        minutes, seconds = divmod(int(self.seconds % DAY_S), 60)
        return f"{minutes // 60:02}:{minutes % 60:02}:{seconds:02}"


def parse_moment(text: str) -> Moment | None:
    """A time like 23:58:00,000 or 11:58:00 PM, with any date before it."""
    if not (match := _MOMENT.fullmatch(text.strip())):
        return None
    hours, minutes, seconds = int(match["h"]), int(match["m"]), float(match["s"].replace(",", "."))
    if minutes >= 60 or seconds >= 61 or (match["half"] and hours > 12):
        return None
    if match["half"]:
        hours = hours % 12 + (12 if match["half"].lower() == "pm" else 0)
    dates = _readings(match["a"], match["b"], match["c"]) if match["a"] else ()
    return Moment(HOUR_S * hours + 60 * minutes + seconds, dates)


def known_start(start: datetime | None) -> datetime | None:
    """Without its zone; or None for the midnight of a blanked date, which is no time at all."""
    if start is None or (start.year <= _BLANKED_YEAR and start.time() == time()):
        return None
    return start.replace(tzinfo=None)


def _readings(first: str, second: str, third: str) -> tuple[date, ...]:
    a, b, c = int(first), int(second), int(third)
    century = 1900 if c >= _BLANKED_YEAR % 100 else 2000
    year = c if len(third) == 4 else century + c
    dates = []
    for parts in [(a, b, c)] if len(first) == 4 else [(year, b, a), (year, a, b)]:
        with suppress(ValueError):
            dates.append(date(*parts))
    return tuple(dict.fromkeys(each for each in dates if each.year > _BLANKED_YEAR))
