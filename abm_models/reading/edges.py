"""A table of contacts, read into a graph."""

import warnings
from collections.abc import Iterable
from functools import partial
from numbers import Integral
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from abm_models.reading.cells import BadCell, Cell, Numbers, looks_numeric
from abm_models.reading.labels import Labels
from abm_models.reading.numeric import identifier
from abm_models.reading.table import ANNOTATIONS, Column, Renames, Table, read_table
from abm_models.support.errors import InputError, suggest, whole_number

if TYPE_CHECKING:
    import networkx

_ENDS = (("source", "target"), ("from", "to"))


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
    position = labels.find(cell, numbers)
    if position is not None:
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
