"""The one table reader: finds the header, renames the columns, and says in which row a fault lies."""

import datetime
import os
import re
import sys
import warnings
from bisect import bisect_left, bisect_right
from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, TypeVar

from abm_models.reading.cells import BadCell, Cell, Numbers, is_missing
from abm_models.reading.headers import has_row_names, is_aside, locate
from abm_models.reading.sheets import Merge, Sheet, read_sheet
from abm_models.reading.text import fold
from abm_models.support.errors import InputError, suggest
from abm_models.support.limits import check_limit

Value = TypeVar("Value")
Renames = Mapping[str, str | None]

_NO_NAME = re.compile(r"Unnamed: \d+(\.\d+)?|\.\.\.\d+")  # what pandas and readr call a column that has none
TOTALS = frozenset({"total", "totals", "grand_total", "sum"})
_ENCODING_ADVICE = "the file is not UTF-8: save it as UTF-8, or name its code page with the option encoding"
# Columns that people add for themselves, and that never change what a row means.
ANNOTATIONS = frozenset(
    {"note", "notes", "comment", "comments", "remark", "remarks", "description", "observer", "recorder"}
    | {"recorded_by", "reference", "author"}
)


@dataclass(eq=False)
class Column:
    """One column: `title` as the user wrote it, and `name` after renaming."""

    title: str
    name: str
    position: int
    cells: list[Cell]
    merged_row: int | None = None  # the first whose value a workbook spreads over several cells
    origin: str = ""  # "given" by an option or by headings, "joined" from a table of sites, or its "key"

    @property
    def key(self) -> str:
        return fold(self.name)


@dataclass
class Table:
    """Named columns of cells. Rows are addressed by position, and shown to the user by `row_numbers`."""

    name: str
    columns: list[Column]
    row_numbers: list[int]
    row_lengths: list[int]
    empty_rows: list[int]  # the numbers of those between the header and the last row
    numbers: Numbers
    guessed_encoding: bool
    notes: list[str] = field(default_factory=list)  # sentences on what was left out or assumed
    indexed: bool = False  # whether the row numbers are a frame's own index, and not 0, 1, 2...
    index_name: str | None = None  # the heading of the column that was a frame's index

    def taking(self, rows: list[int]) -> "Table":
        """The table with these rows, in this order."""
        return replace(
            self,
            columns=[
                replace(
                    c, cells=[c.cells[row] for row in rows], merged_row=None if c.merged_row is None else 0
                )
                for c in self.columns
            ],
            row_numbers=[self.row_numbers[row] for row in rows],
            row_lengths=[self.row_lengths[row] for row in rows],
        )

    def warn(self, doubt: str, row: int | None = None) -> None:
        """Warn, at the line of the user's own call, and keep a note of it."""
        message = f"{self.name if row is None else self.place(row)}: {doubt}"
        self.notes.append(f"{message}.")
        frame, level = sys._getframe(), 1
        while frame.f_back and os.path.dirname(frame.f_code.co_filename) == os.path.dirname(__file__):
            frame, level = frame.f_back, level + 1
        warnings.warn(message, stacklevel=level)

    def find(self, *names: str, exact: bool = False) -> Column | None:
        """The column with the first of these names that is present. Letter case counts only if `exact`."""
        for name in names:
            found = [c for c in self.columns if (c.name == name if exact else c.key == fold(name))]
            if len(found) > 1:
                raise self.error(f"there is more than one column for {name!r}; keep one")
            if found:
                return found[0]
        return None

    def need(self, *names: str, otherwise: str = "") -> Column:
        """As `find`, but the column must be there. `otherwise` is one more remedy to offer."""
        if column := self.find(*names):
            return column
        titles = ", ".join(repr(column.title) for column in self.columns[:12])
        raise self.error(
            f"there is no column {names[0]!r} among {titles}; rename one, or map it with the option columns"
            + (otherwise and f"; {otherwise}"),
            quoting=titles,
        )

    def place(self, row: int) -> str:
        return f"{self.name}, row {self.row_numbers[row]}"

    def error(self, problem: str, row: int | None = None, quoting: str = "") -> InputError:
        """An error to raise. `quoting` is the file's text in it, which a wrong code page may have garbled."""
        advice = f" ({_ENCODING_ADVICE})" if self.guessed_encoding and not quoting.isascii() else ""
        return InputError(f"{self.name if row is None else self.place(row)}: {problem}{advice}")

    def check_spelling(self, texts: Iterable[object]) -> None:
        """Refuse to hand back text that depends on a guessed code page."""
        for text in map(str, texts if self.guessed_encoding else ()):
            if not text.isascii():
                raise self.error(f"{text!r} may be misread", quoting=text)

    def read(
        self, column: Column, convert: Callable[[Cell], Value], rows: Iterable[int], optional: bool = False
    ) -> list[Value]:
        """`convert` of the column's cell in each row, computed once for each distinct cell."""
        known: dict[tuple[type, Cell], Value] = {}
        values = []
        for row in rows:
            cell = column.cells[row]
            if column.position >= self.row_lengths[row] and not optional:
                raise self.error(f"the row ends before the column {column.title!r}; complete it", row)
            key = (type(cell), cell)
            if key not in known:
                try:
                    known[key] = convert(cell)
                except BadCell as reason:
                    problem = f"{column.title or 'the first column'} is {show(cell)}, {reason}"
                    raise self.error(problem, row, quoting=str(cell)) from None
            values.append(known[key])
        return values

    def refuse_merged(self, column: Column) -> None:
        """A count in merged cells may be that of each row or column that it covers, or their total."""
        if (row := column.merged_row) is not None and row in self.data_rows(self.columns[0]):
            raise self.error(
                f"{column.title} is {show(column.cells[row])} in merged cells, which may be a total; "
                "unmerge them, and give each its own count or leave it empty",
                row,
            )

    def data_rows(self, key: Column | None) -> list[int]:
        """The rows, without a last row of totals: one with "Total" in `key`, or beside an empty `key`."""
        rows = list(range(len(self.row_numbers)))
        if rows and key is not None:
            last = [column.cells[-1] for column in ([key] if key.cells[-1] is not None else self.columns)]
            if any(fold(cell).rstrip(":") in TOTALS for cell in last):
                note = f"{self.place(rows.pop())}: left out, as a row of totals."
                self.notes.extend([note] * (note not in self.notes))
        return rows


def numbered(title: str) -> tuple[str, tuple[int, ...]] | None:
    """The stem and the numbers of a heading such as `y.2`, `date_2` or `y.1999.2`."""
    match = re.fullmatch(r"(.{0,80}?[^\W\d_])[._ ]?(\d{1,9})(?:[._ ](\d{1,9}))?", title)
    return match and (match[1], tuple(int(number) for number in match.groups()[1:] if number))


def repeated_heading(table: Table, column: Column) -> Column | None:
    """Another column that had the same heading, until pandas or R numbered it `count.1` or `count...3`."""
    pattern = re.compile(re.escape(column.title) + r"(\.|\.\.\.)\d+")
    return next(
        (each for each in table.columns if each.name == each.title and pattern.fullmatch(each.title)), None
    )


def show(cell: Cell) -> str:
    """A cell as a message quotes it: short, and on one line."""
    if cell is None:
        return "empty"
    text = str(cell).removesuffix(" 00:00:00") if isinstance(cell, datetime.date) else str(cell)
    return repr(text if len(text) <= 60 else text[:57] + "...") if isinstance(cell, str) else text


def read_table(
    source: Any,
    names: Collection[str] = (),
    words: Collection[str] = (),
    *,
    is_data: Callable[[list[Cell]], bool] | None = None,
    columns: Renames | None = None,
    elsewhere: Callable[[str, list[str]], bool] | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | int | None = None,
) -> Table:
    """Read a path, an open file, a DataFrame or anything that makes one.

    `names` are column names to expect, and `words` any other text to expect; both only help to find the table
    in the file. A table may lack a header only if `is_data` is given, to tell a row of data from a header.
    `elsewhere` tells, given the headings, whether a name in `columns` that is none of them has another use.
    """
    if not isinstance(columns, Mapping | None):
        raise InputError(f"columns must map your names to ours, as in {{'day': 'time'}}, not {columns!r}")
    renames = {fold(title): name for title, name in (columns or {}).items()}
    expected = {fold(name) for name in names} | set(renames)
    known = expected | {fold(word) for word in words}
    grid = source if isinstance(source, Sheet) else read_sheet(source, known, encoding, sheet, decimal)
    if grid.header is None and not grid.rows:
        raise InputError(f"{grid.name} is empty; it needs a row of column names, and then the data")
    header, first = (grid.header, 0) if grid.header is not None else locate(grid, expected, known, is_data)
    body = [row for row in range(first, len(grid.rows)) if not is_aside(grid, row, header, row == first)]
    rows = [grid.rows[row] for row in body]
    header = [None, *header] if has_row_names(grid, header, rows) else header
    found = _columns(grid.name, header, rows)
    _fill_merged(found, [grid.row_numbers[row] for row in body], grid.merges)
    above, below = (grid.row_numbers[max(first - 1, 0)], grid.row_numbers[-1]) if grid.rows else (0, 0)
    table = Table(
        grid.name,
        [],
        [grid.row_numbers[row] for row in body],
        [sys.maxsize if grid.epoch else len(row) for row in rows],  # a worksheet's rows never end
        [number for number in grid.empty_rows if grid.header is not None or above < number < below],
        Numbers([c.cells for c in found if c.key not in ANNOTATIONS], grid.separator, decimal, grid.epoch),
        grid.guessed_encoding,
        indexed=grid.indexed,
        index_name=grid.index_name,
    )
    if passed := len(grid.rows) - len(body) - (grid.header is None and first > 0):
        table.notes.append(
            f"{grid.name}: passed over {passed:,} line{'s' * (passed > 1)} of titles, units or comments."
        )
    titles = [column.title for column in found]
    for title, name in (columns or {}).items():
        if name is not None and fold(title) not in map(fold, titles):
            if elsewhere and elsewhere(title, titles):
                continue
            backwards = fold(title) in map(fold, names) and fold(name) in map(fold, titles)
            hint = (
                f"put your name first, as in {name!r} to {title!r}" if backwards else suggest(title, titles)
            )
            raise table.error(
                f"the option columns names {title!r}, which is not a column; {hint}", quoting="".join(titles)
            )
    for column in found:
        if not column.title and column is not found[0]:
            row = next(row for row, cell in enumerate(column.cells) if cell is not None)
            raise table.error(
                f"{show(column.cells[row])} is in column {column.position + 1}, which has no name; name the "
                "column, or put quotes round any cell that holds the separator",
                row,
            )
        if (name := renames.get(column.key, column.name)) is not None:
            column.name = str(name)
            table.columns.append(column)
        else:
            table.notes.append(f"The column {column.title!r} was ignored, as asked.")
    return table


def _columns(name: str, header: list[Cell], rows: list[list[Cell]]) -> list[Column]:
    """The columns that have a name or a value."""
    used = sorted({at for row in [header, *rows] for at, cell in enumerate(row) if cell is not None})
    check_limit("memory_bytes", 100.0 * len(used) * len(rows), f"the cells of {name}", "clear stray cells")
    columns: list[Column] = []
    for position in used:
        named = position < len(header) and header[position] is not None
        title = " ".join(str(header[position]).split()) if named else ""
        title = title if columns else title.lstrip("# ") or title  # numpy.savetxt makes the header a comment
        cells = [row[position] if position < len(row) else None for row in rows]
        if _NO_NAME.fullmatch(title) and (position == 0 or cells.count(None) == len(cells)):
            title = ""
        if title or any(cell is not None for cell in cells):
            columns.append(Column(title, title, position, cells))
    return columns


def _fill_merged(columns: list[Column], row_numbers: list[int], merges: list[Merge]) -> None:
    """Give a merged cell's value to every row that it covers, as the spreadsheet shows it."""
    by_position = {column.position: column for column in columns}
    for left, right, top, bottom in sorted(merges):
        first, end = bisect_left(row_numbers, top), bisect_right(row_numbers, bottom)
        if (column := by_position.get(left)) and first < end and row_numbers[first] == top:
            column.cells[first:end] = [column.cells[first]] * (end - first)
            shared = end - first > 1 or any(left < position <= right for position in by_position)
            if shared and column.merged_row is None and not is_missing(column.cells[first]):
                column.merged_row = first
