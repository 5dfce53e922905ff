"""What one cell means as a date: a day, a moment, or the beginning of a week, a month or another period."""

import datetime as dt
import re
import unicodedata
from collections.abc import Collection
from typing import Any

import numpy as np
import pandas as pd

from abm_models.reading.cells import Cell, looks_numeric

_MONTHS = (
    *("january", "february", "march", "april", "may", "june"),
    *("july", "august", "september", "october", "november", "december"),
)
_CLOCK = re.compile(r"[ t,]+(\d{1,2}):(\d\d)(?::(\d\d)(?:\.0*)?)? ?([ap]m)?$")
_WEEKDAY = re.compile(r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? ")
_ISO_WEEK = re.compile(r"\d{4}-?w\d\d")
_WEEK = re.compile(r"(\d{4})[-_ /,]*(?:w|wk|ew|week|epi ?week)[ -]?(\d\d?)")
_WEEK_FIRST = re.compile(r"(?:w|wk|ew|week|epi ?week) ?(\d\d?)[-_ /,]+(\d{4})")
_QUARTER = re.compile(r"(\d{4})[- ]?q([1-4])")
_RANGE = re.compile(r"(\d{4}-\d\d-\d\d) ?(?:/|\.\.|to|–|- ) ?(\d{4}-\d\d-\d\d)")
_LONGEST = 100  # characters in any date


def period_text(period: pd.Period) -> str:
    """A period of pandas as text that keeps its extent. A week or a quarter may begin on any day."""
    if period.freqstr.startswith(("W", "Q")):
        return f"{period.start_time:%Y-%m-%d}/{period.end_time:%Y-%m-%d}"
    return str(period)


def _plain(cell: Any) -> str:
    text = period_text(cell) if isinstance(cell, pd.Period) else cell
    return unicodedata.normalize("NFKC", text).strip().lower() if isinstance(text, str) else ""


def week_of(cell: Any) -> tuple[int, int] | None:
    """The year and the week, in text such as `2024-W05` or `week 5, 2024`."""
    if match := _WEEK.fullmatch(text := _plain(cell)):
        return int(match[1]), int(match[2])
    return (int(match[2]), int(match[1])) if (match := _WEEK_FIRST.fullmatch(text)) else None


def is_iso_week(cell: Any) -> bool:
    """Whether a week is written as ISO 8601 has it, and so is one of its weeks unless something says not."""
    return _ISO_WEEK.fullmatch(_plain(cell)) is not None


def _week_start(year: int, week: int, weeks: str) -> dt.datetime:
    """In both systems week 1 holds 4 January. ISO weeks begin on Monday, and those of the CDC on Sunday."""

    def first(year: int) -> dt.datetime:
        fourth = dt.datetime(year, 1, 4)
        return fourth - dt.timedelta((fourth.weekday() + (weeks == "epi")) % 7)

    if not first(year) <= (day := first(year) + dt.timedelta(weeks=week - 1)) < first(year + 1):
        raise ValueError(f"{year} has no week {week}")
    return day


def period_days(cell: Any) -> int:
    """The fewest days that a cell covers if it names a period, and otherwise 0."""
    if len(text := _plain(cell)) > _LONGEST or not text:
        return 0
    if (match := _RANGE.fullmatch(text)) and all(ends := list(map(date_readings, match.groups()))):
        return (ends[1][True] - ends[0][True]).days + 1
    if week_of(text) or _QUARTER.fullmatch(text):
        return 7 if week_of(text) else 90
    return 28 if len(re.findall(r"[a-z]+|\d+", text)) == 2 and date_readings(text) else 0


def _either_way(date: dt.datetime) -> dict[bool, dt.datetime]:
    return {True: date, False: date}


def date_readings(cell: Any, century_near: int = 2000, weeks: str = "iso") -> dict[bool, dt.datetime]:
    """What a cell means when the day comes first (True) and when the month does; empty if it is no date."""
    try:
        if isinstance(cell, np.datetime64 | dt.date):
            return {} if pd.isna(cell) else _either_way(pd.Timestamp(cell).to_pydatetime(warn=False))
        if not 0 < len(text := _plain(cell)) <= _LONGEST:
            return {}
        if week := week_of(text):
            return _either_way(_week_start(*week, weeks))
        if match := _QUARTER.fullmatch(text):
            return _either_way(dt.datetime(int(match[1]), 3 * int(match[2]) - 2, 1))
    except (ValueError, OverflowError):
        return {}
    text = match[1] if (match := _RANGE.fullmatch(text)) else re.sub(r" ?(utc|gmt)$", "z", text)
    try:
        # Python would take the tail of a long number for a time of day.
        if not text.isdecimal() or len(text) == 8:
            return _either_way(dt.datetime.fromisoformat(text.upper()))
    except ValueError:
        text = _WEEKDAY.sub("", text)
    clock = (0, 0, 0)
    if match := _CLOCK.search(text):
        hour = int(match[1]) % 12 + 12 * (match[4] == "pm") if match[4] else int(match[1])
        clock, text = (hour, int(match[2]), int(match[3] or 0)), text[: match.start()]
    found = {}
    for day_first, (year, month, day) in _year_month_day(text).items():
        # A two-digit year is the one nearest to the start.
        full_year = century_near + (year - century_near + 50) % 100 - 50 if year < 100 else year
        try:
            found[day_first] = dt.datetime(full_year, month, day, *clock)
        except (ValueError, OverflowError):
            continue
    return found


def _year_month_day(text: str) -> dict[bool, tuple[int, int, int]]:
    parts = re.split(r"[\s,./年月日-]+", re.sub(r"(?<=\d)(st|nd|rd|th)\b", "", text).strip("日月 ."))
    digits = [part for part in parts if part.isascii() and part.isdigit()]
    numbers = [int(part) for part in digits]
    months = [
        n for part in parts for n, name in enumerate(_MONTHS, 1) if len(part) > 2 and name.startswith(part)
    ]
    if len(digits) + len(months) != len(parts) or len(months) > 1 or not digits:
        return {}
    year_first = len(digits[0]) == 4
    if len(parts) == 3 and year_first:
        only = (numbers[0], months[0] if months else numbers[1], numbers[-1])
    elif len(parts) == 3 and months:
        only = (numbers[1], months[0], numbers[0])
    elif len(parts) == 3 and len(digits[2]) in (2, 4):
        return {True: (numbers[2], numbers[1], numbers[0]), False: (numbers[2], numbers[0], numbers[1])}
    elif len(parts) == 2 and year_first and not looks_numeric(text):
        only = (numbers[0], months[0] if months else numbers[1], 1)
    elif len(parts) == 2 and len(digits[-1]) == 4 and not looks_numeric(text):
        only = (numbers[-1], months[0] if months else numbers[0], 1)
    else:
        return {}
    return dict.fromkeys((True, False), only)


def date_column(cells: Collection[Cell], day_first: bool | None) -> dict[Cell, dt.datetime] | None:
    """The date of each cell, if all are dates and the order of day and month is clear."""
    found = {cell: date_readings(cell) for cell in cells}
    orders = [order for order in (True, False) if day_first in (None, order)]
    readings = [{c: each[order] for c, each in found.items()} for order in orders
                if all(order in each for each in found.values())]  # fmt: skip
    return readings[0] if readings and readings[0] == readings[-1] else None
