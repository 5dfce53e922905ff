"""A sparse basis for the integer solutions of the equalities (Tang and Malleson 2022, section 4.4).

Nearly every pivot is a variable that appears in just one unsolved equality. Those cause no fill among the
equalities, so they are taken in bulk, round after round, and the Markowitz search sees only what remains.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from abm_models import InputError
from abm_models.support.limits import check_limit
from polyabm.polyhedron.markowitz import Elimination
from polyabm.polyhedron.polyhedron import Polyhedron

_RELUCTANCE = 1000.0
_BYTES_PER_ENTRY = 150  # by the time that the flip chain has been laid out


@dataclass(frozen=True, eq=False)
class Basis:
    """The solutions are exactly `origin + columns @ z`, one for each integer vector z.

    `own[j]` is the non-basic variable that equals `z[j]`, or -1 after a change of variables. For the last
    `n_real` columns, z is any real number.
    """

    origin: np.ndarray
    columns: sparse.csc_array
    own: np.ndarray
    n_real: int = 0

    def nearest(self, x: np.ndarray) -> np.ndarray:
        """The solution that shares its non-basic variables with `x`."""
        return self.origin + self.columns @ np.where(self.own >= 0, x[self.own], 0)


def _peel(matrix: sparse.csr_array, cost: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Pivots (rows, columns) on columns that have one entry among the rows not yet taken."""
    n_rows, n = matrix.shape
    by_column = matrix.tocsc()
    count, waiting = np.diff(by_column.indptr), np.ones(n_rows, dtype=bool)
    candidates, pivots = np.flatnonzero(count == 1), [np.zeros((2, 0), dtype=int)]
    while len(candidates := candidates[cost[candidates] < _RELUCTANCE]):
        entries = by_column[:, candidates].tocoo()
        usable = waiting[entries.row] & (np.abs(entries.data) == 1)
        rows, columns = entries.row[usable], candidates[entries.col[usable]]
        order = np.argsort(cost[columns], kind="stable")
        rows, first = np.unique(rows[order], return_index=True)
        pivots.append(np.stack([rows, columns[order][first]]))
        waiting[rows] = False
        touched = np.bincount(matrix[rows].indices, minlength=n)
        count -= touched
        candidates = np.flatnonzero((count == 1) & (touched > 0))
    rows, columns = np.hstack(pivots)
    return rows, columns


def _eliminate(
    matrix: sparse.csr_array, constants: np.ndarray, rows: np.ndarray, cost: np.ndarray
) -> Elimination:
    spans = {int(i): slice(matrix.indptr[i], matrix.indptr[i + 1]) for i in rows}
    terms = {
        i: dict(zip(matrix.indices[s].tolist(), matrix.data[s].tolist(), strict=True))
        for i, s in spans.items()
    }
    return Elimination(terms, {i: int(constants[i]) for i in spans}, cost)


def substitute(definitions: sparse.csr_array, seeds: sparse.csr_array) -> sparse.csr_array:
    """The sum of `definitions ** k @ seeds`, which ends because no definition leads back to itself."""
    by_column, terms, size = definitions.T.tocsr(), [seeds.tocoo()], 0
    term = seeds.T.tocsr()
    while (term := term @ by_column).nnz:
        size += term.nnz
        check_limit("memory_bytes", _BYTES_PER_ENTRY * size, "the sparse basis", "use fewer steps or states")
        if np.abs(term.data).max() >= 2**30:
            raise InputError("solving the equalities needs coefficients above 2³⁰; use smaller coefficients")
        terms.append(term.T.tocoo())
    data, rows, columns = (
        np.concatenate([getattr(t, part) for t in terms]) for part in ("data", "row", "col")
    )
    total = sparse.csr_array((data, (rows, columns)), shape=seeds.shape)
    total.eliminate_zeros()
    return total


def find_basis(polyhedron: Polyhedron) -> Basis:
    """Solve the equalities, with the variables whose bounds meet held there. May raise `Inconsistent`."""
    n = polyhedron.n_variables
    fixed = polyhedron.lower[:n] == polyhedron.upper[:n]
    rank = np.zeros(n) if polyhedron.rank is None else polyhedron.rank
    cost = np.bincount(polyhedron.forms.indices, minlength=n) + np.where(
        rank < 0, _RELUCTANCE, 1 / (1 + abs(rank))
    )
    cost = np.where(rank < 0, cost, np.minimum(cost, _RELUCTANCE - 1) * np.isfinite(rank))
    values = np.where(fixed, polyhedron.lower[:n], 0).astype(np.int64)
    return solve_integers(polyhedron.equalities, polyhedron.constants, fixed, values, cost)


def solve_integers(
    equalities: sparse.csr_array,
    constants: np.ndarray,
    fixed: np.ndarray,
    values: np.ndarray,
    cost: np.ndarray,
) -> Basis:
    """The basis with the `fixed` variables at their `values`. Those of low `cost` become basic first."""
    n, constants = len(fixed), constants - equalities @ values
    matrix = sparse.csr_array(equalities, dtype=np.int64, copy=True)
    matrix.data[fixed[matrix.indices]] = 0
    matrix.eliminate_zeros()
    rows, pivots = _peel(matrix, cost)
    unsolved = (np.diff(matrix.indptr) > 0) | (constants != 0)
    unsolved[rows] = False
    core = _eliminate(matrix, constants, np.flatnonzero(unsolved), cost)

    peeled = matrix[rows].tocoo()
    is_pivot = peeled.col == pivots[peeled.row]
    sign = np.zeros(len(rows), dtype=np.int64)
    sign[peeled.row[is_pivot]] = peeled.data[is_pivot]
    values = np.append(values, np.zeros(core.n_variables - n, dtype=np.int64))
    values[pivots] = sign * constants[rows]
    values[list(core.definitions)] = [constant for constant, _ in core.definitions.values()]
    from_core = [(j, k, value) for j, (_, terms) in core.definitions.items() for k, value in terms.items()]
    from_peel = np.stack([pivots[peeled.row], peeled.col, -sign[peeled.row] * peeled.data])[:, ~is_pivot]
    defined, used, multiple = np.hstack([from_peel, np.array(from_core, dtype=np.int64).reshape(-1, 3).T])
    definitions = sparse.csr_array((multiple, (defined, used)), shape=2 * (core.n_variables,))

    free = np.append(~fixed, np.ones(core.n_variables - n, dtype=bool))
    free[pivots] = free[list(core.definitions)] = False
    own = np.flatnonzero(free)
    units = sparse.csr_array((np.ones_like(own), (own, np.arange(len(own)))), shape=(len(free), len(own)))
    solved = substitute(definitions, sparse.hstack([units, sparse.csr_array(values[:, None])], format="csr"))
    solved = solved[:n].tocsc()
    return Basis(solved[:, [len(own)]].toarray().ravel(), solved[:, : len(own)], np.where(own < n, own, -1))
