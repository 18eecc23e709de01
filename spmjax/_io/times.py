"""Dates, clock times and numbers as the times of samples."""

from __future__ import annotations

import datetime
import functools
import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from spmjax._io import vocabulary
from spmjax._io.numbers import NUMBER, in_hours, is_duration, to_float
from spmjax._io.options import SECONDS, Reading, listed

_MONTH_NAMES = (
    "january januar januari janvier enero janeiro gennaio",
    "february februar februari février fevrier febrero fevereiro febbraio",
    "march märz maerz mrz maret maart mars marzo março",
    "april avril abril aprile",
    "may mai mei mayo maio maggio",
    "june juni juin junio junho giugno",
    "july juli juillet julio julho luglio",
    "august août aout agosto agustus augustus",
    "september septembre septiembre setembro settembre",
    "october oktober octobre octubre outubro ottobre",
    "november novembre noviembre novembro",
    "december dezember desember décembre decembre diciembre dezembro dicembre",
)
_CLOCK = r"(\d{1,3}):(\d\d)(?::(\d\d(?:\.\d+)?))? ?([ap]m)?"
_TIME_OF_DAY = re.compile(rf"(?:t|,? ){_CLOCK} ?(?:z|utc|gmt)?(?:[+-]\d\d:?(?:\d\d)?)?$")
_WEEKDAY = re.compile(r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? ")
_ELAPSED = re.compile(
    rf"(?:(t|time|(?![ds]\d){vocabulary.TIME_UNIT})[ _.=]*)?({NUMBER}) ?({vocabulary.TIME_UNIT})?"
)
_SERIAL_ORIGIN = datetime.datetime(1899, 12, 30)


class _Date(NamedTuple):
    """A date as written. If `swappable`, the day and the month may be the other way round."""

    year: str | None
    month: int
    day: int | None
    seconds: float
    swappable: bool = False


def is_date(cell: str) -> bool:
    return _date(cell) is not None


def is_month(cell: str) -> bool:
    return _month(cell.lower().rstrip(".")) is not None


def is_year(cell: str) -> bool:
    """Whether a cell may be a year, a decimal year, or a season such as 2010-2011."""
    return bool(re.fullmatch(r"X?(19|20)\d\d([.,]\d+|[-/](19|20)?\d\d)?", cell))


def has_year(cell: str) -> bool:
    return is_year(cell) or bool((date := _date(cell)) and date.year)


def is_serial_date(cell: str) -> bool:
    """Whether a cell may be a spreadsheet's number for a day from 1954 to 2064."""
    return bool(re.fullmatch(r"[2-5]\d{4}(\.\d+)?", cell))


def is_stamp(cell: str) -> bool:
    """Whether a cell can be read as a time."""
    return is_date(cell) or is_year(cell) or _elapsed(cell) is not None


def sample_times(
    stamps: Sequence[str], heading: str, ordered: bool, decimal: str, reading: Reading
) -> np.ndarray | None:
    """The time of each sample, or None if its stamp is only a name.

    `ordered` says that the samples stand one after another in the file, so that their order
    is evidence.
    """
    unread = [stamp for stamp in stamps if not is_stamp(stamp)]
    if len(unread) == len(stamps) or (unread and not vocabulary.is_time(heading)):
        reading.assume(f"the samples {listed(stamps)} have names but no times")
        return None
    stamps = _respelled(stamps, reading)
    dates = [date for date in map(_date, stamps) if date]
    if dates and len(dates) < len(stamps):
        unread = [stamp for stamp in stamps if not is_date(stamp)]
    if unread:
        raise ValueError(f"{listed(unread)} cannot be read like the other times. Correct it.")
    if dates:
        return _calendar_times(dates, stamps, ordered, reading)
    elapsed = [each for each in (_elapsed(stamp, decimal) for stamp in stamps) if each]
    if len(elapsed) < len(stamps):
        raise ValueError(f"The times {listed(stamps)} are not all of one kind. Correct them.")
    values, units = np.array([value for value, _ in elapsed]), {unit for _, unit in elapsed}
    if len(units - {""}) > 1:
        raise ValueError(f"The times {listed(stamps)} are in several units. Write them in one.")
    if all(map(is_serial_date, stamps)) and (
        vocabulary.has(heading, vocabulary.DATE) or not vocabulary.is_time(heading)
    ):
        reading.assume(f"{listed(stamps, 2)} are a spreadsheet's serial numbers for dates")
        return _since_origin([_SERIAL_ORIGIN + datetime.timedelta(v) for v in values], reading)
    if vocabulary.has(heading, vocabulary.MONTH) and "h" not in units:
        return _unwrapped(values, 12, stamps, ordered, reading)
    clock = vocabulary.has(heading, vocabulary.HOUR) or not vocabulary.is_time(heading)
    values = _unwrapped(values, 24 * (clock and units <= {"", "h"}), stamps, ordered, reading)
    if any(map(is_duration, stamps)):
        unit = reading.time_unit or "hour"
        reading.assume(f"the durations are in {unit}s (time_unit=)")
        return values / (SECONDS[unit] / SECONDS["hour"])
    for stamp in [stamp for stamp in stamps if ":" in stamp][:1]:
        reading.assume(f"times such as {stamp!r} are in hours")
    return values


def _respelled(stamps: Sequence[str], reading: Reading) -> Sequence[str]:
    """Spells out months and seasons, which only all the stamps together tell from other things."""
    seasons = [re.fullmatch(r"X?(\d{4})[-/](?:\d\d)?(\d\d)", stamp) for stamp in stamps]
    if all(match and (int(match[1]) + 1) % 100 == int(match[2]) for match in seasons):
        reading.assume(f"the season {stamps[0]!r} stands for its first year")
        return [match[1] for match in seasons if match]
    year, month = r"(?P<year>(19|20)\d\d)", r"(?P<month>0[1-9]|1[0-2])"
    for pattern in (rf"X?{year}\.?{month}", rf"X?{month}\.{year}"):
        months = [match for stamp in stamps if (match := re.fullmatch(pattern, stamp))]
        if len(months) == len(stamps):
            reading.assume(f"{stamps[0]!r} is a year and a month")
            return [f"{match['year']}-{match['month']}" for match in months]
    return stamps


def _month(word: str) -> int | None:
    matches = [
        number
        for number, names in enumerate(_MONTH_NAMES, 1)
        if len(word) >= 3 and any(name.startswith(word) for name in names.split())
    ]
    return matches[0] if len(matches) == 1 else None


def _seconds(hours: str, minutes: str, seconds: str | None, half: str | None) -> float:
    hour = int(hours) % 12 + 12 * (half == "pm") if half else int(hours)
    return 3600 * hour + 60 * int(minutes) + float(seconds or 0)


def _elapsed(cell: str, decimal: str = ".") -> tuple[float, str] | None:
    """The number in a stamp such as 12, 8:30, "day 3" or "24 h", and its unit's first letters."""
    text = cell.lower().removeprefix("x") if is_year(cell) else in_hours(cell).lower()
    if clock := re.fullmatch(_CLOCK, text):
        return _seconds(*clock.groups()) / 3600, "h"
    if match := _ELAPSED.fullmatch(text):
        unit = match[3] or match[1] or "t"
        return to_float(match[2], decimal), unit[: 1 + unit.startswith("m")].strip("t")
    return None


@functools.lru_cache(maxsize=65536)
def _date(cell: str) -> _Date | None:
    # R puts an X before a heading that starts with a digit.
    text, seconds = re.sub(r"^x(?=\d)", "", _WEEKDAY.sub("", cell.lower())), 0.0
    if clock := _TIME_OF_DAY.search(text):
        # The zone is ignored: seasons and days go by the local clock.
        text, seconds = text[: clock.start()], _seconds(*clock.groups())
    if match := (
        re.fullmatch(r"(\d{4})(?:[-/._年]|\. )(\d\d?)(?:[-/._月]|\. )(\d\d?)[.日]?", text)
        or re.fullmatch(r"((?:19|20)\d\d)(0[1-9]|1[0-2])([0-3]\d)", text)
    ):
        return _Date(match[1], int(match[2]), int(match[3]), seconds)
    if match := re.fullmatch(r"(\d\d?)([-/._]|\. )(\d\d?)\2(\d{4}|\d\d)\.?", text):
        return _Date(match[4], int(match[3]), int(match[1]), seconds, swappable=True)
    if match := re.fullmatch(r"(\d\d?)/(\d\d?)", text):
        return _Date(None, int(match[2]), int(match[1]), seconds, swappable=True)
    if match := (
        re.fullmatch(r"(?P<year>(19|20)\d\d)[-/_m](?P<month>0?[1-9]|1[0-2])", text)
        or re.fullmatch(r"(?P<month>0?[1-9]|1[0-2])[-/_](?P<year>(19|20)\d\d)", text)
    ):
        return _Date(match["year"], int(match["month"]), None, seconds)
    if match := re.fullmatch(r"(\d{4})[-_. ]?q([1-4])", text):
        return _Date(match[1], 3 * int(match[2]) - 2, None, seconds)
    return _date_in_words(text, seconds)


def _date_in_words(text: str, seconds: float) -> _Date | None:
    text = re.sub(r"(?<=\d)(st|nd|rd|th)\b| (of|de)(?= )", "", text)
    names, numbers = re.findall(r"[^\W\d_]+", text), re.findall(r"\d+", text)
    month = _month(names[0]) if len(names) == 1 and len(numbers) < 3 else None
    if month is None or any(len(number) not in (1, 2, 4) for number in numbers):
        return None
    numbers.sort(key=lambda number: len(number) == 4)
    # Spreadsheets write a month as Apr-21, and a day as 21-Apr.
    lone_year = len(numbers) == 1 and re.search(r"\d{4}|^\D+[-'/_.]\d\d$|[4-9]\d", text)
    year = numbers.pop() if len(numbers) == 2 or lone_year else None
    return _Date(year, month, int(numbers[0]) if numbers else None, seconds)


def _moment(date: _Date, dayfirst: bool) -> datetime.datetime | None:
    day, month = 1 if date.day is None else date.day, date.month
    if date.swappable and not dayfirst:
        day, month = month, day
    year = int(date.year or 2000)
    if year < 100:
        year += 2000 if year < 50 else 1900
    try:
        return datetime.datetime(year, month, day) + datetime.timedelta(seconds=date.seconds)
    except (ValueError, OverflowError):
        return None


def _calendar_times(
    dates: list[_Date], stamps: Sequence[str], ordered: bool, reading: Reading
) -> np.ndarray:
    dayfirst = reading.dayfirst
    if dayfirst is None:
        dayfirst = _is_day_first(dates, stamps, ordered, reading)
    moments: list[datetime.datetime] = []
    for date, stamp in zip(dates, stamps, strict=True):
        if (moment := _moment(date, dayfirst)) is None:
            order = f" with the {'day' if dayfirst else 'month'} first" * date.swappable
            raise ValueError(f"{stamp!r} is not a date{order}. Correct it, or check dayfirst=.")
        if date.year and len(date.year) < 4 and not moments:
            reading.assume(f"{stamp!r} is in {moment.year}")
        if date.day is None:
            reading.assume("a month without a day stands for its first day")
        moments.append(moment)
    if all(date.year for date in dates):
        return _since_origin(moments, reading)
    if any(date.year for date in dates):
        raise ValueError(f"Only some of the dates {listed(stamps)} have a year. Give each one.")
    unit = reading.time_unit or "year"
    reading.assume(f"the dates have no year; times are in {unit}s since 1 January")
    months = np.array([m.month - 1 + (m.day - 1 + m.hour / 24) / 31 for m in moments])
    years = np.round((_unwrapped(months, 12, stamps, ordered, reading) - months) / 12)
    within = np.array([(m - datetime.datetime(2000, 1, 1)).total_seconds() for m in moments])
    if (2, 29) not in {(m.month, m.day) for m in moments}:
        within -= SECONDS["day"] * (months >= 2)
    return (years * SECONDS["year"] + within) / SECONDS[unit]


def _is_day_first(
    dates: list[_Date], stamps: Sequence[str], ordered: bool, reading: Reading
) -> bool:
    by_day, by_month = ([_moment(date, first) for date in dates] for first in (True, False))
    if by_day == by_month or None in by_day or None in by_month:
        return by_day.count(None) <= by_month.count(None)
    example = next(s for s, a, b in zip(stamps, by_day, by_month, strict=True) if a != b)
    day_runs, month_runs = (
        list(filter(None, m)) == sorted(filter(None, m)) for m in (by_day, by_month)
    )
    if ordered and len(dates) > 3 and day_runs != month_runs:
        first = "day" if day_runs else "month"
        reading.assume(f"{example!r} has the {first} first, which puts the samples in order")
        return day_runs
    if re.match(r"\d+\.", example):
        reading.assume(f"{example!r} has the day first, as dates with dots do (dayfirst=True)")
    else:
        reading.ask(
            f"{example!r} may have the day or the month first, and no date settles it. Pass "
            "dayfirst=True or dayfirst=False."
        )
    return True


def _since_origin(moments: list[datetime.datetime], reading: Reading) -> np.ndarray:
    """Counted from New Year or from midnight, so that seasonal and daily rates keep their phase."""
    origin = datetime.datetime.combine(min(moments), datetime.time())
    if (unit := reading.time_unit or "year") == "year":
        origin = origin.replace(month=1, day=1)
    reading.assume(f"times are in {unit}s since {origin.date()} (time_unit=)")
    seconds = np.array([(moment - origin).total_seconds() for moment in moments])
    return seconds / SECONDS[unit]


def _unwrapped(
    values: np.ndarray, period: float, stamps: Sequence[str], ordered: bool, reading: Reading
) -> np.ndarray:
    """Adds a period each time that a clock or a calendar starts again."""
    falls = np.diff(values) < 0
    if reading.wrap is not None:
        period = reading.wrap
    elif not (ordered and falls.any() and values.min() >= 0 and values.max() <= period):
        return values
    else:
        steps = np.diff(values) % period
        if falls.all() and steps.min() > period / 2:
            return values
        fall = int(np.argmax(falls))
        story = f"time falls from {stamps[fall]!r} to {stamps[fall + 1]!r}"
        if len(steps) > 1 and steps.max() <= min(period / 4, 2 * steps.min() + 0.5):
            reading.assume(f"{story} because it starts again at {period:g} (wrap={period:g})")
        else:
            reading.ask(
                f"The {story}. Pass wrap=24 if these are hours of a clock, wrap=12 if they are "
                "months, or wrap=False to sort the samples."
            )
    return values + period * np.concatenate([[0], np.cumsum(falls)])
