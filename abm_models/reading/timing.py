"""Times that a table spreads over several columns: a year and a week, or a date and a time of day."""

import datetime as dt
import re
from collections import defaultdict
from collections.abc import Collection, Mapping
from dataclasses import replace
from functools import partial
from itertools import pairwise
from typing import Any

from abm_models.reading.calendars import Calendar, Clock, step_length
from abm_models.reading.cells import BadCell, Cell, Numbers, is_missing, looks_numeric, readings
from abm_models.reading.dates import date_readings
from abm_models.reading.table import Column, Table
from abm_models.reading.text import fold
from abm_models.reading.times import starts_on_a_date

_YEAR = re.compile(r"((iso|epi|mmwr)_?)?year")
_WEEK = re.compile(r"((iso|epi|mmwr|cdc|year)_?)?week")
_TIME_OF_DAY = re.compile(r"(?:0 days )?(\d\d?)[:h](\d\d)(?::(\d\d)(?:\.\d*)?)? ?([ap]m)?", re.IGNORECASE)


def _merged(table: Table, parts: list[Column], rows: list[int], cells: list[Cell]) -> Table:
    title = " with ".join(column.title for column in parts)
    result = replace(table, columns=[c for c in table.columns if c not in parts]).taking(rows)
    result.columns.insert(
        0, Column(title, "date" if result.find("time") else "time", 0, cells, origin="given")
    )
    table.notes.append(f"The times are those of the column{'s' * (len(parts) > 1)} {title}.")
    return result


def _part(numbers: Numbers, cell: Cell) -> str:
    if is_missing(cell):
        raise BadCell("but every row needs its date; fill it in")
    return f"{numbers.whole(cell):02}" if looks_numeric(cell) else str(cell)


def _from_parts(table: Table, clock: Clock, taken: Collection[str]) -> Table:
    """The table with a column of times, from its columns `year`, `week`, `month` and `day`."""
    free = [column for column in table.columns if column.key not in taken]
    year, week, month, day = (
        next((table.need(column.name) for column in free if re.fullmatch(pattern, column.key)), None)
        for pattern in (_YEAR, _WEEK, "month", "day")
    )
    digits = len(str(clock.start).removesuffix(".0"))
    if not starts_on_a_date(clock.start) and digits not in (6, 8):
        parts, joint = [year] * (digits == 4), ""
    elif month and (day or not week):
        parts, joint = [year, month, day][: 2 + bool(day)], "-"
    else:
        bare = week and min(readings(str(week.cells[0])).values(), default=99) <= 53  # and not 202405
        parts, joint = [year, week] if bare else [week], " week "
    found = [column for column in parts if column]
    if not found or len(found) < len(parts):
        return table
    rows = table.data_rows(table.columns[0])
    read = [table.read(column, partial(_part, table.numbers), rows) for column in found]
    return _merged(table, found, rows, [joint.join(each) for each in zip(*read, strict=True)])


def _time_of_day(numbers: Numbers, hours: bool, cell: Cell) -> dt.timedelta:
    """From `14:30`, from a spreadsheet's fraction of a day, or from a number of `hours`."""
    if match := _TIME_OF_DAY.fullmatch(str(cell)):
        hour = int(match[1]) % 12 + 12 * (match[4].lower() == "pm") if match[4] else int(match[1])
        if hour <= 24 and int(match[2]) < 60:
            return dt.timedelta(hours=hour, minutes=int(match[2]), seconds=int(match[3] or 0))
    elif looks_numeric(cell) and 0 <= (number := numbers.real(cell)) < (24 if hours else 1):
        return dt.timedelta(seconds=round(number * (3600 if hours else 86400)))
    raise BadCell(
        "which is not a time of day; write it as 14:30, or ignore the column with the option columns"
    )


def _with_time_of_day(table: Table, date: Column, hour: Column, clock: Clock) -> Table:
    """The table with the time of day added to each date, where the steps are such that it matters."""
    calendar, rows = Calendar(date.cells, table.numbers, clock), table.data_rows(date)
    if not step_length(clock.step)[1] % 86400 and calendar.start.time() == dt.time():
        return table
    days = table.read(date, calendar.date, rows)
    if any(day.time() != dt.time() for day in days):
        return table
    if hour.key == "time" and all(looks_numeric(hour.cells[row]) for row in rows):
        steps = table.read(hour, table.numbers.real, rows), table.read(date, calendar.step_of, rows)
        if len({own - step for own, step in zip(*steps, strict=True)}) == 1 and len(set(steps[0])) > 1:
            return table  # they number the same steps
    hours = table.read(hour, partial(_time_of_day, table.numbers, hour.key == "hour"), rows)
    return _merged(table, [date, hour], rows, [day + time for day, time in zip(days, hours, strict=True)])


def gathered_times(table: Table, clock: Clock, coordinates: Collection[str] = ()) -> Table:
    """The table with its times in one column, if the option `start` shows that they are in several."""
    taken = set(map(fold, coordinates))
    if (
        clock.start is None
        or not table.row_numbers
        or any(c.origin == "given" for c in table.columns if c.key == "time")
    ):
        return table
    time = table.find("time")
    if not table.find("date") and (not time or _TIME_OF_DAY.fullmatch(str(time.cells[0]))):
        table = _from_parts(table, clock, taken)
    date = table.find("date", "time")
    hour = table.find(
        *(n for n in ("time", "hour", "clock", "time_of_day") if date and n not in {*taken, date.key})
    )
    if date and hour and starts_on_a_date(clock.start) and clock.step is not None:
        return _with_time_of_day(table, date, hour, clock)
    return table


def says_the_same(column: Column, steps: Mapping[int, int]) -> bool:
    """Whether a second column of times is a time of day, or runs in the order of the rows' `steps`."""
    cells = {row: column.cells[row] for row in steps if not is_missing(column.cells[row])}
    if all(_TIME_OF_DAY.fullmatch(str(cell)) for cell in set(cells.values())):
        return True
    dates = {cell: date_readings(cell) for cell in set(cells.values())}
    for order in (True, False) if (dated := all(dates.values())) else (None,):
        by_step: dict[int, set[Any]] = defaultdict(set)
        for row, cell in cells.items():
            if order is None:
                by_step[steps[row]].add(min(readings(str(cell)).values(), default=None))
            else:
                by_step[steps[row]].add((date := dates[cell].get(order)) and date.replace(tzinfo=None))
        found = [by_step[step] for step in sorted(by_step)]
        if all(None not in each and (dated or len(each) == 1) for each in found) and all(
            max(earlier) <= min(later) for earlier, later in pairwise(found)
        ):
            return True
    return False


def warn_of_other_times(table: Table, used: Column, other: Column, steps: Mapping[int, int]) -> None:
    """Warn that a `date` beside the `time`, or the reverse, is left out, unless it says nothing more."""
    if not says_the_same(other, steps):
        table.warn(
            f"left out {other.title!r}, which does not run with the times in {used.title!r}; ignore it with "
            "the option columns, or if it holds the times, ignore the other"
        )
