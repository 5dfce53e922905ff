"""From dates to steps: the length of a step, the order of day and month, time zones and systems of weeks."""

import calendar
import datetime as dt
import math
import re
from collections.abc import Iterable
from contextlib import suppress
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from abm_models.reading.cells import BadCell, Cell, Numbers, looks_numeric
from abm_models.reading.dates import date_readings, is_iso_week, period_days, week_of
from abm_models.support.errors import InputError, one_of

_SECONDS = {"second": 1, "minute": 60, "hour": 3600, "day": 86400, "week": 604800, "fortnight": 1209600}
_CALENDAR_MONTHS = {"month": 1, "quarter": 3, "year": 12}
_SHORT_UNITS = {"s": "second", "min": "minute", "h": "hour", "d": "day", "w": "week", "y": "year"} | {
    "hourly": "hour",
    "daily": "day",
    "weekly": "week",
    "monthly": "month",
    "yearly": "year",
}
_DAY, _HOUR = 86400, dt.timedelta(hours=1)
OR_WITHIN = "correct it, change start or step, or set the option within to put it in its step"
NO_TOTALS = (
    "a total over several steps cannot be observed; make the model's step that long (option step), "
    "or give a row for each step"
)
WEEKS = ("iso", "epi")


class Clock(NamedTuple):
    """The options that turn a table's times into steps."""

    start: Any = None
    step: Any = None
    day_first: bool | None = None
    within: bool = False  # whether a time inside a step belongs to that step
    weeks: str | None = None  # one of WEEKS, or "either" if even `2024-W05` may be of the other system

    @classmethod
    def of(cls, start: Any, step: Any, day_first: bool | None, weeks: str | None) -> "Clock":
        """The user's options, checked."""
        if isinstance(start, Iterable) and not isinstance(start, str):
            raise InputError(f"start must be one number or date, not {start!r:.60}")
        if weeks is not None:
            weeks = {"mmwr": "epi", "cdc": "epi"}.get(str(weeks).lower(), str(weeks).lower())
            one_of("system of weeks", weeks, WEEKS)
        return cls(start, step, day_first, weeks=weeks)


def step_length(step: Any) -> tuple[int, float]:
    """A step as a number of calendar months or else of seconds; the other is 0."""
    if isinstance(step, dt.timedelta | np.timedelta64) and pd.Timedelta(step).total_seconds() > 0:
        return 0, pd.Timedelta(step).total_seconds()
    if isinstance(step, str) and (
        match := re.fullmatch(r"(\d{1,9}(?:\.\d{0,9})?)? ?([a-z]+)", step.strip().lower())
    ):
        size, unit = float(match[1] or 1), _SHORT_UNITS.get(match[2], match[2].removesuffix("s"))
        if unit in _SECONDS and size > 0:
            return 0, size * _SECONDS[unit]
        if unit in _CALENDAR_MONTHS and size > 0 and size.is_integer():
            return int(size) * _CALENDAR_MONTHS[unit], 0.0
    given = "" if step is None else f", not {step!r}"
    raise InputError(f"dates need the option step, a length such as '1 day', '6 hours' or '1 month'{given}")


def _ends_month(date: dt.datetime) -> bool:
    return date.day == calendar.monthrange(date.year, date.month)[1]


def spans_steps(cell: Cell, step: Any) -> bool:
    """Whether the cell names a period, such as a week, that is longer than a step."""
    months, seconds = step_length(step)
    return period_days(cell) * _DAY > seconds + months * 31 * _DAY


def _is_whole(steps: float) -> bool:
    return abs(steps - round(steps)) <= 1e-6


def _in_zone(date: dt.datetime, zone: dt.tzinfo | None) -> dt.datetime:
    """The moment at which the clocks of a zone show a time."""
    if pd.isna(moment := pd.Timestamp(date).tz_localize(zone, ambiguous="NaT", nonexistent="NaT")):
        raise BadCell("which the change of the clocks skips or repeats; write its offset from UTC, as +01:00")
    return moment.to_pydatetime(warn=False)


def _in_utc(date: dt.datetime) -> dt.datetime:
    return date.replace(tzinfo=None) - (date.utcoffset() or dt.timedelta())


class Calendar:
    """Counts the steps from the start to each date of one column."""

    def __init__(self, cells: Iterable[Cell], numbers: Numbers, clock: Clock) -> None:
        self.numbers, self.step, self.within, self.cells = numbers, clock.step, clock.within, set(cells)
        self.months, self.seconds = step_length(clock.step)
        self.weeks = clock.weeks if clock.weeks in WEEKS else "iso"
        found = date_readings(clock.start, weeks=str(self.weeks))
        starts = {date for order, date in found.items() if clock.day_first in (None, order)}
        if len(starts) != 1:
            raise InputError(f"start is {clock.start!r}, which is not one clear date; write it as 2024-01-31")
        self.start = starts.pop()
        self.day_first = self._order_shown() if clock.day_first is None else clock.day_first

    @classmethod
    def of(cls, cells: list[Cell], numbers: Numbers, clock: Clock) -> "Calendar":
        """Where weeks are only numbered, that of whichever system fits, unless both do and they differ."""
        weekly = [cell for cell in {clock.start, *cells} if week_of(cell)]
        if clock.weeks in WEEKS or not weekly or (clock.weeks is None and all(map(is_iso_week, weekly))):
            return cls(cells, numbers, clock)
        fitting, dated = [], [cell for cell in set(cells) if week_of(cell) or date_readings(cell)]
        for weeks in WEEKS:
            with suppress(BadCell, InputError):
                one = cls(cells, numbers, clock._replace(weeks=weeks))
                fitting.append((one, list(map(one.step_of, dated))))
        if len(fitting) == 2 and fitting[0][1] != fitting[1][1]:
            raise InputError(
                "the weeks may be ISO's, from Monday, or epidemiological (MMWR) weeks, from Sunday, and the "
                "steps differ; set the option weeks to 'iso' or 'epi'"
            )
        return fitting[0][0] if fitting else cls(cells, numbers, clock)

    def _order_shown(self) -> bool | None:
        """The order of day and month, if the column shows it: by a day past the 12th, or by dots."""
        dated = {cell: found for cell in self.cells if (found := date_readings(cell, self.start.year))}
        orders = {order for found in dated.values() if len(found) == 1 for order in found}
        if len(orders) == 1:
            return orders.pop()
        dotted = all(re.match(r"\d+\. ?\d+\.", str(cell)) for cell in dated)
        return True if dotted and not orders else None

    def date(self, cell: Cell) -> dt.datetime:
        """What a cell of the column means."""
        if cell is None:
            raise BadCell("but every row needs its date; fill it in")
        found = date_readings(cell, self.start.year, str(self.weeks))
        if not found and week_of(cell):
            raise BadCell(
                "but that year has no such week; correct it, or set the option weeks to 'iso' or 'epi'"
            )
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
            return self.numbers.epoch + dt.timedelta(seconds=round(number * 86400))
        if number.is_integer() and 1e7 <= number < 1e8 and (found := date_readings(str(int(number)))):
            return found[True]
        raise BadCell("which is not a date, though start is one; give start as a number, or leave it out")

    def date_of(self, steps: int) -> str:
        elapsed = dt.timedelta(seconds=steps * self.seconds)
        later = pd.DateOffset(months=steps * self.months, days=elapsed.days)
        return str(pd.Timestamp(self.start) + (later if not self.seconds % _DAY else elapsed)).removesuffix(
            " 00:00:00"
        )

    @cached_property
    def _dates(self) -> list[dt.datetime]:
        """Those of the column that can be read."""
        dates = []
        for cell in self.cells:
            with suppress(BadCell):
                dates.append(self.date(cell))
        return dates

    @cached_property
    def _zone(self) -> dt.tzinfo | None:
        """That of the start, or else of the earliest date that has one."""
        aware = [self.start] if self.start.tzinfo else [date for date in self._dates if date.tzinfo]
        return min(aware, key=_in_utc).tzinfo if aware else None

    def _pair(self, date: dt.datetime, way: str) -> tuple[dt.datetime, dt.datetime]:
        """The date and the start with no zone: in `elapsed` time, the start's `local` time, or as is."""
        start = self.start
        if way == "elapsed":
            first, second = (_in_utc(d if d.tzinfo else _in_zone(d, self._zone)) for d in (date, start))
            return first, second
        if date.tzinfo and start.tzinfo:
            summer_time = abs(_in_utc(date) - _in_utc(date.replace(tzinfo=start.tzinfo))) <= _HOUR
            date = date if way == "written" and summer_time else date.astimezone(start.tzinfo)
        return date.replace(tzinfo=None), start.replace(tzinfo=None)

    @cached_property
    def _way(self) -> str:
        """Hours are counted as they pass, and days by the clock, unless only another way fits them all."""
        if self._zone is None:
            return "written"
        ways = ["elapsed", "local", "written"] if self.seconds % _DAY else ["local", "written", "elapsed"]
        for way in () if self.within else ways:
            try:
                if all(_is_whole(self._steps(*self._pair(date, way))) for date in self._dates):
                    return way
            except (BadCell, OverflowError):  # the row is named when it is read
                break
        return ways[0]

    def _steps(self, date: dt.datetime, start: dt.datetime) -> float:
        if not self.months:
            seconds = (date - start).total_seconds()
            # A spreadsheet holds a time as a fraction of a day, which is seldom exact.
            return (round(seconds, 2) if self.seconds >= 60 else seconds) / self.seconds
        months = 12 * (date.year - start.year) + date.month - start.month
        if date.day == start.day or (_ends_month(date) and (_ends_month(start) or date.day < start.day)):
            return months / self.months
        return (months + (date.day - start.day) / 31) / self.months

    def step_of(self, cell: Cell) -> int:
        """The step that starts at a date, or that it falls within."""
        try:
            date, start = self._pair(self.date(cell), self._way)
        except (OverflowError, ValueError):
            raise BadCell("which is outside the calendar; correct it") from None
        if (steps := self._steps(date, start)) < -1e-9:
            serial = looks_numeric(cell) and 0 < (start - date).days <= 1462
            raise BadCell(
                f"which is before the start ({self.start:%Y-%m-%d})"
                + "; if it comes from a workbook that counts from 1904, write it as a date" * serial
            )
        if self.within:
            if spans_steps(cell, self.step):
                raise BadCell(f"which is longer than a step of {self.step}, and {NO_TOTALS}")
            return math.floor(steps + 1e-9)
        if not _is_whole(steps):
            raise BadCell(
                f"which is not a whole number of steps of {self.step} after {self.start:%Y-%m-%d %H:%M}; "
                + ("start on a week's first day, or see the option weeks" if week_of(cell) else OR_WITHIN)
            )
        return round(steps)
