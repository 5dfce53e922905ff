"""A network of contacts, from a list of edges or from a matrix."""

from collections.abc import Iterable, Mapping
from functools import partial
from numbers import Integral
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import sparse

from abm_models.reading.cells import BadCell, Cell, Labels, Numbers, is_missing, looks_numeric
from abm_models.reading.layout import all_labels
from abm_models.reading.numeric import identifier
from abm_models.reading.reports import truth
from abm_models.reading.sheets import Sheet, read_sheet
from abm_models.reading.table import ANNOTATIONS, Column, Renames, Table, read_table
from abm_models.reading.text import fold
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
    table. The header is optional. A square matrix, dense or sparse, has an edge from a row's agent to a
    column's wherever it is not 0. The other options are those of `read_observations`.
    """
    import networkx

    if not isinstance(columns, Mapping | None):
        raise InputError(f"columns must map your names to ours, as in {{'a': 'source'}}, not {columns!r}")
    labels = None if agents is None else Labels(_names(agents))
    names, words = [name for pair in _ENDS for name in pair], labels.words[:10_000] if labels else []
    bare = isinstance(table, np.ndarray | list | tuple) and all(np.ndim(row) == 1 for row in table)
    if (
        isinstance(table, np.ndarray)
        and table.dtype.kind in "biuf"
        and table.shape[1:] == (len(table),) > (4,)
    ):
        table = sparse.csr_array(table) if np.isfinite(table).all() else table  # quicker than cell by cell
    if sparse.issparse(table):
        grid = Sheet("the matrix")
    else:
        grid = read_sheet(table, set(map(fold, [*names, *words, *(columns or ())])), encoding, sheet, decimal)
    found = Table(
        grid.name, [], [], [], [], Numbers(grid.rows, grid.separator, decimal), grid.guessed_encoding
    )
    matrix = (None, table) if sparse.issparse(table) else None if columns else _matrix(grid, found, labels)
    if matrix is not None:
        nodes, edges = _edges_of_matrix(found, matrix[0], matrix[1], labels, directed)
    else:
        if bare and grid.header:
            grid.header[:2] = _ENDS[0]
        is_data = partial(_is_edge, labels)
        found = read_table(grid, names, words, is_data=is_data, columns=columns, decimal=decimal)
        ends, rows = _ends(found, labelled=labels is not None), range(len(found.row_numbers))
        convert = partial(_agent, labels, found.numbers)
        edges = list(zip(*(found.read(column, convert, rows) for column in ends), strict=True))
        nodes = [node for edge in edges for node in edge]
    graph = networkx.DiGraph() if directed else networkx.Graph()
    if labels is None:
        found.check_spelling(nodes)
        graph.add_nodes_from(sorted(set(nodes), key=lambda node: (isinstance(node, str), node)))
    else:
        graph.add_nodes_from(range(len(labels.labels)))
    graph.add_edges_from(edges)
    return graph


def _matrix(grid: Sheet, table: Table, labels: Labels | None) -> tuple[list[Cell] | None, np.ndarray] | None:
    """The names of the agents, if it has any, and the entries, if the sheet is a square matrix."""
    lines = ([grid.header] if grid.header else []) + grid.rows
    if not 3 <= len(lines) <= max(map(len, lines), default=0) + 1:
        return None
    size = 1 + max((at for row in lines for at, cell in enumerate(row) if cell is not None), default=0)
    if size < 3 or not size - 1 <= len(lines) <= size + 1:
        return None
    lines = [row[:size] for row in lines]  # without the cell that a separator at the end adds
    top, firsts = lines[0], [row[0] for row in lines[1:]]

    def same(one: Cell, other: Cell) -> bool:  # R puts an X before a heading that is a number
        return fold(other).removesuffix(".0") in (fold(one), fold(one).removeprefix("x"))

    heads = top[-len(firsts) :]
    plain = [[f"{v}{n + first}" for n in range(len(heads))] for v, first in (("V", 1), ("X", 1), ("", 0))]
    automatic, beside = list(map(str, heads)) in plain, len(lines[1]) == len(lines)
    by_name = {fold(cell): cell for cell in firsts}
    if beside and len(heads) == len(firsts) == len(by_name) and all(map(same, heads, firsts)):
        unnamed = automatic and labels is not None and not all_labels(firsts, labels)
        names, rows = None if unnamed else firsts, [row[1:] for row in lines[1:]]
    elif beside and len(by_name) == len(firsts) > 2 and set(map(fold, heads)) == set(by_name):
        order = [list(map(fold, heads)).index(name) + 1 for name in by_name]
        names, rows = firsts, [[(row + [None] * size)[at] for at in order] for row in lines[1:]]
    elif beside and automatic and top[0] in (None, heads[0]):
        names, rows = None, [row[1:] for row in lines[1:]]
    elif len(lines) == size + 1 and (automatic or labels is None or all_labels(top, labels)):
        names, rows = None if automatic else top, lines[1:]
    elif len(lines) == size and grid.header is None:
        names, rows = None, lines
    else:
        return None
    entries = {cell: truth(cell) for row in rows for cell in row}
    if any(said is None and not (is_missing(c) or looks_numeric(c)) for c, said in entries.items()):
        return None
    if any(len(row) != len(rows) for row in rows) or (
        names and any(fold(c) in (*_ENDS[0], *_ENDS[1], "weight") for c in top)
    ):
        return None
    try:
        value = {
            c: np.nan if is_missing(c) else table.numbers.real(c) if s is None else s
            for c, s in entries.items()
        }
    except BadCell as reason:
        raise table.error(f"an entry of the matrix cannot be read, {reason}") from None
    values = np.array([[value[cell] for cell in row] for row in rows], dtype=float)
    # A few edges with a weight or a date beside them also make a square.
    usual = np.isin(np.nan_to_num(values), (0, 1)).all() or (
        np.array_equal(values, values.T, equal_nan=True) and len(set(values.diagonal())) == 1
    )
    hollow = not np.nan_to_num(values.diagonal()).any()
    return (
        (names, values) if usual or hollow or names is firsts or (names is None and len(rows) > 4) else None
    )


def _edges_of_matrix(
    table: Table, names: list[Cell] | None, values: Any, labels: Labels | None, directed: bool
) -> tuple[list[Any], list[tuple[Any, Any]]]:
    """The nodes and the edges."""
    size = values.shape[0]
    if values.shape != (size, size) or (labels and names is None and size != len(labels.labels)):
        raise table.error(f"the matrix has the shape {values.shape}; give a row and a column for each agent")
    nodes = list(range(size))
    for at, name in enumerate(names or ()):
        try:
            nodes[at] = _agent(labels, table.numbers, name)
        except BadCell as reason:
            raise table.error(f"the matrix names {name!r}, {reason}") from None
    if not sparse.issparse(values):
        unknown = np.isnan(values) & ~np.eye(size, dtype=bool)
        if (values == 0).any() and (unknown if directed else unknown & unknown.T).any():
            raise table.error("the matrix has both zeros and missing entries; write 0 where there is no edge")
        values = np.nan_to_num(values)
    linked = sparse.coo_array(values, dtype=float).tocsr()
    linked.eliminate_zeros()
    if (linked.data != 1).any():
        table.warn("every entry of the matrix that is not 0 is one edge, with no weight")
    linked = linked.astype(bool)
    one_sided = not (sparse.tril(linked, -1).nnz and sparse.triu(linked, 1).nnz)
    if not directed and not one_sided and (linked != linked.T).nnz:
        table.warn("the matrix is not symmetric, but each edge goes both ways; see the option directed")
    return nodes, [(nodes[row], nodes[column]) for row, column in zip(*linked.nonzero(), strict=True)]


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


def _agent(labels: Labels | None, numbers: Numbers, cell: Cell) -> Any:
    if cell is not None and is_missing(cell) and (labels is None or labels.find(cell) is None):
        raise BadCell(
            "a missing value; fill it in or remove the row, or if it is a name, list it in the option agents"
        )
    if labels is None:
        return identifier(numbers, cell)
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
        table.warn(f"left out {titles}; every row is one edge, with no weight")
    return ends
