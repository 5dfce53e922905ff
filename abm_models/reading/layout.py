"""What each column of an observation table means."""

import itertools
import re
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from difflib import get_close_matches
from typing import Any

from abm_models.observations.families import REAL
from abm_models.reading.cells import BadCell, Labels, is_missing, looks_numeric, readings
from abm_models.reading.table import ANNOTATIONS, TOTALS, Column, Table, repeated_heading
from abm_models.reading.text import fold
from abm_models.reading.times import time_columns
from abm_models.support.errors import suggest

NOISE = ("detection", "noise", "dispersion", "background", "false_positive", "sd", "effort")
SETTINGS = (*NOISE, "at_least", "at_most")
_COLUMNS_OF_TIMES = "if each column is a time, give the option start, or map them to 'time=0', 'time=1'..."
_ONE_TIME = "if all the counts are of one time, give the option time, as in time=0"
_CASES = "if each row is a case, give the option events or first_seen"
_SEVERAL_TESTS = "or if they are separate tests, map each to a name such as 'status=infected, detection=0.8'"
# For each axis (a coordinate, or `action`) that is not summed over, the positions of the labels counted.
Selection = dict[str, tuple[int, ...] | None]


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
        heading, parts = cls(column), re.split(r",\s*(?=\w[\w -]*=)", column.name)
        words = [fold(part.partition("=")[0]) for part in parts]
        ours = list(map(fold, [*axes, *NOISE, *(c.name for c in table.columns if c is not column)]))
        if column.name == column.title and not any(get_close_matches(w, ours, 1, 0.8) for w in words):
            return heading  # such as "rain (mm, gauge=2)"
        for part in parts:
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


def families(table: Table, default: str) -> set[str]:
    """The kinds of noise that the options, the cells and the headings name."""
    cells = column.cells if (column := table.find("noise")) else ()
    headed = [match[1] for c in table.columns if (match := re.search(r"noise ?= ?(\w+)", c.name))]
    return {fold(each) for each in {default, *cells, *headed} if not is_missing(each)}


def noise_columns(
    table: Table, axes: Mapping[str, Labels], defaults: Mapping[str, Any], on_a_map: bool
) -> dict[str, Column]:
    """The columns that give arguments of the noise. Beside binomial counts, `effort` is often a covariate."""
    found = {name: column for name in SETTINGS if name not in axes and (column := table.find(name))}
    named, effort = families(table, defaults["noise"]), defaults.get("effort")
    if not named & set(REAL):
        found.pop("sd", None)
    if isinstance(effort, str) and (column := table.find(effort)):
        found["effort"] = column
    elif named == {"binomial"} and effort is None and not on_a_map and "noise" not in found:
        found.pop("effort", None)
    return found


@dataclass
class Layout:
    """The columns by role. A long table has one column of counts, and a wide one has one for each kind."""

    time: Column
    axes: dict[str, Column]
    counts: list[Heading]
    settings: dict[str, Column]
    unknown: list[Column]
    other_times: list[Column]  # among the unknown: a `date` beside the `time`, or the reverse

    @classmethod
    def of(
        cls, table: Table, axes: Mapping[str, Labels], start: Any, settings: dict[str, Column]
    ) -> "Layout":
        columns = axis_columns(table, axes)
        times = [c for c in time_columns(table, start) if c not in columns.values()]
        if start is None and any(c.origin == "given" for c in table.columns) and not table.find("time"):
            times = []  # the dates of numbered visits are covariates
        times = times or [table.need("time", otherwise=_other_forms(table))]
        rest = [c for c in table.columns if c not in [*times, *columns.values(), *settings.values()]]
        counts = _headings(table, rest, {name: axes[name] for name in axes if name not in columns})
        if not counts:
            if not {"at_least", "at_most"} & set(settings):
                table.need("count", otherwise=_columns_of_kinds(axes, columns))
            counts = [Heading(Column("count", "count", 0, [None] * len(table.row_numbers)))]
        used = [heading.column for heading in counts]
        for column in used:
            table.refuse_merged(column)
        for column in [times[0], *used, *columns.values(), *settings.values()]:
            if (
                (again := repeated_heading(table, column)) in rest
                and again not in used
                and not is_incidental(again)
            ):
                raise table.error(
                    f"{again.title!r} looks like a second column {column.title!r}; map it or ignore it "
                    "with the option columns, or give its counts rows of their own"
                )
        unknown = [c for c in rest if c not in used and not is_incidental(c) and not _is_sum(c, used)]
        for column in rest:
            if column.title and column not in [*used, *unknown]:
                table.notes.append(
                    f"The column {column.title!r} was left out: notes, totals, row numbers or empty."
                )
        return cls(times[0], columns, counts, settings, [*unknown, *times[1:]], times[1:])


def _other_forms(table: Table) -> str:
    """What to do about a table that has no times."""
    if any(column.origin == "given" for column in table.columns):
        return f"{_ONE_TIME}; if they run over several steps, give the option visits, the number in each"
    return f"{_ONE_TIME}; {_COLUMNS_OF_TIMES}; {_CASES}"


def _headings(table: Table, columns: list[Column], free: Mapping[str, Labels]) -> list[Heading]:
    """The columns of counts. Two may count the same thing only as tests that each give their own noise."""
    if counts := [column for column in table.columns if column.key == "count"]:
        found = [Heading(column) for column in counts]
    else:
        own = [column for column in columns if column.origin not in ("joined", "site")]
        found = [each for column in own if (each := Heading.of(table, column, free)).kind or each.noise]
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
        is_missing(total) or least_reading(total) == sum(max(least_reading(cell), 0) for cell in cells)
        for total, *cells in rows
    )


def is_incidental(column: Column) -> bool:
    """Whether the column is empty, holds notes, or is the row index that pandas or R saved."""
    return column.key in ANNOTATIONS or all(map(is_missing, column.cells)) or is_row_index(column)


def is_row_index(column: Column) -> bool:
    """Whether the column is the rows' numbers, as pandas and R save them."""
    texts = [str(cell) for cell in column.cells]
    unnamed = re.fullmatch(r"|index|level_0|Unnamed: \d+(\.\d+)?|\.\.\.\d+", column.name)
    return bool(unnamed) and all(map(str.isdecimal, texts)) and len(set(texts)) == len(texts)


def near(key: str, names: list[str]) -> list[str]:
    by_key = {fold(name): name for name in names}
    close = get_close_matches(key, by_key, n=1, cutoff=0.8) or [k for k in by_key if k in key.split("_")]
    return [by_key[name] for name in close]


def all_labels(cells: Collection[Any], labels: Labels) -> bool:
    try:
        return bool(cells) and all(labels.find(cell) is not None for cell in cells)
    except BadCell:
        return False


def least_reading(cell: Any) -> float:
    """The cell as a number, or -1 if it is none."""
    if isinstance(cell, str):
        return min(readings(cell.rstrip("% ")).values(), default=-1) / (100 if cell.endswith("%") else 1)
    return cell if looks_numeric(cell) else -1
