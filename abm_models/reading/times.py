"""From the times in a table (step numbers, years, dates) to the model's steps."""

import calendar
import datetime as dt
import math
import re
import unicodedata
from collections.abc import Callable, Collection
from functools import partial
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from abm_models.reading.cells import BadCell, Cell, Numbers, looks_numeric
from abm_models.reading.table import Column, Table, show
from abm_models.support.errors import InputError

_MONTHS = (
    *("january", "february", "march", "april", "may", "june"),
    *("july", "august", "september", "october", "november", "december"),
)
_SECONDS = {"second": 1, "minute": 60, "hour": 3600, "day": 86400, "week": 604800, "fortnight": 1209600}
_CALENDAR_MONTHS = {"month": 1, "quarter": 3, "year": 12}
_SHORT_UNITS = {"s": "second", "min": "minute", "h": "hour", "d": "day", "w": "week", "y": "year"} | {
    "hourly": "hour",
    "daily": "day",
    "weekly": "week",
    "monthly": "month",
    "yearly": "year",
}
_CLOCK = re.compile(r"[ t,]+(\d{1,2}):(\d\d)(?::(\d\d)(?:\.0*)?)? ?([ap]m)?$")
_WEEKDAY = re.compile(r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? ")
_NEEDS_START = "a date; give the options start (the date of time 0) and step (such as '1 day')"
_OR_WITHIN = "correct it, change start or step, or set the option within to put it in its step"
_SERIAL_ORIGIN = dt.datetime(1899, 12, 30)  # spreadsheets count days from here


class Clock(NamedTuple):
    """The options that turn a table's times into steps."""

    start: Any = None
    step: Any = None
    day_first: bool | None = None
    within: bool = False  # whether a time inside a step belongs to that step


def date_readings(cell: Any, century_near: int = 2000) -> dict[bool, dt.datetime]:
    """What a cell means when the day comes first (True) and when the month does; empty if it is no date."""
    if isinstance(cell, np.datetime64 | dt.date):
        return dict.fromkeys((True, False), pd.Timestamp(cell).to_pydatetime(warn=False))
    if not isinstance(cell, str):
        return {}
    text = unicodedata.normalize("NFKC", cell).strip()
    try:
        return dict.fromkeys((True, False), dt.datetime.fromisoformat(text))
    except ValueError:
        text = _WEEKDAY.sub("", text.lower())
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


def time_columns(table: Table, start: Any) -> list[Column]:
    """The columns `time` and `date`, if present, with the one that suits `start` first."""
    names = ("date", "time") if _starts_on_a_date(start) else ("time", "date")
    found = [column for name in names if (column := table.find(name))]
    return sorted(found, key=lambda column: (column.origin != "given", column.origin == "joined"))


def date_column(cells: Collection[Cell], day_first: bool | None) -> dict[Cell, dt.datetime] | None:
    """The date of each cell, if all are dates and the order of day and month is clear."""
    found = {cell: date_readings(cell) for cell in cells}
    orders = [order for order in (True, False) if day_first in (None, order)]
    readings = [{c: each[order] for c, each in found.items()} for order in orders
                if all(order in each for each in found.values())]  # fmt: skip
    return readings[0] if readings and readings[0] == readings[-1] else None


def read_times(table: Table, column: Column, rows: list[int], clock: Clock) -> list[int]:
    """The step number of each row, counted from `start`."""
    if column.key == "date" and clock.start is None and rows:  # even numbers there are seldom steps
        raise table.error(f"{column.title} is {show(column.cells[rows[0]])}, {_NEEDS_START}", rows[0])
    return table.read(column, time_reader(column.cells, table.numbers, *clock), rows)


def time_reader(
    cells: list[Cell], numbers: Numbers, start: Any, step: Any, day_first: bool | None, within: bool = False
) -> Callable[[Cell], int]:
    """The function from a time among `cells` to the step that starts then, or that it falls `within`."""
    if _starts_on_a_date(start):
        return partial(_Calendar(cells, numbers, start, step, day_first).step_of, within=within)
    return _numbered(numbers, start, step, within)


def write_times(
    steps: list[int], start: Any = None, step: Any = None, day_first: bool | None = None
) -> list[Any]:
    """The times that `read_times` takes for these steps."""
    if _starts_on_a_date(start):
        return list(map(_Calendar([], Numbers([], ",", None), start, step, day_first).date_of, steps))
    first, length = _first_and_length(start, step)
    return [f"{first + number * length:.15g}" for number in steps]


def _starts_on_a_date(start: Any) -> bool:
    """Whether the option `start` is meant as a date rather than as a number."""
    return start is not None and not isinstance(start, Real) and not _is_short_number(start)


def _is_short_number(value: Any) -> bool:
    return isinstance(value, str) and looks_numeric(value) and not re.fullmatch(r"\d{8}", value)


def _first_and_length(start: Any, step: Any) -> tuple[float, float]:
    """The options `start` and `step`, for times that are numbers."""
    first = 0.0 if start is None else _option_number("start", start)
    numeric_step = step is None or isinstance(step, Real) or _is_short_number(step)
    if not numeric_step:
        raise InputError(f"step is {step!r}, so the option start must give the date of time 0, as 2024-01-31")
    length = 1.0 if step is None else _option_number("step", step)
    if length <= 0:
        raise InputError(f"step must be above 0, not {step!r}")
    return first, length


def _numbered(numbers: Numbers, start: Any, step: Any, within: bool) -> Callable[[Cell], int]:
    """The function from a time that is a number to its step."""
    first, length = _first_and_length(start, step)

    def step_of(cell: Cell) -> int:
        if isinstance(cell, bool):
            raise BadCell("which is not a number")
        if not looks_numeric(cell) and date_readings(cell):
            raise BadCell(_NEEDS_START)
        if start is None and step is None:
            steps = float(numbers.whole(cell))
        else:
            steps = (numbers.real(cell) - first) / length
        if within:
            steps = math.floor(steps + 1e-9)
        if abs(steps - round(steps)) > 0.01:  # times such as 1950.083 are rounded
            raise BadCell(f"which is not a whole number of steps of {length:g} after {first:g}; {_OR_WITHIN}")
        if round(steps) < 0:
            raise BadCell(f"which is before the start ({first:g}); correct it, or set the option start")
        return round(steps)

    return step_of


def _option_number(name: str, value: Any) -> float:
    try:
        return Numbers([], ",", None).real(value if isinstance(value, str) else float(value))
    except BadCell as reason:
        raise InputError(f"{name} is {value!r}, {reason}") from None


def _step_length(step: Any) -> tuple[int, float]:
    """A step as a number of calendar months or else of seconds; the other is 0."""
    if isinstance(step, dt.timedelta | np.timedelta64) and pd.Timedelta(step).total_seconds() > 0:
        return 0, pd.Timedelta(step).total_seconds()
    if isinstance(step, str) and (match := re.fullmatch(r"(\d+\.?\d*)? ?([a-z]+)", step.strip().lower())):
        size, unit = float(match[1] or 1), _SHORT_UNITS.get(match[2], match[2].removesuffix("s"))
        if unit in _SECONDS and size > 0:
            return 0, size * _SECONDS[unit]
        if unit in _CALENDAR_MONTHS and size > 0 and size.is_integer():
            return int(size) * _CALENDAR_MONTHS[unit], 0.0
    given = "" if step is None else f", not {step!r}"
    raise InputError(f"dates need the option step, a length such as '1 day', '6 hours' or '1 month'{given}")


def _ends_month(date: dt.datetime) -> bool:
    return date.day == calendar.monthrange(date.year, date.month)[1]


class _Calendar:
    """Counts the steps from the start to each date of one column."""

    def __init__(self, cells: list[Cell], numbers: Numbers, start: Any, step: Any, day_first: bool | None):
        self.numbers, self.step = numbers, step
        self.months, self.seconds = _step_length(step)
        starts = {date for order, date in date_readings(start).items() if day_first in (None, order)}
        if len(starts) != 1:
            raise InputError(f"start is {start!r}, which is not one clear date; write it as 2024-01-31")
        self.start = starts.pop()
        self.day_first = self._order_shown(cells) if day_first is None else day_first

    def _order_shown(self, cells: list[Cell]) -> bool | None:
        """The order of day and month, if the column shows it: by a day past the 12th, or by dots."""
        dated = {cell: found for cell in set(cells) if (found := date_readings(cell, self.start.year))}
        orders = {order for found in dated.values() if len(found) == 1 for order in found}
        if len(orders) == 1:
            return orders.pop()
        dotted = all(re.match(r"\d+\. ?\d+\.", str(cell)) for cell in dated)
        return True if dotted and not orders else None

    def _date(self, cell: Cell) -> dt.datetime:
        if cell is None:
            raise BadCell("but every row needs its date; fill it in")
        found = date_readings(cell, self.start.year)
        if not found and looks_numeric(cell):
            return self._date_of_number(self.numbers.real(cell))
        dates = {date for order, date in found.items() if self.day_first in (None, order)}
        if len(dates) > 1:
            raise BadCell(
                f"which may be {min(dates):%Y-%m-%d} or {max(dates):%Y-%m-%d}; "
                "say whether the day comes first with the option day_first"
            )
        if not dates:
            order = f" with the {'day' if self.day_first else 'month'} first" if found else ""
            raise BadCell(f"which is not a date{order}; write it as 2024-01-31")
        return dates.pop()

    def _date_of_number(self, number: float) -> dt.datetime:
        if 10_000 <= number < 100_000:
            return _SERIAL_ORIGIN + dt.timedelta(seconds=round(number * 86400))
        if number.is_integer() and 1e7 <= number < 1e8 and (found := date_readings(str(int(number)))):
            return found[True]
        raise BadCell("which is not a date, though start is one; give start as a number, or leave it out")

    def date_of(self, steps: int) -> str:
        later = pd.DateOffset(months=steps * self.months, seconds=steps * self.seconds)
        return str(self.start + later).removesuffix(" 00:00:00")

    def step_of(self, cell: Cell, within: bool) -> int:
        date, start = self._date(cell), self.start
        if date.tzinfo is None or start.tzinfo is None:  # then the clock on the wall counts
            date, start = date.replace(tzinfo=None), start.replace(tzinfo=None)
        if date < start:
            raise BadCell(f"which is before the start ({start:%Y-%m-%d})")
        if self.months:
            steps = (12 * (date.year - start.year) + date.month - start.month) / self.months
            same_day = date.day == start.day or (
                _ends_month(date) and (_ends_month(start) or date.day < start.day)
            )
        else:
            steps, same_day = (date - start).total_seconds() / self.seconds, True
        if within:
            early = bool(self.months) and not same_day and date.day < start.day
            return math.floor(steps + (-1e-9 if early else 1e-9))
        if not same_day or abs(steps - round(steps)) > 1e-6:
            raise BadCell(
                f"which is not a whole number of steps of {self.step} after {start:%Y-%m-%d %H:%M}; "
                f"{_OR_WITHIN}"
            )
        return round(steps)
