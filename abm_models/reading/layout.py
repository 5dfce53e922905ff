"""What each column of an observation table means, and which columns can safely be left out.

A coordinate with no column is summed over, so an unknown column is dangerous: were it a misspelt coordinate,
every count of one cell would pass for a count of the whole. It is left out only where it cannot be one.
"""

import itertools
import re
import warnings
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, field
from difflib import get_close_matches
from typing import Any

from abm_models.reading.cells import BadCell, Labels, is_missing, looks_numeric, readings
from abm_models.reading.table import ANNOTATIONS, TOTALS, Column, Table, show
from abm_models.reading.text import fold
from abm_models.reading.times import date_readings, time_columns
from abm_models.support.errors import suggest

NOISE = ("detection", "noise", "dispersion", "background", "false_positive")
SETTINGS = (*NOISE, "at_least", "at_most")
_COLUMNS_OF_TIMES = "if each column is a time, give the option start, or map them to 'time=0', 'time=1'..."
_CASES = "if each row is a case, give the option events or first_seen"
_SEVERAL_TESTS = "or if they are separate tests, map each to a name such as 'status=infected, detection=0.8'"
# For each axis (a coordinate, or `action`) that is not summed over, the positions of the labels counted.
Selection = dict[str, tuple[int, ...] | None]
_NAMED = re.compile(r"(?:time|date) ?= ?(.+)", re.IGNORECASE)


@dataclass
class Heading:
    """A column of counts, with what its name says: the `kind` counted, and any `noise`, as text."""

    column: Column
    kind: Selection = field(default_factory=dict)
    noise: dict[str, str] = field(default_factory=dict)

    @classmethod
    def of(cls, table: Table, column: Column, axes: Mapping[str, Labels]) -> "Heading":
        """From a name such as `prey`, `species=prey, action=die` or `status=I, detection=se`."""
        if "=" not in column.name:
            return cls(column, _labelled(table, column, axes))
        heading = cls(column)
        for part in re.split(r",\s*(?=\w[\w -]*=)", column.name):
            word, _, value = (piece.strip() for piece in part.partition("="))
            name = next((name for name in (*axes, *NOISE) if fold(name) == fold(word)), None)
            try:
                if name is None:
                    hint = suggest(word, [*axes, *NOISE])
                    raise BadCell(f"but {word!r} is not a coordinate without a column; {hint}")
                if name in axes:
                    heading.kind[name] = axes[name].select(value or None, table.numbers)
                elif is_missing(value or None) or table.find(name):
                    raise BadCell(f"but {name} needs one value, either there or in a column of its own")
                else:
                    heading.noise[name] = value
            except BadCell as reason:
                raise table.error(f"a column is named {column.name!r}, {reason}") from None
        return heading


def axis_columns(table: Table, axes: Mapping[str, Labels]) -> dict[str, Column]:
    """The column of each axis that has one."""
    folded = [fold(name) for name in axes]
    found = {name: table.find(name, exact=folded.count(fold(name)) > 1) for name in axes}
    return {name: column for name, column in found.items() if column}


@dataclass
class Layout:
    """The columns by role. A long table has one column of counts, and a wide one has one for each kind."""

    time: Column
    axes: dict[str, Column]
    counts: list[Heading]
    settings: dict[str, Column]
    unknown: list[Column]

    @classmethod
    def of(cls, table: Table, axes: Mapping[str, Labels], start: Any) -> "Layout":
        columns = axis_columns(table, axes)
        times = [c for c in time_columns(table, start) if c not in columns.values()]
        times = times or [table.need("time", otherwise=f"{_COLUMNS_OF_TIMES}; {_CASES}")]
        settings = {name: column for name in SETTINGS if (column := table.find(name))}
        rest = [c for c in table.columns if c not in [*times, *columns.values(), *settings.values()]]
        counts = _headings(table, rest, {name: axes[name] for name in axes if name not in columns})
        if not counts:
            if not {"at_least", "at_most"} & set(settings):
                table.need("count", otherwise=_columns_of_kinds(axes, columns))
            counts = [Heading(Column("count", "count", 0, [None] * len(table.row_numbers)))]
        used = [heading.column for heading in counts]
        for column in used:
            table.refuse_merged(column)
        unknown = [c for c in rest if c not in used and not is_incidental(c) and not _is_sum(c, used)]
        return cls(times[0], columns, counts, settings, unknown)

    def check_unknown(self, table: Table, axes: Mapping[str, Labels]) -> None:
        """Refuse a column that may change what the counts mean."""
        given = {*self.axes, *(name for each in self.counts for name in each.kind)}
        summed = [name for name in axes if name not in {*given, "action"} and len(axes[name].labels) > 1]
        for column in self.unknown:
            if meant := self._may_mean(column, axes, summed):
                row = next(row for row, cell in enumerate(column.cells) if not is_missing(cell))
                others = ", ".join(repr(other.title) for other in self.unknown[:12] if other is not column)
                raise table.error(
                    f"{show(column.cells[row])} is in the unknown column {column.title!r}, which may be "
                    f"meant for {' or '.join(map(repr, meant))}; rename it, map it with the option columns, "
                    "or ignore it" + (f" (also unknown: {others})" if others else ""),
                    row,
                    quoting=column.title,
                )

    def _may_mean(self, column: Column, axes: Mapping[str, Labels], summed: list[str]) -> list[str]:
        kinds = [
            axes[name].labels[at]
            for name in {name for each in self.counts for name in each.kind} - {"action"}
            for at in range(len(axes[name].labels))
            if not any(at in (each.kind.get(name) or ()) for each in self.counts)
        ]
        absent = [name for name in ("action", *SETTINGS) if name not in {*self.axes, *self.settings}]
        if near := _near(column.key, [*summed, *absent, *map(str, kinds)]):
            return near
        cells = {cell for cell in column.cells if not is_missing(cell)}
        if summed:
            return [name for name in summed if _all_labels(cells, axes[name])] or summed
        if kinds and all(map(looks_numeric, cells)):
            return [str(kind) for kind in kinds[:5]]
        if "action" in absent and _all_labels(cells - {"*"}, axes["action"]):
            return ["action"]
        values = [_least_reading(cell) for cell in cells]
        if "detection" in absent and all(0 <= v <= 1 for v in values) and any(0 < v < 1 for v in values):
            return ["detection"]
        return []

    def leave_out_unknown(self, table: Table, keyed_rows: Iterable[tuple[Any, int]]) -> None:
        """Warn of the columns left out, unless one is all that tells apart two counts of the same thing."""
        if not self.unknown:
            return
        first: dict[Any, int] = {}
        for key, row in keyed_rows:
            other = first.setdefault(key, row)
            for column in self.unknown:
                if column.cells[row] != column.cells[other]:
                    raise table.error(
                        f"only the unknown column {column.title!r} ({show(column.cells[row])}) sets this row "
                        f"apart from row {table.row_numbers[other]}; if they count parts of one group, "
                        "add them up, and if they are repeated counts, ignore the column (option columns)",
                        row,
                    )
        titles = ", ".join(repr(column.title) for column in self.unknown)
        warnings.warn(f"{table.name}: left out {titles}, which the model does not have", stacklevel=4)


def _headings(table: Table, columns: list[Column], free: Mapping[str, Labels]) -> list[Heading]:
    """The columns of counts. Two may count the same thing only as tests that each give their own noise."""
    if counts := [column for column in table.columns if column.key == "count"]:
        found = [Heading(column) for column in counts]
    else:
        found = [each for column in columns if (each := Heading.of(table, column, free)).kind or each.noise]
    # The order of the observations can change a seeded run, so that of the columns must not count.
    found.sort(key=lambda each: ([each.kind.get(name) or () for name in free], each.column.title))
    for one, other in itertools.combinations(found, 2):
        distinct = one.noise and other.noise and one.column.title != other.column.title
        if one.kind == other.kind and not distinct:
            name = other.column.name
            raise table.error(f"there is more than one column for {name!r}; keep one, {_SEVERAL_TESTS}")
    return found


def _labelled(table: Table, column: Column, axes: Mapping[str, Labels]) -> Selection:
    """What a column counts if it is named after a label."""
    if looks_numeric(column.name):
        return {}
    found: Selection = {
        n: (at,) for n, labels in axes.items() if (at := labels.find(column.name)) is not None
    }
    if len(found) > 1:
        choices = " or ".join(f"'{name}={column.name}'" for name in found)
        raise table.error(f"the column {column.title!r} has more than one meaning; name it {choices}")
    return found


def _columns_of_kinds(axes: Mapping[str, Labels], present: Collection[str]) -> str:
    """The remedy for a wide table whose columns are not named as the model's labels are."""
    words = [word for name, axis in axes.items() if name not in {*present, "action"} for word in axis.words]
    return f"if each kind has a column, map them to labels such as {words[0]!r}" if words else ""


def _is_sum(column: Column, parts: list[Column]) -> bool:
    """Whether the column only adds up a wide table's counts, and so says nothing more."""
    if column.key not in TOTALS or len(parts) < 2:
        return False
    rows = zip(column.cells, *(part.cells for part in parts), strict=True)
    return all(
        is_missing(total) or _least_reading(total) == sum(max(_least_reading(cell), 0) for cell in cells)
        for total, *cells in rows
    )


def is_incidental(column: Column) -> bool:
    """Whether the column is empty, holds notes, or is the row index that pandas or R saved."""
    if column.key in ANNOTATIONS or all(map(is_missing, column.cells)):
        return True
    texts = [str(cell) for cell in column.cells]
    return not column.title and all(map(str.isdecimal, texts)) and len(set(texts)) == len(texts)


def _near(key: str, names: list[str]) -> list[str]:
    by_key = {fold(name): name for name in names}
    close = get_close_matches(key, by_key, n=1, cutoff=0.8) or [k for k in by_key if k in key.split("_")]
    return [by_key[name] for name in close]


def _all_labels(cells: Collection[Any], labels: Labels) -> bool:
    try:
        return bool(cells) and all(labels.find(cell) is not None for cell in cells)
    except BadCell:
        return False


def _least_reading(cell: Any) -> float:
    """The cell as a number, or -1 if it is none."""
    if isinstance(cell, str):
        return min(readings(cell.rstrip("% ")).values(), default=-1) / (100 if cell.endswith("%") else 1)
    return cell if looks_numeric(cell) else -1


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
