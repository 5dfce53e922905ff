"""The arrays that the flip kernels work on. Ranges are stored as starts: item i ends where i + 1 begins."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from abm_models.support.bundle import Bundle
from abm_models.support.limits import check_limit
from abm_models.support.records import pack, range_starts, record_type
from polyabm.polyhedron import NO_TABLE, Basis, Curves, Lookup, Polyhedron

UNIT = 64  # steps of the fixed-point logarithms in one nat
WALL = 2**40  # the penalty that keeps a non-basic variable within its bounds
FANOUT_BITS = 4  # each node of the sum tree has 16 children
OUTSIDE = NO_GROUP = -1

NOW = record_type(
    f8="log_p",  # the change in the exact log-density, without penalties, during the flip in hand
    i8="violation penalty size stamp proposed accepted infeasible abandoned work",
)


@dataclass(frozen=True, eq=False)
class Flips(Bundle):
    """One chain's state. Move 2 j adds column j, and move 2 j + 1 subtracts it.

    Only a block of columns moves at a time. Each has a slot, by which `gain` and the tree are indexed.
    """

    n_variables: int
    first_looked_up: int
    width: int
    n_sensors: int
    first_real: int  # the columns from here on move by real amounts
    now: Any  # one record of scalars
    value: Any  # of each row
    reading: Any  # of each of the lookup's forms
    slot: Any  # of each column, or OUTSIDE
    block: Any  # the column in each slot
    gain: Any  # for each move in the block, the change in log P̃
    tree: Any  # the proposal weights, then their sums, level by level
    levels: Any  # where each level of the tree begins
    journal: Any  # the moves since the last feasible state
    lengths: Any  # of those moves, in columns
    visited: Any  # for each row, the last block that grew through it
    rows: Any
    columns: Any  # ranges in `entries`
    entries: Any  # the rows that a column changes
    touching: Any  # the moves that raise a row, by increasing step
    reads: Any  # the readings that count a variable
    readings: Any  # each one's greatest value, and its range in `watchers`
    watchers: Any  # the groups that a reading steers
    base: Any
    sensors: Any  # (groups × sensors)
    rough_table: Any  # the factors of P̃
    weight_of: Any  # the proposal weight for each loss in log P̃
    table: Any
    linear: Any
    lookup: Any
    curves: Any  # ranges in `knots`, after a blank; where there are any, they stand in for the tables
    knots: Any


def _rough(table: np.ndarray) -> np.ndarray:
    """Fixed-point factors. Forbidden values take their neighbours' level; the exact density bars them."""
    finite = np.flatnonzero(np.isfinite(table))
    filled = np.interp(np.arange(len(table)), finite, table[finite])
    return np.rint(UNIT * np.clip(filled, -1e9, 1e9)).astype(np.int64)


def padded_table(table: np.ndarray) -> np.ndarray:
    """The factors, after a zero for the rows that have none."""
    return np.append(0.0, table)


def _lookup_arrays(lookup: Lookup, n_rows: int) -> tuple[np.ndarray, dict[str, Any]]:
    group, sensor = np.nonzero(lookup.stride)
    watched = lookup.reading[group, sensor]
    order = np.argsort(watched, kind="stable")
    counted = lookup.readings.T.tocsr().tocoo()
    used = (np.bincount(watched, minlength=len(lookup.top)) > 0)[counted.col]
    return range_starts(counted.row[used], n_rows), {
        "first_looked_up": lookup.first,
        "width": lookup.width,
        "n_sensors": lookup.stride.shape[1],
        "reading": np.zeros(len(lookup.top) + 1, dtype=np.int32),
        "reads": pack(reading=counted.col[used], weight=counted.data[used]),
        "readings": pack(top=np.append(lookup.top, 0), watchers=range_starts(watched, len(lookup.top))),
        "watchers": pack(group=group[order], stride=lookup.stride[group, sensor][order]),
        "base": lookup.base.astype(np.int32),
        "sensors": pack(
            reading=np.where(lookup.stride != 0, lookup.reading, 0).ravel(), stride=lookup.stride.ravel()
        ),
    }


def _no_lookup(n: int) -> Lookup:
    none, empty = np.zeros(0, dtype=int), np.zeros((0, 0), dtype=int)
    return Lookup(0, 1, none, empty, empty, sparse.csr_array((0, n), dtype=int), none)


def _matrix_arrays(polyhedron: Polyhedron, basis: Basis) -> tuple[np.ndarray, dict[str, Any]]:
    columns = basis.columns.tocsr()
    bound = columns.nnz + np.diff(columns.indptr)[polyhedron.forms.indices].sum()
    check_limit("memory_bytes", 70.0 * bound, "the flip chain", "use fewer steps or states")
    matrix = sparse.vstack([columns, polyhedron.forms @ columns], format="csr")
    matrix.eliminate_zeros()
    by_column, by_row = matrix.tocsc(), matrix.tocoo()
    order = np.argsort(by_row.row.astype(np.int64) << 32 | np.abs(by_row.data).astype(int), kind="stable")
    return matrix.indptr, {
        "columns": by_column.indptr.astype(np.int64),
        "entries": pack(row=by_column.indices, step=by_column.data),
        "touching": pack(move=(2 * by_row.col + (by_row.data < 0))[order], step=np.abs(by_row.data)[order]),
    }


def _curve_arrays(curves: Curves | None) -> dict[str, Any]:
    if curves is None:
        return {"curves": np.zeros(0, dtype=np.int64), "knots": pack(at=np.zeros(0), value=np.zeros(0))}
    return {"curves": np.append(0, curves.starts), "knots": pack(at=curves.knots, value=curves.values)}


def lay_out(polyhedron: Polyhedron, basis: Basis) -> Flips:
    """The arrays that all chains share. Give each chain its own `working_copy`."""
    n, n_rows = polyhedron.n_variables, len(polyhedron.lower)
    lookup = polyhedron.lookup or _no_lookup(n)
    reads, lookup_arrays = _lookup_arrays(lookup, n_rows)
    touching, matrix_arrays = _matrix_arrays(polyhedron, basis)
    slope, walled, group = np.zeros((3, n_rows + 1), dtype=np.int32)
    slope[:n] = np.rint(UNIT * polyhedron.slope)
    walled[basis.own[basis.own >= 0]] = 1
    group[:] = NO_GROUP
    group[lookup.first : lookup.first + lookup.width * len(lookup.base)] = np.arange(len(lookup.base)).repeat(
        lookup.width
    )
    table = padded_table(polyhedron.scores.table)
    rows = pack(
        lower=np.append(polyhedron.lower, 0),
        upper=np.append(polyhedron.upper, 0),
        table=np.append(polyhedron.table_start, NO_TABLE) + 1,
        slope=slope,
        walled=walled,
        group=group,
        touching=touching,
        reads=reads,
    )
    integers, longs = np.zeros(0, dtype=np.int32), np.zeros(0, dtype=np.int64)
    numbers = integers if polyhedron.curves is None else np.zeros(0)
    return Flips(
        n_variables=n,
        now=np.zeros(1, NOW),
        first_real=len(basis.own) - basis.n_real,
        value=numbers,
        lengths=numbers,
        slot=integers,
        block=integers,
        journal=integers,
        visited=integers,
        gain=longs,
        tree=longs,
        levels=longs,
        rows=rows,
        rough_table=_rough(table),
        # A move that is merely unlikely keeps a weight of 1, so that the chain can reach every state.
        weight_of=np.maximum(np.rint(2.0**32 * np.exp(-np.arange(23 * UNIT) / UNIT)), 1).astype(np.int64),
        table=table,
        linear=polyhedron.scores.linear.astype(float),
        lookup=polyhedron.scores.lookup.astype(float),
        **lookup_arrays,
        **matrix_arrays,
        **_curve_arrays(polyhedron.curves),
    )


def steered(template: Flips, table: np.ndarray, variables: np.ndarray, slopes: np.ndarray) -> Flips:
    """The same arrays with other proposals: from another table of factors, and some variables' slopes."""
    rows = template.rows.copy()
    rows["slope"][variables] = np.rint(UNIT * slopes)
    return replace(template, rows=rows, rough_table=_rough(padded_table(table)))


def working_copy(template: Flips, block_size: int, longest_excursion: int) -> Flips:
    """Room for one chain, which moves up to `block_size` columns at a time."""
    fanout, sizes = 1 << FANOUT_BITS, [2 * max(block_size, 1)]
    while sizes[-1] > 1:
        sizes[-1] += -sizes[-1] % fanout
        sizes.append(sizes[-1] // fanout)
    return replace(
        template,
        now=np.zeros(1, NOW),
        value=np.zeros(len(template.rows) - 1, dtype=template.value.dtype),
        reading=np.zeros_like(template.reading),
        slot=np.full(len(template.columns) - 1, OUTSIDE, dtype=np.int32),
        block=np.zeros(block_size, dtype=np.int32),
        gain=np.zeros(2 * block_size, dtype=np.int64),
        tree=np.zeros(sum(sizes), dtype=np.int64),
        levels=np.cumsum([0, *sizes[:-1]]),
        journal=np.zeros(longest_excursion, dtype=np.int32),
        lengths=np.ones(longest_excursion, dtype=template.value.dtype),
        visited=np.zeros(len(template.rows), dtype=np.int32),
    )
