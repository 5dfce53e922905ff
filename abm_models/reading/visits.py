"""Field sheets with a column for each visit, turned into a row for each; and tables with no times."""

import re
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from abm_models.reading.cells import Cell, Labels, is_missing, looks_numeric
from abm_models.reading.layout import Heading, all_labels, axis_columns, is_row_index
from abm_models.reading.sheets import as_cell
from abm_models.reading.table import Column, Renames, Table, numbered
from abm_models.reading.text import fold
from abm_models.reading.times import Clock, date_readings, write_times
from abm_models.support.errors import InputError, whole_number

_NAMED = re.compile(r"(?:time|date) ?= ?(.+)", re.IGNORECASE)
_COUNTS = ("count", "y", "counts", "c", "det", "detected")  # what numbered columns of counts are called
_YEARS = range(1800, 2200)
Numbered = dict[tuple[int, ...], Column]  # the columns of one stem, by the numbers that end their names


def _time_of(column: Column, start: Any) -> str | None:
    """The time that heads a column. A bare number may be a label, such as an x, unless `start` is given."""
    if match := _NAMED.fullmatch(column.name):
        return match[1]
    name = re.sub(r"^X(?=\d{4})", "", column.name)  # as R's read.csv renames 2021
    if start is None and (looks_numeric(name) or not date_readings(name)):
        return None
    # A mistyped date must be refused as one, and not left out as an unknown column.
    return name if name[:1].isdigit() or date_readings(name) else None


def _stacked(table: Table, stacks: Mapping[str, list[Column]], labels: Mapping[str, list[Cell]]) -> Table:
    """The rows once for each column of a stack. `labels` are further columns, with a cell for each time."""
    others = [c for c in table.columns if not any(c in stack for stack in stacks.values())]
    kept = table.data_rows(others[0] if others else None)
    first = next(iter(stacks.values()))
    for column in first:
        table.refuse_merged(column)
    others = [column for column in others if not is_row_index(column)]
    result = replace(table, columns=others).taking(kept * len(first))
    for name, stack in stacks.items():
        cells = [
            c for each in stack for c in table.read(each, lambda c: c, kept, optional=stack is not first)
        ]
        result.columns.append(Column("a count" if stack is first else name, name, 0, cells))
    for name, values in labels.items():
        cells = [value for value in values for _ in kept]
        title = "a column's heading" if name == "time" else name
        result.columns.append(Column(title, name, 0, cells, origin="given"))
    return result


def headed_by_times(table: Table, start: Any) -> Table:
    """The table with columns `time` and `count`, if its headings are times; otherwise the table itself."""
    times = {column: time for column in table.columns if (time := _time_of(column, start))}
    if not times or table.find("time", "date", "count"):
        return table
    return _stacked(table, {"count": list(times)}, {"time": list(times.values())})


def _stems(table: Table, axes: Mapping[str, Labels], renames: Renames) -> dict[str, Numbered]:
    """The columns such as y.1, y.2 and date.1, date.2, by what comes before the number, after renaming."""
    own = {fold(title): name for title, name in renames.items()}
    stems: dict[str, Numbered] = defaultdict(dict)
    taken = axis_columns(table, axes).values()
    for column in list(table.columns):
        found = numbered(column.name) if column.name == column.title and column not in taken else None
        if found is None or any(all_labels([column.name], labels) for labels in axes.values()):
            continue
        stem, numbers = found
        if (name := own.get(fold(stem), stem)) is None:
            table.columns.remove(column)
            table.notes.append(f"The column {column.title!r} was ignored, as asked.")
            continue
        name = next((known for known in stems if fold(known) == fold(name)), name)
        if stems[name].setdefault(numbers, column) is not column:
            raise table.error(f"there is more than one column for {column.title!r}; keep one")
    return stems


def _counted_stems(table: Table, stems: Mapping[str, Numbered], axes: Mapping[str, Labels]) -> list[str]:
    present = axis_columns(table, axes)
    free = {name: labels for name, labels in axes.items() if name not in present}

    def counts(column: Column) -> bool:
        heading = Heading.of(table, column, free)
        return bool(column.key == "count" or heading.kind or heading.noise)

    if any(counts(column) for column in table.columns if column not in present.values()):
        return []
    named = [stem for stem in stems if counts(Column(stem, stem, 0, []))]
    usual = [stem for stem in stems if fold(stem) in _COUNTS]
    if not named and len(usual) > 1:
        raise table.error(
            f"the counts may be {usual[0]!r} or {usual[1]!r}; map one to 'count' with the option columns"
        )
    return named or usual


def _occasions(table: Table, counts: Numbered, visits: Any, clock: Any) -> tuple[list[Any], dict[str, Any]]:
    """The numbers of the columns in order, and the `visit` and any `time` of each."""
    keys = list(counts)
    years = [[number for number in key if number in _YEARS] for key in keys]
    if visits is None and all(len(each) == 1 for each in years):
        within = [next((number for number in key if number not in _YEARS), 1) for key in keys]
        if clock[0] is None:
            raise table.error(
                f"the columns are numbered by year; give the option start, such as {min(years)[0]}"
            )
        return keys, {"visit": within, "time": [each[0] for each in years]}
    # Numbers such as 991, 992, 001 show their order only by where the columns stand.
    if sorted(keys) == [(number,) for number in range(min(keys)[0], min(keys)[0] + len(keys))]:
        keys.sort()
    elif visits is not None and max(map(len, keys)) == 1 and max(keys)[0] < 100:
        raise table.error("the numbers of the columns of counts have a gap; add the missing column, empty")
    if visits is None:
        if max(map(len, keys)) > 1 or max(keys)[0] > 100 + len(keys):
            raise table.error(
                f"the column {counts[keys[-1]].title!r} may name a time as well as a visit; "
                "say with the option visits how many columns belong to each step"
            )
        return keys, {"visit": [key[0] for key in keys]}
    if len(keys) % (each := whole_number("visits", visits, 1)):
        raise table.error(
            f"{len(keys)} columns of counts are not {each} for each step; mend the option visits"
        )
    times = write_times(
        [at // each for at in range(len(keys))], clock.start, clock.step, clock.day_first, clock.weeks
    )
    return keys, {"visit": [at % each + 1 for at in range(len(keys))], "time": times}


def _aligned(table: Table, stem: Numbered, keys: list[Any], times: list[Any]) -> list[Column] | None:
    """A covariate's column for each visit, if it has one for each visit or for each time."""
    if set(keys) <= set(stem):
        return [stem[key] for key in keys]
    distinct = list(dict.fromkeys(times))
    for names in (distinct, range(1, len(distinct) + 1)):
        if len(distinct) > 1 and set(stem) == {(name,) for name in names}:
            return [stem[(names[distinct.index(time)],)] for time in times]
    return None


def _name_the_rows(table: Table, axes: Mapping[str, Labels]) -> None:
    """A matrix of counts has a row for each site, in the model's order unless its rows have names."""
    present, rows = axis_columns(table, axes), table.data_rows(table.columns[0])
    lacking = [name for name, each in axes.items() if name != "action" and len(each.labels) == len(rows) > 1]
    if present or len(lacking) != 1 or table.find("time"):
        return
    name, labels, first = lacking[0], axes[lacking[0]], table.columns[0]
    cells = [first.cells[row] for row in rows]
    if not first.title and all_labels(cells, labels):
        first.name = name
        return
    in_order = is_row_index(first) and list(map(int, cells)) == sorted(map(int, cells))
    columns = ({column.cells[row] for row in rows} for column in table.columns)
    named = any(len(each) == len(rows) > 5 and all_labels(each, labels) for each in columns)
    shuffled = table.indexed and table.row_numbers != sorted(table.row_numbers)
    if (in_order or first.title) and not named and not shuffled:
        cells = [*map(as_cell, labels.labels), "Total"][: len(first.cells)]
        table.columns.insert(0, Column(name, name, 0, cells))
        table.notes.append(f"The rows were taken for each {name} in the model's order.")


def numbered_visits(
    table: Table, axes: Mapping[str, Labels], renames: Renames, visits: Any, clock: Clock
) -> Table:
    """A row for each visit, if the counts are in columns y.1, y.2, ... as R's unmarked keeps them."""
    stems = _stems(table, axes, renames)
    if not (counted := _counted_stems(table, stems, axes)):
        if visits is not None:
            raise table.error("the option visits needs columns of counts named like y.1, y.2; drop it")
        return table
    keys, labels = _occasions(table, stems[counted[0]], visits, clock)
    stacks = {}
    for stem in [*counted, *(stem for stem in stems if stem not in counted)]:
        if columns := _aligned(table, stems[stem], keys, labels.get("time", [])):
            stacks["count" if stem in counted and fold(stem) in _COUNTS else stem] = columns
        elif stem in counted or (len(stems[stem]) > 1 and set(stems[stem]) < set(keys)):
            lacking = next(stems[counted[0]][key].title for key in keys if key not in stems[stem])
            raise table.error(f"{stem!r} has no column to go with {lacking!r}; add it, empty if need be")
    for name in [*stacks, "time"] if "time" in labels else stacks:
        if table.find(name) or (fold(name) == "time" and any(fold(s) in labels for s in stacks)):
            raise table.error(
                f"there is more than one {name!r} for a visit; rename one with the option columns"
            )
    if table.find("visit") or "visit" in map(fold, stacks):
        del labels["visit"]
    _name_the_rows(table, axes)
    titles = [column.title for column in next(iter(stacks.values()))]
    table.notes.append(f"The columns {titles[0]!r} to {titles[-1]!r} were read as {len(keys)} visits.")
    return _stacked(table, stacks, labels)


def at_one_time(table: Table, time: Any, start: Any, timeless: bool) -> Table:
    """The table with every row at `time`; or at 0, if it has no times and the model is `timeless`."""
    column = table.find("time")
    if time is not None and column:
        raise InputError(
            f"{table.name} has times of its own; drop the option time, or if the column {column.title!r} is "
            "a covariate, give it another name with the option columns"
        )
    if time is None and (column or not timeless or (start is not None and table.find("date"))):
        return table
    if is_missing(cell := as_cell((start or 0) if time is None else time)):
        raise InputError(f"the option time must be a number or a date, not {time!r}")
    rows = table.data_rows(table.columns[0] if table.columns else None)
    table = table.taking(rows)
    table.columns.append(Column("the option time", "time", 0, [cell] * len(rows), origin="given"))
    return table
