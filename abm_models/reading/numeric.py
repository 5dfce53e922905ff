"""Tables that need no model: the covariates of agents, their contacts, and a series for a simulator."""

import re
import warnings
from collections.abc import Iterable, Sequence
from functools import partial
from numbers import Integral
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from abm_models.reading.cells import BadCell, Cell, Labels, Numbers, is_missing, looks_numeric
from abm_models.reading.table import ANNOTATIONS, Column, Renames, Table, read_table, show
from abm_models.reading.text import fold
from abm_models.reading.times import Clock, read_times, time_columns
from abm_models.support.errors import InputError, suggest, whole_number
from abm_models.support.limits import check_limit

if TYPE_CHECKING:
    import networkx

_IDENTIFIERS = ("agent", "id", "agent_id", "node", "node_id", "name")
_BEINGS = (
    "agent|node|case|person|patient|subject|participant|individual|pupil|animal|bird|ring|band|tag|plant|site"
)
_TRUTH = {"true": 1.0, "yes": 1.0, "false": 0.0, "no": 0.0}
_ENDS = (("source", "target"), ("from", "to"))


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

    A column `agent` (or `id`, `node`, `name`) names the agents and becomes the index. Agents named by whole
    numbers are sorted by them; others keep the table's order. `use` lists the covariates to keep, in order,
    and `intercept` puts a column of ones before them. The other options are those of `read_observations`.
    """
    wanted = [use] if isinstance(use, str) else list(use or ())
    found = read_table(
        table, [*_IDENTIFIERS, *wanted], columns=columns, decimal=decimal, encoding=encoding, sheet=sheet
    )
    key = found.find(*(name for name in _IDENTIFIERS if name not in map(fold, wanted)), "")
    rows = found.data_rows(key)
    if not rows:
        raise found.error("there are no agents; add a row for each")
    if use is not None:
        chosen = [found.need(name) for name in wanted]
    else:
        chosen = [c for c in _value_columns(found) if c is not key and c.key not in _IDENTIFIERS]
        found.check_spelling(column.name for column in chosen)
    if not chosen and not intercept:
        raise found.error("there are no covariates; add a column of numbers, or set the option intercept")
    values = [found.read(column, partial(_covariate, found.numbers), rows) for column in chosen]
    names = wanted or [column.name for column in chosen]
    if key is None:
        _refuse_totals(found, values, rows)
    if len(found.columns) == 1 and key is None:
        _refuse_gaps(found)
    agents = pd.Index(range(len(rows)) if key is None else identifiers(found, key, rows), name="agent")
    frame = pd.DataFrame(np.array(values).reshape(-1, len(rows)).T, index=agents, columns=names, dtype=float)
    if intercept:
        frame.insert(0, "intercept", 1.0, allow_duplicates=True)
    return frame.sort_index() if pd.api.types.is_integer_dtype(agents) else frame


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
    """Whether a column is headed like `case_id` or `AgentID`, and is different in every row."""
    headed = re.search(
        r"(?i:(^|[\W_])id($|[\W_]))|[a-z](ID|Id)$|^(ID|[Ii]d)[A-Z]", column.name
    ) or re.fullmatch(rf"({_BEINGS})_?(id|no\.?|nr|num|number|code|name|#)?", column.key)
    return bool(headed) and len(set(column.cells)) == len(column.cells)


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


def read_series(
    table: Any, *, start: Any = None, step: Any = None, day_first: bool | None = None, **options: Any
) -> np.ndarray:
    """The data of a `Simulator`: row t is what was seen at time t, or NaN. One column gives a vector.

    Without a column `time` or `date`, the rows are times 0, 1, 2 and so on.
    """
    found = read_table(table, ["time", "date"], **options)
    timing = time_columns(found, start)
    chosen = [column for column in _value_columns(found) if column not in timing]
    rows = found.data_rows(timing[0] if timing else None)
    if not chosen or not rows:
        raise found.error("there are no observations; add a column of numbers beside the times")
    if timing:
        times = read_times(found, timing[0], rows, Clock(start, step, day_first))
    elif start is not None or step is not None:
        raise InputError(f"the options start and step need a column 'time' or 'date' in {found.name}")
    else:  # an empty row is then a gap
        times = (rows + np.searchsorted(found.empty_rows, found.row_numbers)).tolist()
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


def read_edges(
    table: Any,
    agents: int | pd.DataFrame | Iterable[Any] | None = None,
    directed: bool = False,
    *,
    columns: Renames | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
) -> "networkx.Graph":
    """Read one edge from each row: the columns `source` and `target`, `from` and `to`, or the only two.

    `agents` is their number, their names in order, or the result of `read_covariates`. The graph's nodes are
    then their positions 0 to N - 1, with or without edges. Without `agents`, the nodes are the names in the
    table. The header is optional. The other options are those of `read_observations`.
    """
    import networkx

    labels = None if agents is None else Labels(_names(agents))
    if isinstance(table, np.ndarray | list | tuple) and len(table) and np.ndim(table) == 2:
        table = pd.DataFrame(table).rename(columns=dict(enumerate(_ENDS[0])))
    found = read_table(
        table,
        [name for pair in _ENDS for name in pair],
        labels.words[:10_000] if labels else (),
        is_data=partial(_is_edge, labels),
        columns=columns,
        decimal=decimal,
        encoding=encoding,
        sheet=sheet,
    )
    ends = _ends(found, labelled=labels is not None)
    convert = partial(identifier, found.numbers) if labels is None else partial(_agent, labels, found.numbers)
    rows = range(len(found.row_numbers))
    edges = list(zip(*(found.read(column, convert, rows) for column in ends), strict=True))
    graph = networkx.DiGraph() if directed else networkx.Graph()
    if labels is None:
        nodes = {node for edge in edges for node in edge}
        found.check_spelling(nodes)
        graph.add_nodes_from(sorted(nodes, key=lambda node: (isinstance(node, str), node)))
    else:
        graph.add_nodes_from(range(len(labels.labels)))
    graph.add_edges_from(edges)
    return graph


def _names(agents: Any) -> list[Any]:
    if isinstance(agents, Integral):
        return list(range(whole_number("agents", agents, 1)))
    if isinstance(agents, str) or not isinstance(agents, Iterable):
        raise InputError(f"agents must be a number, a list of names or the covariates, not {agents!r}")
    names = list(agents.index if isinstance(agents, pd.DataFrame) else agents)
    if len(set(names)) < len(names):
        raise InputError("agents repeats a name; make each one different")
    return names


def _is_edge(labels: Labels | None, row: list[Cell]) -> bool:
    """Whether a row is data. Half of an edge between known agents counts, so that its fault is reported."""
    cells = [cell for cell in row if cell is not None]
    if labels is not None and any(not looks_numeric(c) and labels.find(c) is not None for c in cells):
        return True
    return bool(cells) and looks_numeric(cells[0])


def _agent(labels: Labels, numbers: Numbers, cell: Cell) -> int:
    if cell is None:
        raise BadCell("but an agent is needed; fill it in")
    if (position := labels.find(cell, numbers)) is not None:
        return position
    if all(isinstance(label, Integral) for label in labels.labels):
        hint = f"they run from {min(labels.labels)} to {max(labels.labels)}"
    else:
        hint = suggest(cell, labels.labels)
    raise BadCell(f"which is not one of the agents; {hint}")


def _ends(table: Table, labelled: bool) -> list[Column]:
    """The two columns that hold the ends of the edges."""
    others = [column for column in table.columns if column.title and column.key not in ANNOTATIONS]
    ends = next(([table.need(a), table.need(b)] for a, b in _ENDS if table.find(a) and table.find(b)), None)
    if ends is None:
        others = [column for column in others if any(cell is not None for cell in column.cells)] or others
        unweighted = [c for c in others if c.key != "weight" and set(c.cells) != {"{}"}]  # networkx writes {}
        ends = unweighted if len(unweighted) == 2 else [table.need("source"), table.need("target")]
        if not labelled and not any(looks_numeric(cell) for column in ends for cell in column.cells):
            raise table.error(
                f"the first row ({ends[0].title!r}, {ends[1].title!r}) may be an edge or a header; "
                "head the columns 'source' and 'target'"
            )
    if unused := [column.title for column in others if column not in ends and set(column.cells) != {"{}"}]:
        titles = ", ".join(map(repr, unused))
        warnings.warn(f"{table.name}: left out {titles}; every row is one edge, with no weight", stacklevel=3)
    return ends
