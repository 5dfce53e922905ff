"""Tables with a row for each case and times in their cells. What they leave unsaid is observed as well.

A line list gives the times of events, and every other step had none. A column of first positives gives one
survey for each agent, which was negative at all the earlier ones.
"""

import itertools
import math
import re
import warnings
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

from abm_models.reading.cells import BadCell, Cell, is_missing
from abm_models.reading.entries import Context, Entry
from abm_models.reading.layout import Heading, axis_columns, is_incidental
from abm_models.reading.reports import spelling
from abm_models.reading.sheets import as_cell
from abm_models.reading.times import time_reader
from abm_models.support.errors import InputError, listing
from abm_models.support.limits import check_limit

_NEVER = frozenset({"never", "none", "na", "n/a", "#n/a", "nan", "<na>", "nat", "null", "-", "."})
BYTES_PER_ENTRY = 1500
Place = tuple[int, ...]


class _Cases:
    """The rows of such a table, the place of each among the coordinates, and the columns of times."""

    def __init__(self, context: Context, option: str, meanings: Mapping[str, str]) -> None:
        table, self.context = context.table, context
        axes = {name: labels for name, labels in context.axes.items() if name != "action"}
        timed = [table.need(title, otherwise=f"or mend the option {option}") for title in meanings]
        self.columns = {n: column for n, column in axis_columns(table, axes).items() if column not in timed}
        free = {name: labels for name, labels in context.axes.items() if name not in self.columns}
        self.headings = [
            Heading.of(table, replace(column, name=str(meaning)), free)
            for column, meaning in zip(timed, meanings.values(), strict=True)
        ]
        self.rows = table.data_rows(table.columns[0])
        positions = [
            table.read(column, partial(axes[name].one, numbers=table.numbers), self.rows)
            for name, column in self.columns.items()
        ]
        self.places = [tuple(each[at] for each in positions) for at in range(len(self.rows))]
        used = [*timed, *self.columns.values()]
        if unknown := [
            repr(c.title) for c in table.columns if c not in used and not (c.origin or is_incidental(c))
        ]:
            table.warn(f"left out {', '.join(unknown)}, which the model does not have")

    def step_of(self, heading: Heading, within: bool) -> Callable[[Cell], int]:
        """The function from a time, written as that column writes them, to a step."""
        return time_reader(
            heading.column.cells, self.context.table.numbers, *self.context.clock._replace(within=within)
        )

    def read(self, heading: Heading, convert: Callable[[Cell], int | None]) -> list[int | None]:
        """A column's value in each row. Rows often end before their empty cells."""
        return self.context.table.read(heading.column, convert, self.rows, optional=True)

    def selection(self, heading: Heading, place: Place) -> dict[str, Any]:
        return {name: (at,) for name, at in zip(self.columns, place, strict=True)} | heading.kind

    def noise(self, heading: Heading) -> dict[str, Any]:
        return {**self.context.noise, **self.context.own_noise(heading)}


def option_step(option: str, value: Any, step_of: Callable[[Cell], int]) -> int:
    """The step of a time that an option gives."""
    try:
        return step_of(as_cell(value))
    except BadCell as reason:
        raise InputError(f"the option {option} has {value!r}, {reason}") from None


def _event_step(step_of: Callable[[Cell], int], last: float, skip_undated: bool, cell: Cell) -> int | None:
    if is_missing(cell):
        if skip_undated:
            return None
        raise BadCell(
            "so this case cannot be placed; fill it in, or set the option skip_undated if such an event "
            "never happened, or is one that the detection allows to be missed"
        )
    if (step := step_of(cell)) > last:
        raise BadCell("which is after the end; correct it, or change the option end")
    return step


def _last_step(cases: _Cases, times: list[list[int | None]], steps: int | None) -> int:
    """Where a line list ends, if the option `end` does not say."""
    last = max((time for column in times for time in column if time is not None), default=None)
    if last is None:
        raise cases.context.table.error("there are no cases; give the option end, the last time it covers")
    if steps is not None and steps > last + 1:
        raise cases.context.table.error(
            f"the last case is in step {last} of {steps}, and the later steps may have had none or be "
            "unobserved; give the option end, the last time that the list covers"
        )
    return last


def _tallied(cases: _Cases, heading: Heading, times: list[int | None], last: int) -> Iterator[Entry]:
    table, noise, rows = cases.context.table, cases.noise(heading), defaultdict(list)
    for row, time, place in zip(cases.rows, times, cases.places, strict=True):
        rows[time, place].append(table.row_numbers[row])
    everywhere = [range(len(cases.context.axes[name].labels)) for name in cases.columns]
    size = BYTES_PER_ENTRY * (last + 1) * math.prod(map(len, everywhere))
    check_limit("memory_bytes", size, f"a line list up to step {last}", "check the options start and step")
    for time, place in itertools.product(range(last + 1), itertools.product(*everywhere)):
        found = rows.get((time, place), [])
        where = f"row {found[0]}" if found else f"no case in step {time}"
        where += f" and {len(found) - 1} more" * (len(found) > 1)
        yield Entry(
            time, cases.selection(heading, place), {"count": len(found)}, noise, f"{table.name}, {where}"
        )


def line_list_entries(
    context: Context, events: Mapping[str, str], end: Any, skip_undated: bool, steps: int | None
) -> list[Entry]:
    """The number of each event in each step and place, zeros included."""
    cases, times, last = _Cases(context, "events", events), [], math.inf
    table = context.table
    if table.empty_rows and max(table.row_lengths, default=0) == 1 and not skip_undated:
        raise InputError(
            f"{table.name}, row {table.empty_rows[0]}: the row is empty, and may be a case; give its date, "
            "delete it, or set the option skip_undated"
        )
    for heading in cases.headings:
        if not heading.kind.get("action"):
            raise InputError(
                f"the option events maps {heading.column.title!r} to {heading.column.name!r}, which names no "
                f"action; choose from {listing(context.axes['action'].labels, 12)}"
            )
        step_of = cases.step_of(heading, within=True)
        last = math.inf if end is None else option_step("end", end, step_of)
        times.append(cases.read(heading, partial(_event_step, step_of, last, skip_undated)))
    if len({frozenset(heading.kind.items()) for heading in cases.headings}) < len(times):
        raise InputError("the option events maps two columns to the same event; keep one")
    last = _last_step(cases, times, steps) if end is None else int(last)
    tallies = (_tallied(cases, *column, last) for column in zip(cases.headings, times, strict=True))
    return list(itertools.chain.from_iterable(tallies))


def _survey_steps(surveys: Any, step_of: Callable[[Cell], int]) -> list[int]:
    """The option `surveys`: a list, or text such as `2..7` or `2,4,8`."""
    if isinstance(surveys, str):
        ends = re.fullmatch(r"(\d+) ?\.\. ?(\d+)", surveys.strip())
        surveys = range(int(ends[1]), int(ends[2]) + 1) if ends else surveys.split(",")
    if not isinstance(surveys, Iterable) or not (listed := list(surveys)):
        raise InputError(
            "first_seen needs the option surveys: the times of them all, such as range(2, 8) or '2..7', "
            "since one that found nothing new is not in the table"
        )
    return sorted({option_step("surveys", survey, step_of) for survey in listed})


def _first_step(step_of: Callable[[Cell], int], surveys: list[int], cell: Cell) -> int | None:
    if cell is None or spelling(cell) in _NEVER:
        return None
    if is_missing(cell):
        raise BadCell("which may not mean never; leave the cell empty if it does, or else remove the row")
    if (step := step_of(cell)) not in surveys:
        raise BadCell("which is not in the option surveys; add it there, or leave the cell empty for never")
    return step


def first_seen_entries(context: Context, first_seen: Mapping[str, str], surveys: Any) -> list[Entry]:
    """Each agent's negative results, and its first positive one. Nothing is known of later surveys."""
    cases, table, entries = _Cases(context, "first_seen", first_seen), context.table, []
    first_row: dict[Place, int] = {}
    for row, place in zip(cases.rows, cases.places, strict=True):
        if (earlier := first_row.setdefault(place, row)) != row:
            raise table.error(
                f"no coordinate sets this row apart from row {table.row_numbers[earlier]}; keep one row for "
                "each agent, and map the column that names it with the option columns",
                row,
            )
    for heading in cases.headings:
        if not heading.kind or "action" in heading.kind:
            raise InputError(
                f"the option first_seen maps {heading.column.title!r} to {heading.column.name!r}; "
                "name the status that was seen, as in 'status=infected'"
            )
        step_of, noise = cases.step_of(heading, within=False), cases.noise(heading)
        times = _survey_steps(surveys, step_of)
        firsts = cases.read(heading, partial(_first_step, step_of, times))
        if firsts and all(first is None for first in firsts):
            warnings.warn(
                f"{table.name}: {heading.column.title} is empty, so no agent was ever positive", stacklevel=3
            )
        for time, (row, place, first) in itertools.product(
            times, zip(cases.rows, cases.places, firsts, strict=True)
        ):
            if first is None or time <= first:
                report, selection = {"count": int(time == first)}, cases.selection(heading, place)
                entries.append(Entry(time, selection, report, noise, table.place(row), single=True))
    return entries
