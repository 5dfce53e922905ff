"""Counts of actions, where a step has no row. It may have had none, be unobserved, or be part of a total."""

import itertools
import math
from collections import defaultdict
from contextlib import suppress
from typing import Any

import numpy as np

from abm_models.reading.calendars import NO_TOTALS
from abm_models.reading.cases import BYTES_PER_ENTRY, option_step
from abm_models.reading.entries import Context, Entry
from abm_models.reading.layout import Layout
from abm_models.reading.times import read_times, refuse_periods, starts_on_a_date, time_reader
from abm_models.support.errors import InputError
from abm_models.support.limits import check_limit

UNLISTED = ("zero", "unobserved")
Counted = tuple[int, int, Entry]  # the row, the position among the columns of counts, and the entry


def _key(entry: Entry) -> tuple[Any, ...]:
    return tuple(sorted((name, at) for name, at in entry.selection.items() if at is not None))


def _blank_steps(context: Context, layout: Layout, counted: list[Counted], column: int) -> list[int]:
    """The step of each row that is there, but empty in one column of counts."""
    filled, table = {row for row, at, _ in counted if at == column}, context.table
    rows = [r for r in table.data_rows(layout.time) if r not in filled and layout.time.cells[r] is not None]
    with suppress(InputError):
        return read_times(table, layout.time, rows, context.clock)
    return []


def _warn_of_gaps(context: Context, title: str, own: list[Counted], blank: list[int]) -> None:
    table, entries = context.table, [entry for _, _, entry in own]
    times = np.unique([entry.time for entry in entries])
    gaps, settled = (
        np.diff(np.union1d(times, blank)),
        "if they are not observed, set the option unlisted to 'unobserved'",
    )
    if len(times) < 3 - starts_on_a_date(context.clock.start):
        return
    no_zero = all(entry.report.get("count") != 0 for entry in entries)
    cells = len({(entry.time, _key(entry)) for entry in entries}) + len(blank)
    if gaps.min() > 1 and (not no_zero or gaps.max() < 1.2 * gaps.min() or not (gaps % gaps.min()).any()):
        table.warn(
            f"{title} is counted only every {gaps.min():.0f} steps, and each count is taken for that of one "
            f"step, since {NO_TOTALS}. As for the steps between, {settled}"
        )
    elif no_zero and cells < (times[-1] - times[0] + 1) * len(set(map(_key, entries))):
        table.warn(
            f"{title} is never 0, and some steps or places have no row; if they had none, set the option "
            f"unlisted to 'zero', and {settled}"
        )
    counts = [entry.report.get("count", 0) for entry in sorted(entries, key=lambda entry: entry.time)]
    if "cum" in title.lower() and counts == sorted(counts):
        table.warn(f"{title} looks cumulative, but is read as new in each step; take its differences first")


def _zeros(context: Context, layout: Layout, own: list[Counted], blank: list[int], last: int) -> list[Entry]:
    """A zero for each step and place that has no row."""
    table, first, names = context.table, own[0][2], [name for name in layout.axes if name != "action"]
    if any(entry.noise != first.noise or entry.covariates is not None for _, _, entry in own):
        raise table.error("the zeros would need a noise or covariates of their own; give them rows")
    alike = [name for name in names if len({entry.selection[name] for *_, entry in own}) == 1]
    wholes = [name for name in alike if len(first.selection[name] or ()) != 1]  # one sum, such as *
    names = [name for name in names if name not in wholes]
    if any(len(entry.selection[name] or ()) != 1 for *_, entry in own for name in names) or (names and blank):
        raise table.error(
            "with ranges, sums or empty counts, the places that had none are unclear; give them rows"
        )
    everywhere = [range(len(context.axes[name].labels)) for name in names]
    size = BYTES_PER_ENTRY * (last + 1) * math.prod(map(len, everywhere))
    check_limit("memory_bytes", size, f"a tally up to step {last}", "check the options start and step")
    listed, found = {(entry.time, _key(entry)) for *_, entry in own}, []
    for time, *place in itertools.product(sorted(set(range(last + 1)) - set(blank)), *everywhere):
        selection = first.selection | {name: (at,) for name, at in zip(names, place, strict=True)}
        entry = Entry(time, selection, {"count": 0}, first.noise, f"{table.name}, no row for step {time}")
        if (time, _key(entry)) not in listed:
            found.append(entry)
    return found


def _last_step(context: Context, layout: Layout, latest: int, end: Any, steps: int | None) -> int:
    table = context.table
    if end is None:
        if steps is not None and steps > latest + 1:
            raise table.error(
                f"the last row is for step {latest} of {steps}, and the later steps may have had none or be "
                "unobserved; give the option end, the last time that the tally covers"
            )
        return latest
    step_of = time_reader(layout.time.cells, table.numbers, *context.clock._replace(within=True))
    if (last := option_step("end", end, step_of)) < latest:
        raise table.error(f"a row is for step {latest}, after the end; correct it, or change the option end")
    return last


def unlisted_entries(
    context: Context,
    layout: Layout,
    counted: list[Counted],
    unlisted: str | None,
    end: Any,
    steps: int | None,
) -> list[Entry]:
    """The zeros that the option `unlisted` adds. Without it, there is a warning if it may be needed."""
    table, series = context.table, defaultdict(list)
    for each in counted:
        if actions := each[2].selection.get("action"):
            series[each[1], actions].append(each)
    if unlisted == "zero" and not series:
        raise table.error("the option unlisted goes with counts of actions; give other zeros their rows")
    found = []
    for (column, actions), own in series.items():
        refuse_periods(table, layout.time, [row for row, _, _ in own], context.clock)
        dates: dict[Any, Any] = {}
        for row, _, entry in own if context.clock.within else ():
            same = (
                dates.setdefault((entry.time, _key(entry)), layout.time.cells[row]) == layout.time.cells[row]
            )
            if not same and entry.noise["noise"] == "binomial":
                raise table.error("an earlier row counts this action in the same step; add the two up", row)
        blank = _blank_steps(context, layout, counted, column)
        if unlisted == "zero":
            latest = max([*blank, *(each[2].time for listed in series.values() for each in listed)])
            found += _zeros(context, layout, own, blank, _last_step(context, layout, latest, end, steps))
        elif unlisted is None:
            heading = layout.counts[column]
            named = (
                heading.column.title
                if "action" in heading.kind
                else context.axes["action"].labels[actions[0]]
            )
            _warn_of_gaps(context, repr(named), own, blank)
    return found
