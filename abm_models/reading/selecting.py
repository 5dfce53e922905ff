"""The option `where`: only some of a table's rows."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

from abm_models.reading.cells import BadCell, Cell, Numbers, is_missing, looks_numeric
from abm_models.reading.reports import spelling, truth
from abm_models.reading.sheets import as_cell
from abm_models.reading.table import Column, Table, show
from abm_models.support.errors import listing


def _meaning(numbers: Numbers, cell: Cell) -> Any:
    """What is the same for `1`, `1.0`, `y` and `TRUE`."""
    if (said := truth(cell)) is not None:
        return said
    if cell is None:
        return ""
    return numbers.real(cell) if looks_numeric(cell) else spelling(cell).removesuffix(" 00:00:00")


def _is_wanted(numbers: Numbers, wanted: set[Any], cell: Cell) -> bool:
    if _meaning(numbers, cell) in wanted:
        return True
    if is_missing(cell):
        raise BadCell("so the row may or may not belong; fill it in, or list that value in the option where")
    return False


def _matches(table: Table, column: Column, values: Any, rows: list[int]) -> list[int]:
    listed = list(values) if isinstance(values, Iterable) and not isinstance(values, str) else [values]
    try:
        wanted = {_meaning(table.numbers, as_cell(value)) for value in listed}
    except BadCell as reason:
        raise table.error(f"the option where has {values!r}, {reason}") from None
    found = table.read(column, partial(_is_wanted, table.numbers, wanted), rows, optional=True)
    if rows and not any(found):
        seen = listing(list(dict.fromkeys(show(column.cells[row]) for row in rows)), 8)
        raise table.error(f"no row has {values!r} for {column.title}, only {seen}; mend the option where")
    return [row for row, kept in zip(rows, found, strict=True) if kept]


def still_read(columns: Any, where: Mapping[str, Any]) -> Any:
    """The option `columns`, without ignoring any that `where` has yet to read."""
    if not isinstance(columns, Mapping):
        return columns
    deciding = set(map(spelling, where))
    return {
        title: name for title, name in columns.items() if name is not None or spelling(title) not in deciding
    }


def only_rows(table: Table, where: Mapping[str, Any], needed: Iterable[str], ignored: Iterable[str]) -> Table:
    """The rows that have these values.

    A column that chose them goes if it is `ignored`, or if it is not `needed` and no longer sets rows apart.
    """
    if not where:
        return table
    rows, deciding = table.data_rows(table.columns[0]), []
    for title, values in where.items():
        own = [column for column in table.columns if spelling(column.title) == spelling(title)]
        deciding.append(own[0] if len(own) == 1 else table.need(title, otherwise="or mend the option where"))
        rows = _matches(table, deciding[-1], values, rows)
    keys, unwanted = set(map(spelling, needed)), set(map(spelling, ignored))

    def is_spent(column: Column) -> bool:
        used = column.key in keys or column.name != column.title
        alike = len({_meaning(table.numbers, column.cells[row]) for row in rows}) == 1
        return spelling(column.title) in unwanted or (alike and not used)

    kept = [column for column in table.columns if not (column in deciding and is_spent(column))]
    table.notes.append(f"The option where kept {len(rows):,} of {len(table.row_numbers):,} rows.")
    return replace(table, columns=kept).taking(rows)
