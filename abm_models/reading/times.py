"""From the times in a table (step numbers, years, dates) to the model's steps."""

import math
import re
from collections.abc import Callable
from numbers import Real
from typing import Any

from abm_models.reading.calendars import NO_TOTALS, OR_WITHIN, Calendar, spans_steps
from abm_models.reading.calendars import Clock as Clock
from abm_models.reading.cells import BadCell, Cell, Numbers, looks_numeric
from abm_models.reading.dates import date_readings as date_readings
from abm_models.reading.packed import unpacked
from abm_models.reading.table import Column, Table, show
from abm_models.support.errors import InputError

_NEEDS_START = "a date; give the options start (the date of time 0) and step (such as '1 day')"


def time_columns(table: Table, start: Any) -> list[Column]:
    """The columns `time` and `date`, if present, with the one that suits `start` first."""
    names = ("date", "time") if starts_on_a_date(start) else ("time", "date")
    found = [column for name in names if (column := table.find(name))]
    return sorted(found, key=lambda column: (column.origin != "given", column.origin == "joined"))


def read_times(table: Table, column: Column, rows: list[int], clock: Clock) -> list[int]:
    """The step number of each row, counted from `start`."""
    if column.key == "date" and clock.start is None and rows:  # even numbers there are seldom steps
        raise table.error(f"{column.title} is {show(column.cells[rows[0]])}, {_NEEDS_START}", rows[0])
    if clock.weeks is None and (named := re.search(r"mmwr|cdc|iso|epi", column.title.lower())):
        # Some countries call ISO's weeks epidemiological.
        clock = clock._replace(weeks={"iso": "iso", "epi": "either"}.get(named[0], "epi"))
    try:
        step_of = time_reader(column.cells, table.numbers, *clock)
    except InputError as error:
        raise table.error(str(error)) from None
    return table.read(column, step_of, rows)


def time_reader(cells: list[Cell], numbers: Numbers, *options: Any, **named: Any) -> Callable[[Cell], int]:
    """The function from a time among `cells` to its step, under the options of a `Clock`."""
    written, clock = unpacked(cells, Clock(*options, **named))
    if not starts_on_a_date(clock.start):
        return _numbered(numbers, clock.start, clock.step, clock.within)
    calendar = Calendar.of(list(map(written, set(cells))), numbers, clock)
    return lambda cell: calendar.step_of(written(cell))


def refuse_periods(table: Table, column: Column, rows: list[int], clock: Clock) -> None:
    """Refuse a count of actions whose time is a period, such as a week, of more than one step."""
    written, clock = unpacked(column.cells, clock)

    def check(cell: Cell) -> None:
        if spans_steps(written(cell), clock.step):
            raise BadCell(f"which is longer than a step of {clock.step}, and {NO_TOTALS}")

    if starts_on_a_date(clock.start):
        table.read(column, check, rows)


def write_times(
    steps: list[int], start: Any = None, step: Any = None, day_first: bool | None = None, weeks: Any = None
) -> list[Any]:
    """The times that `read_times` takes for these steps."""
    clock = unpacked([], Clock(start, step, day_first, weeks=weeks))[1]
    if starts_on_a_date(clock.start):
        return list(map(Calendar.of([], Numbers([], ",", None), clock).date_of, steps))
    first, length = _first_and_length(start, step)
    return [f"{first + number * length:.15g}" for number in steps]


def starts_on_a_date(start: Any) -> bool:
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
        if isinstance(cell, str) and re.fullmatch(r"\d+ ?(\.\.|[-–]) ?\d+", cell):
            raise BadCell(f"a range of times, and {NO_TOTALS}")
        if start is None and step is None:
            steps = float(numbers.whole(cell))
        else:
            steps = (numbers.real(cell) - first) / length
        if not abs(steps) < 2**53:
            raise BadCell("which is too far from the start; correct it, or change start or step")
        # A time such as 1950.083 is the start of a month, rounded, and does not lie in the month before.
        decimals = len(str(numbers.real(cell)).partition(".")[2].rstrip("0"))
        if within and not (decimals and abs(steps - round(steps)) < min(0.01, 0.5 * 0.1**decimals / length)):
            steps = math.floor(steps + 1e-9)
        if abs(steps - round(steps)) > 0.01:  # times such as 1950.083 are rounded
            raise BadCell(f"which is not a whole number of steps of {length:g} after {first:g}; {OR_WITHIN}")
        if round(steps) < 0:
            raise BadCell(f"which is before the start ({first:.15g}); correct it, or set the option start")
        return round(steps)

    return step_of


def _option_number(name: str, value: Any) -> float:
    try:
        return Numbers([], ",", None).real(value if isinstance(value, str) else float(value))
    except BadCell as reason:
        raise InputError(f"{name} is {value!r}, {reason}") from None
