"""A table with a column for each visit (sites down, dates across), turned into one with a row for each."""

import re
from typing import Any

from abm_models.reading.cells import looks_numeric
from abm_models.reading.table import Column, Table
from abm_models.reading.times import date_readings

_NAMED = re.compile(r"(?:time|date) ?= ?(.+)", re.IGNORECASE)


def _time_of(column: Column, start: Any) -> str | None:
    """The time that heads a column. A bare number may be a label, such as an x, unless `start` is given."""
    if match := _NAMED.fullmatch(column.name):
        return match[1]
    if start is None and (looks_numeric(column.name) or not date_readings(column.name)):
        return None
    # A mistyped date must be refused as one, and not left out as an unknown column.
    return column.name if column.name[:1].isdigit() or date_readings(column.name) else None


def one_row_per_visit(table: Table, start: Any) -> Table:
    """The table with columns `time` and `count`, if its headings are times; otherwise the table itself."""
    visits = {column: time for column in table.columns if (time := _time_of(column, start))}
    if not visits or table.find("time", "date", "count"):
        return table
    others = [column for column in table.columns if column not in visits]
    kept = table.data_rows(others[0] if others else None)
    for column in visits:
        table.refuse_merged(column)
    counts = [cell for column in visits for cell in table.read(column, lambda cell: cell, kept)]
    rows = kept * len(visits)
    return Table(
        table.name,
        [
            Column("a column's heading", "time", 0, [time for time in visits.values() for _ in kept]),
            Column("a count", "count", 0, counts),
            *(Column(c.title, c.name, c.position, [c.cells[row] for row in rows]) for c in others),
        ],
        [table.row_numbers[row] for row in rows],
        [table.row_lengths[row] for row in rows],
        table.empty_rows,
        table.numbers,
        table.guessed_encoding,
    )
