"""Dates packed into numbers, such as 20240131 or 202053. Their differences are not lengths of time."""

import datetime as dt
import re
from collections.abc import Callable
from numbers import Real
from typing import Any

from abm_models.reading.calendars import Clock, step_length
from abm_models.reading.cells import Cell, looks_numeric
from abm_models.reading.dates import date_readings, week_of
from abm_models.support.errors import InputError

# Other packings, by their length: the format, and how many digits stay the same while differences are right.
_OTHERS = {6: ("%y%m%d", 4), 7: ("%Y%j", 4), 10: ("%Y%m%d%H", 8), 12: ("%Y%m%d%H%M", 10)}


def _digits(cell: Any) -> str:
    text = str(cell).strip().removesuffix(".0") if isinstance(cell, str | Real) else ""
    return text if re.fullmatch(r"[1-9][0-9]{5,11}", text) else ""


def _all_fit(texts: set[str], form: str, length: int) -> bool:
    try:
        return all(
            len(text) == length and 1900 <= dt.datetime.strptime(text, form).year < 2200 for text in texts
        )
    except ValueError:
        return False


def _is_other_packing(texts: set[str]) -> bool:
    """Whether the numbers are dates in a form that is not read, and span the end of a day, month or year."""
    length = len(min(texts))
    form, same = _OTHERS.get(length, ("", 0))
    return len({text[:same] for text in texts}) > 1 and _all_fit(texts, form, length)


def _unit(texts: set[str], clock: Clock, numbered_step: bool) -> str | None:
    """Whether numbers such as 202011 are a year and a "month" or a "week", if anything shows it."""
    if not numbered_step and step_length(clock.step)[0]:
        return "month"
    if (
        clock.weeks
        or week_of(clock.start)
        or (not numbered_step and step_length(clock.step)[1] % 604800 == 0)
    ):
        return "week"
    return "week" if max(text[4:] for text in texts) > "12" and not _is_other_packing(texts) else None


def unpacked(cells: list[Cell], clock: Clock) -> tuple[Callable[[Cell], Cell], Clock]:
    """A function that writes out each packed date of a column, and the options to read the result with."""
    start, step = _digits(clock.start), clock.step
    numbered_step = step is None or isinstance(step, Real) or looks_numeric(step)
    texts = {_digits(cell) for cell in set(cells) if looks_numeric(cell)} | ({start} if start else set())
    if step is None and week_of(clock.start):
        clock, numbered_step = clock._replace(step="1 week"), False
    if not texts or "" in texts:
        return _as_it_is, clock
    days = _all_fit(texts, "%Y%m%d", 8)
    periods = all(re.fullmatch(r"(19|20|21)\d\d(0[1-9]|[1-4]\d|5[0-3])", text) for text in texts)
    if (days or periods) and clock.start is None:
        raise InputError(f"the times, such as {min(texts)}, look like dates; give the options start and step")
    if days and start:
        length = (
            f"{step or 1} days" if numbered_step and not (step is None and clock.start == start) else step
        )
        return _as_it_is, clock._replace(start=start, step=length)
    dated = [cell for cell in set(cells) if periods and not looks_numeric(cell) and date_readings(cell)]
    # Within one year, the differences of such numbers are right in any unit.
    if periods and (dated or not (start and numbered_step and len({text[:4] for text in texts}) == 1)):
        if (unit := "week" if any(map(week_of, dated)) else _unit(texts, clock, numbered_step)) is None:
            raise InputError(
                f"the times, such as {max(texts)}, may be months, weeks or days; give the option step as "
                "'1 month' or '1 week', or write them as 2024-01-31"
            )

        def written(cell: Cell) -> Cell:
            text = _digits(cell)
            return f"{text[:4]}{'-' if unit == 'month' else ' week '}{text[4:]}" if len(text) == 6 else cell

        length = f"{step or 1} {unit}s" if numbered_step else clock.step
        return written, clock._replace(start=written(clock.start), step=length)
    if _is_other_packing(texts):
        raise InputError(
            f"the times, such as {max(texts)}, look like dates with no separators; write them as 2024-01-31 "
            "12:00, or if they are plain numbers subtract the start from them"
        )
    return _as_it_is, clock


def _as_it_is(cell: Cell) -> Cell:
    return cell
