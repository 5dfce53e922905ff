"""The columns that have no role of their own: covariates for a model's methods, or else left out.

A coordinate with no column is summed over, so an unknown column is dangerous: were it a misspelt coordinate,
every count of one cell would pass for a count of the whole. It is left out only where it cannot be one.
"""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from abm_models.reading.cells import BadCell, Cell, Labels, is_missing, looks_numeric
from abm_models.reading.dates import date_column
from abm_models.reading.layout import SETTINGS, Layout, all_labels, least_reading, near
from abm_models.reading.reports import truth
from abm_models.reading.table import ANNOTATIONS, Column, Table, show
from abm_models.reading.timing import warn_of_other_times

_OF_SITES = ("joined", "key", "site")
_VISITS = frozenset({"visit", "survey", "replicate", "rep", "repeat", "occasion", "visit_number", "visit_no"})


def covariate_values(table: Table, column: Column, rows: list[int], day_first: bool | None) -> list[Any]:
    """A covariate in each row: numbers, dates or text, and NaN where it is missing."""
    cells = {column.cells[row] for row in rows if not is_missing(column.cells[row])}
    words = {cell for cell in cells if not looks_numeric(str(cell).rstrip("% ")) and cell is not True}
    said = {word: truth(word) for word in words}
    dates = date_column(cells, day_first) if words == cells else None
    # Fewer words than numbers are slips, which must not turn the numbers into text.
    numeric = None not in said.values() or (2 * len(words) < len(cells) and column.key not in ANNOTATIONS)

    def value(cell: Cell) -> Any:
        if is_missing(cell):
            return np.nan
        if dates:
            return np.datetime64(dates[cell].replace(tzinfo=None), "s")
        if not numeric:
            return str(cell)
        if cell in words and said[cell] is None and not str(cell).startswith("="):
            raise BadCell("among numbers; correct it, or ignore the column with the option columns")
        number = float(bool(said[cell])) if said.get(cell) is not None else table.numbers.real(cell)
        return int(number) if number.is_integer() and abs(number) < 2**53 else number

    return table.read(column, value, rows, optional=True)


@dataclass
class Spare:
    """The columns that a layout leaves over. `counted` holds what each count is of, and its row."""

    table: Table
    layout: Layout
    axes: Mapping[str, Labels]
    counted: list[tuple[Any, int]] = field(default_factory=list)
    times: dict[int, int] = field(default_factory=dict)  # the step of each row

    @property
    def _summed(self) -> list[str]:
        given = {*self.layout.axes, *(name for each in self.layout.counts for name in each.kind), "action"}
        return [name for name, axis in self.axes.items() if name not in given and len(axis.labels) > 1]

    def _is_visit(self, column: Column) -> bool:
        """Whether it only tells repeated counts apart: the visit's number, or its date beside the time."""
        if column.origin == "given" or column.key == "visit" or column in self.layout.other_times:
            return True
        cells = {cell for cell in column.cells if not is_missing(cell)}
        return column.key in _VISITS and not any(all_labels(cells, self.axes[name]) for name in self._summed)

    def _doubtful(self, read: Collection[str]) -> list[Column]:
        unread = [c for c in self.layout.unknown if c.name not in read and c.origin not in _OF_SITES]
        return [column for column in unread if not self._is_visit(column)]

    def check(self, read: Collection[str] = ()) -> None:
        """Refuse a column that may change what the counts mean, unless a method has `read` it."""
        doubtful = self._doubtful(read)
        # The name of a site needs no meaning of its own if the other table says where that site is.
        used = [*self.layout.axes.values(), *(c for c in self.layout.unknown if c.name in read)]
        placed = any(column.origin in ("joined", "site") for column in used)
        for column in [*doubtful, *(c for c in self.layout.unknown if c.origin == "key" and not placed)]:
            if column.name not in read and (meant := self._may_mean(column)):
                row = next(row for row, cell in enumerate(column.cells) if not is_missing(cell))
                others = ", ".join(repr(other.title) for other in doubtful[:12] if other is not column)
                raise self.table.error(
                    f"{show(column.cells[row])} is in the unknown column {column.title!r}, which may be "
                    f"meant for {' or '.join(map(repr, meant))}; rename it, map it with the option columns, "
                    "or ignore it" + (f" (also unknown: {others})" if others else ""),
                    row,
                    quoting=column.title,
                )

    def _may_mean(self, column: Column) -> list[str]:
        axes, counts, summed = self.axes, self.layout.counts, self._summed
        if column.origin == "key":
            return summed
        kinds = [
            axes[name].labels[at]
            for name in {name for each in counts for name in each.kind} - {"action"}
            for at in range(len(axes[name].labels))
            if not any(at in (each.kind.get(name) or ()) for each in counts)
        ]
        present = {*self.layout.axes, *self.layout.settings, "sd", "effort"}
        absent = [name for name in ("action", *SETTINGS) if name not in present]
        if close := near(column.key, [*summed, *absent, *map(str, kinds)]):
            return close
        cells = {cell for cell in column.cells if not is_missing(cell)}
        if summed:
            return [name for name in summed if all_labels(cells, axes[name])] or summed
        # Whoever has named the kind of each column of counts has not overlooked one.
        mapped = all("=" in each.column.name for each in counts)
        if kinds and not mapped and all(map(looks_numeric, cells)):
            return [str(kind) for kind in kinds[:5]]
        if "action" in absent and all_labels(cells - {"*"}, axes["action"]):
            return ["action"]
        values = [least_reading(cell) for cell in cells]
        if "detection" in absent and all(0 <= v <= 1 for v in values) and any(0 < v < 1 for v in values):
            return ["detection"]
        return []

    def repeats(self, read: Collection[str]) -> list[tuple[int, int, bool]]:
        """Pairs of positions in `counted` that count one thing, and whether a column tells them apart."""
        telling = [c for c in self.layout.unknown if self._is_visit(c) or c.name in read or c.origin]
        first: dict[Any, int] = {}
        pairs = [(first.setdefault(key, at), at) for at, (key, _) in enumerate(self.counted)]
        return [
            (
                one,
                other,
                any(c.cells[self.counted[one][1]] != c.cells[self.counted[other][1]] for c in telling),
            )
            for one, other in pairs
            if one != other
        ]

    def leave_out(self, read: Collection[str] = ()) -> None:
        """Say which columns are left out, unless one is all that tells apart two counts of the same thing."""
        table, doubtful = self.table, self._doubtful(read)
        visits = [c for c in self.layout.unknown if self._is_visit(c)]
        telling = [
            *visits,
            *(c for c in self.layout.unknown if c.name in read or c.origin in ("key", "site")),
        ]
        first: dict[Any, int] = {}
        for key, row in self.counted if doubtful else ():
            other = first.setdefault((key, *(column.cells[row] for column in telling)), row)
            for column in doubtful:
                if column.cells[row] != column.cells[other]:
                    raise table.error(
                        f"only the unknown column {column.title!r} ({show(column.cells[row])}) sets this row "
                        f"apart from row {table.row_numbers[other]}; if they count parts of one group, "
                        "add them up, and if they are repeated counts, map the column to 'visit' or ignore "
                        "it (option columns)",
                        row,
                    )
        if titles := ", ".join(repr(column.title) for column in doubtful):
            hint = "; to scale the detection by it, give effort='effort'" * any(
                c.key == "effort" for c in doubtful
            )
            table.warn(f"left out {titles}, which the model does not have{hint}")
        for column in self.layout.other_times:
            if column.name not in read and column.origin not in _OF_SITES:
                warn_of_other_times(table, self.layout.time, column, self.times)
        for column in visits:
            if column.name not in read and column.origin != "given":
                table.notes.append(f"The column {column.title!r} was not used, except to tell counts apart.")
        unused = [repr(c.name) for c in self.layout.unknown if c.origin == "joined" and c.name not in read]
        if unused:
            table.notes.append(f"Of the table of sites, no observation uses {', '.join(unused)}.")
