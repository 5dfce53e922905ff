"""Tables that need no model: the covariates of agents, their contacts, and a series for a simulator."""

import re
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from abm_models.reading.cells import BadCell, Cell, Numbers, is_missing, looks_numeric, readings
from abm_models.reading.layout import is_row_index
from abm_models.reading.table import ANNOTATIONS, Column, Renames, Table, read_table, repeated_heading, show
from abm_models.reading.text import fold
from abm_models.reading.times import Clock, read_times, time_columns
from abm_models.reading.timing import gathered_times, warn_of_other_times
from abm_models.support.errors import InputError
from abm_models.support.limits import check_limit

_IDENTIFIERS = ("agent", "id", "agent_id", "node", "node_id", "name")
_BEINGS = (
    "agent|node|case|person|patient|subject|participant|individual|pupil|animal|bird|ring|band|tag|plant|site"
)
_TRUTH = {"true": 1.0, "yes": 1.0, "false": 0.0, "no": 0.0}


def read_covariates(
    table: Any,
    use: Sequence[str] | None = None,
    intercept: bool = False,
    *,
    columns: Renames | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
) -> pd.DataFrame:
    """Read one row of numbers for each agent, from a CSV, TSV or xlsx file or a DataFrame.

    A column `agent` (or `id`, `node`, `name`, or one such as `case_id`) names the agents and becomes the
    index. Agents named by whole numbers are sorted by them; others keep the table's order. `use` lists the
    covariates to keep, in order, and `intercept` puts a column of ones before them. The other options are
    those of `read_observations`.
    """
    wanted = [use] if isinstance(use, str) else list(use or ())
    found = read_table(
        table, [*_IDENTIFIERS, *wanted], columns=columns, decimal=decimal, encoding=encoding, sheet=sheet
    )
    key = _key(found, wanted, use is not None)
    rows = found.data_rows(key)
    if not rows:
        raise found.error("there are no agents; add a row for each")
    if use is not None:
        chosen = [found.need(name) for name in wanted]
    else:
        chosen = [c for c in _value_columns(found) if c is not key and c.key not in _IDENTIFIERS]
        chosen = [column for column in chosen if not _numbers_rows(column)]
        _warn_of_numbers(found, chosen, key)
        found.check_spelling(column.name for column in chosen)
    if not chosen and not intercept:
        raise found.error("there are no covariates; add a column of numbers, or set the option intercept")
    values = [found.read(column, partial(_covariate, found.numbers), rows) for column in chosen]
    names = wanted or [column.name for column in chosen]
    if key is None:
        found = found.taking(rows)
        _refuse_totals(found, values, rows)
    if len(found.columns) == 1 and key is None:
        _refuse_gaps(found)
    for column in chosen if use is not None else ():
        if (again := repeated_heading(found, column)) and again not in chosen:
            found.warn(f"left out {again.title!r}, which looks like a second column {column.title!r}")
    agents = pd.Index(_from_index(found) if key is None else identifiers(found, key, rows), name="agent")
    frame = pd.DataFrame(np.array(values).reshape(-1, len(rows)).T, index=agents, columns=names, dtype=float)
    if intercept:
        frame.insert(0, "intercept", 1.0, allow_duplicates=True)
    return frame.sort_index() if pd.api.types.is_integer_dtype(agents) else frame


def _key(table: Table, wanted: list[str], chosen: bool) -> Column | None:
    """The column that names the agents, if one does."""
    asked = set(map(fold, wanted))
    if column := table.find(*(name for name in _IDENTIFIERS if name not in asked)):
        return column
    rows = table.data_rows(table.columns[0] if table.columns else None)
    free = [column for column in table.columns if column.key not in asked]
    likely = next((c for c in free if c.title == table.index_name or is_identifier(c)), None)
    if likely and not chosen:
        return likely
    if likely and [str(likely.cells[row]) for row in rows] != list(map(str, range(len(rows)))):
        table.warn(
            f"left out {likely.title!r}, so it does not name the agents; map it to 'agent' or ignore it, "
            "with the option columns"
        )
    return table.find("")


def _from_index(table: Table) -> Sequence[int]:
    """The agents of a table with no column for them: its rows in order, or a frame's shuffled index."""
    numbers = table.row_numbers
    if table.indexed and len(set(numbers)) == len(numbers):
        if numbers != sorted(numbers):
            return numbers
        table.warn(
            "the agents are numbered from 0, and the frame's index is not used; name the index 'agent' to "
            "keep it, or drop it with reset_index(drop=True)"
        )
    return range(len(numbers))


def _warn_of_numbers(table: Table, chosen: list[Column], key: Column | None) -> None:
    """Warn of numbers that are left out as notes, and of a first column that only numbers the rows."""
    for column in table.columns:
        cells = [cell for cell in column.cells if not is_missing(cell)]
        if column is key or not cells or not all(map(looks_numeric, cells)):
            continue
        if column not in chosen and column.title and not is_row_index(column):
            table.warn(f"left out {column.title!r}; to keep its numbers, rename it with the option columns")
        counting = [[str(first + at) for at in range(len(cells))] for first in (0, 1)]
        headed = column.key in ("x", "row", "no", "no.", "nr", "number", "#", "v1", "obs")
        if headed and key is None and column is table.columns[0] and list(map(str, cells)) in counting:
            table.warn(
                f"{column.title!r} is taken for a value, but may only number the rows; if it does, ignore it "
                "with the option columns"
            )


def _value_columns(table: Table) -> list[Column]:
    """The columns other than notes and an unnamed index. Each must have a name of its own."""
    return [table.need(c.name) for c in table.columns if c.title and c.key not in ANNOTATIONS]


def _covariate(numbers: Numbers, cell: Cell) -> float:
    if is_missing(cell):
        raise BadCell(
            "but every agent needs a value; fill it in, or leave the column out with the option use"
        )
    if isinstance(cell, str) and cell.lower() in _TRUTH:
        return _TRUTH[cell.lower()]
    if isinstance(cell, str) and not looks_numeric(cell.rstrip("% ")) and not cell.startswith("="):
        raise BadCell("which is not a number; code it as one, or leave the column out with the option use")
    return numbers.real(cell)


def _refuse_gaps(table: Table) -> None:
    """In a single column, an empty row may be an agent whose value is missing."""
    if table.empty_rows:
        raise InputError(
            f"{table.name}, row {table.empty_rows[0]}: the row is empty; give the agent's value or delete it"
        )


def _refuse_totals(table: Table, values: list[list[float]], rows: list[int]) -> None:
    """With no names to show it, a last row of sums would pass for one more agent."""
    if len(rows) < 4 or not values:
        return
    body, last = np.array(values)[:, :-1], np.array(values)[:, -1]
    if np.allclose(body.sum(axis=1), last, rtol=1e-9, atol=0) and np.any(np.count_nonzero(body, axis=1) > 2):
        raise table.error(
            "the row is the sum of the others; delete it, or if it is an agent add a column 'agent'", rows[-1]
        )


def identifier(numbers: Numbers, cell: Cell) -> int | str:
    """The name of an agent: a whole number where it can be one, however it is written, and otherwise text."""
    if cell is None:
        raise BadCell("but an agent is needed; fill it in")
    try:
        return numbers.whole(cell)
    except BadCell:
        return str(cell)


def is_identifier(column: Column) -> bool:
    """Whether a column is headed like `case_id` or `AgentID`, and has a different name in every row.

    A heading such as `site` or `plant` counts only at the start of the table, as it may be a covariate's.
    """
    with_id = re.search(r"(?i:(^|[\W_])id($|[\W_]))|[a-z](ID|Id)$|^(ID|[Ii]d)[A-Z]", column.name)
    of_being = re.fullmatch(rf"(?:{_BEINGS})_?(id|no\.?|nr|num|number|code|name|#)?", column.key)
    headed = with_id or (of_being and (of_being[1] or column.position == 0))
    if not headed or len(set(column.cells)) < len(column.cells):
        return False
    numbers = (readings(str(cell)).values() for cell in column.cells)
    return all(any(map(float.is_integer, each)) for each in numbers if each)


def identifiers(table: Table, key: Column, rows: list[int]) -> list[Any]:
    """The names in a column, which must all differ."""
    agents = table.read(key, partial(identifier, table.numbers), rows)
    table.check_spelling(agents)
    first: dict[Any, int] = {}
    for row, agent in zip(rows, agents, strict=True):
        if first.setdefault(agent, row) != row:
            earlier = table.row_numbers[first[agent]]
            raise table.error(f"the agent {show(agent)} is also in row {earlier}; keep one row for each", row)
    return agents


def _real_or_gap(numbers: Numbers, cell: Cell) -> float:
    return np.nan if is_missing(cell) else numbers.real(cell)


def read_numbers(table: Any, names: Sequence[str], **options: Any) -> pd.DataFrame:
    """The named columns as floats, with NaN where a value is missing. `options` are those of `read_table`."""
    found = read_table(table, names, **options)
    chosen = {name: found.need(name) for name in names}
    rows = found.data_rows(found.columns[0])
    convert = partial(_real_or_gap, found.numbers)
    return pd.DataFrame(
        {name: found.read(column, convert, rows) for name, column in chosen.items()}, dtype=float
    )


def _numbers_rows(column: Column) -> bool:
    """Whether pandas added it. A column `index` may instead be an index of abundance."""
    return is_row_index(column) and list(map(str, column.cells)) == list(map(str, range(len(column.cells))))


def read_series(
    table: Any,
    *,
    start: Any = None,
    step: Any = None,
    day_first: bool | None = None,
    weeks: str | None = None,
    **options: Any,
) -> np.ndarray:
    """The data of a `Simulator`: row t is what was seen at time t, or NaN. One column gives a vector.

    Without a column `time` or `date`, the rows are times 0, 1, 2 and so on.
    """
    clock = Clock.of(start, step, day_first, weeks)
    found = gathered_times(read_table(table, ["time", "date"], **options), clock)
    timing = time_columns(found, start)
    chosen = [
        column for column in _value_columns(found) if column not in timing and not _numbers_rows(column)
    ]
    rows = found.data_rows(timing[0] if timing else None)
    if not chosen or not rows:
        raise found.error("there are no observations; add a column of numbers beside the times")
    if timing:
        times = read_times(found, timing[0], rows, clock)
        for other in timing[1:]:
            warn_of_other_times(found, timing[0], other, dict(zip(rows, times, strict=True)))
    elif start is not None or step is not None:
        raise InputError(f"the options start and step need a column 'time' or 'date' in {found.name}")
    elif found.indexed:
        listed = sorted([*found.row_numbers, *found.empty_rows])
        times = np.searchsorted(listed, found.row_numbers).tolist() if found.empty_rows else rows
        found.warn(
            "the rows are times 0, 1, 2..., and the frame's index is not used; name it 'time' if it is one"
        )
    else:  # an empty row is then a gap
        times = (rows + np.searchsorted(found.empty_rows, found.row_numbers)).tolist()
    _warn_of_numbers(found, [*chosen, *timing], timing[0] if timing else None)
    first: dict[int, int] = {}
    for row, time in zip(rows, times, strict=True):
        if first.setdefault(time, row) != row:
            raise found.error(
                f"the time is that of row {found.row_numbers[first[time]]}; keep one of them", row
            )
    size = 8.0 * (max(times) + 1) * len(chosen)
    check_limit("memory_bytes", size, f"a series up to time {max(times)}", "set the options start and step")
    series = np.full((max(times) + 1, len(chosen)), np.nan)
    for position, column in enumerate(chosen):
        found.refuse_merged(column)
        series[times, position] = found.read(column, partial(_real_or_gap, found.numbers), rows)
    return series[:, 0] if len(chosen) == 1 else series
