"""The option `sites`: a second table, whose columns are added to each row that names one of its rows."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from abm_models.reading.cells import BadCell, Cell, Numbers, is_missing, looks_numeric
from abm_models.reading.layout import is_incidental
from abm_models.reading.table import Column, Table, numbered, read_table, show
from abm_models.reading.text import fold


def _identity(numbers: Numbers, cell: Cell) -> Any:
    """What is the same for `7`, `7.0` and `007`, and for `Mill` and `mill`."""
    if cell is None:
        raise BadCell("but it is needed to match the table of sites; fill it in")
    return numbers.real(cell) if looks_numeric(cell) else fold(cell).removesuffix(" 00:00:00")


def _keys(table: Table, columns: list[Column], rows: list[int], exact: bool) -> list[tuple[Any, ...]]:
    def convert(cell: Cell) -> Any:
        return str(cell).removesuffix(".0") if exact else _identity(table.numbers, cell)

    return list(zip(*(table.read(column, convert, rows) for column in columns), strict=True))


def _described(columns: list[Column], row: int) -> str:
    return ", ".join(f"{column.title} {show(column.cells[row])}" for column in columns)


def joined(table: Table, sites: Table) -> Table:
    """The rows of `table`, each with the other columns of the row of `sites` that matches it.

    Rows match if they agree in all the columns that the tables share, so `sites` may have a row for each site
    or for each site and year.
    """
    useful = [sites.need(c.name) for c in sites.columns if c.title and not is_incidental(c)]
    theirs = [column for column in useful if table.find(column.name)]
    if not theirs:
        titles = ", ".join(repr(column.title) for column in useful[:12])
        raise sites.error(
            f"none of the columns {titles} is also in {table.name}; give the column that names the site "
            "the same name in both, or map it with the option columns"
        )
    ours = [table.need(column.name) for column in theirs]
    listed, rows = sites.data_rows(theirs[0]), table.data_rows(ours[0])
    exact = len(set(_keys(sites, theirs, listed, False))) < len(set(_keys(sites, theirs, listed, True)))
    row_of: dict[Any, int] = {}
    for row, key in zip(listed, _keys(sites, theirs, listed, exact), strict=True):
        if (earlier := row_of.setdefault(key, row)) != row:
            raise sites.error(
                f"{_described(theirs, row)} is also in row {sites.row_numbers[earlier]}; keep one of them",
                row,
            )
    matches = []
    for row, key in zip(rows, _keys(table, ours, rows, exact), strict=True):
        if key not in row_of:
            rename = ", or rename a column that means something else there" * (len(ours) > 1)
            raise table.error(f"{sites.name} has no row with {_described(ours, row)}; add it{rename}", row)
        matches.append(row_of[key])
    result = table.taking(rows)
    for column in useful:
        if column not in theirs:
            cells = _portable(sites, column)
            added = replace(column, position=0, cells=[cells[row] for row in matches], merged_row=None)
            result.columns.append(replace(added, title=f"{column.title} in {sites.name}", origin="joined"))
    for column in ours:
        result.need(column.name).origin = column.origin or "key"
    return result


def _portable(sites: Table, column: Column) -> list[Cell]:
    """The cells, with numbers read now, since the other table may have another decimal mark."""

    def number(cell: Cell) -> Cell:
        plain = is_missing(cell) or not isinstance(cell, str) or cell.isdigit() or not looks_numeric(cell)
        return cell if plain else sites.numbers.real(cell)

    return sites.read(column, number, range(len(column.cells)), optional=True)


def read_with_sites(
    table: Any, sites: Any, names: list[str], words: list[str], columns: Any, file: Mapping[str, Any]
) -> tuple[Table, Table | None]:
    """Both tables. The option `columns` serves both, and may name the stem of numbered columns."""
    other = None
    if sites is not None:
        shared = columns
        if isinstance(columns, Mapping):  # a site's `y` is not the `y` that holds the counts
            shared = {t: name for t, name in columns.items() if name != "count" and "=" not in str(name)}
        # The decimal mark and the code page are the user's, but the sheet is that of the counts.
        options = {**file, "sheet": None, "columns": shared}
        options |= dict(sites) if _is_spec(sites) else {"table": sites}
        other = read_table(options.pop("table"), names, words, elsewhere=lambda *_: True, **options)

    def elsewhere(title: str, titles: list[str]) -> bool:
        stems = [found[0] for found in map(numbered, titles) if found]
        return fold(title) in map(fold, [*stems, *(c.title for c in (other.columns if other else ()))])

    theirs = [column.name for column in other.columns if column.title] if other else []
    found = read_table(table, [*names, *theirs], words, columns=columns, elsewhere=elsewhere, **file)
    return found, other


def _is_spec(sites: Any) -> bool:
    """Whether `sites` is a table with options of its own, as in {"table": path, "sheet": "sites"}."""
    own = {"table", "columns", "decimal", "encoding", "sheet"}
    return isinstance(sites, Mapping) and "table" in sites and set(sites) <= own
