"""A sparse basis for the integer solutions of the equalities (Tang and Malleson 2022, section 4.4).

Nearly every pivot is a variable that appears in just one unsolved equality. Those cause no fill among the
equalities, so they are taken in bulk, round after round, and the Markowitz search sees only what remains.

An equality that has a real variable is solved for one, so that no integer comes to depend on a real. What
remains involves integers alone, and is scaled to whole coefficients for the integer basis.
"""

import math
from dataclasses import dataclass
from fractions import Fraction

import numpy as np
from scipy import sparse

from abm_models import InputError
from abm_models.support.limits import check_limit
from polyabm.polyhedron.markowitz import Elimination, Inconsistent, Row
from polyabm.polyhedron.polyhedron import Polyhedron

_RELUCTANCE = 1000.0
_BYTES_PER_ENTRY = 150  # by the time that the flip chain has been laid out
_CANCELLED = 1e-11  # a sum this small, relative to its terms, is rounding error
_SMALLEST_PIVOT = 0.1  # relative to the largest real coefficient of its row
_LARGEST_DENOMINATOR = 10**5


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


@dataclass(frozen=True, eq=False)
class MixedBasis:
    """A basis, and the affine map that works out the basic real variables from all the others."""

    basis: Basis
    completion: sparse.csr_array  # (n, n + 1); the last column is the constant

    def completed(self, x: np.ndarray) -> np.ndarray:
        """The point with its basic real variables recomputed, which removes their rounding errors."""
        return np.asarray(self.completion @ np.append(x, 1.0))


class _RealElimination(Elimination):
    """Pivots on real variables. Equalities that have none left are set aside in `remaining`."""

    def __init__(
        self, rows: dict[int, Row], constants: dict[int, float], cost: np.ndarray, real: np.ndarray
    ) -> None:
        self._real = real
        self.remaining: dict[int, tuple[Row, float]] = {}
        super().__init__(rows, constants, cost)

    def _sum(self, first: float, second: float) -> float:
        return first + second if abs(first + second) > _CANCELLED * abs(first) else 0.0

    def _insert(self, index: int, row: Row, constant: float) -> None:
        if any(self._real[column] for column in row):
            self._hold(index, row, constant)
        elif row:
            self.remaining[index] = row, constant
        elif constant:
            raise Inconsistent(index)

    def _may_pivot(self, index: int, column: int) -> bool:
        row = self._rows[index]
        largest = max(abs(value) for j, value in row.items() if self._real[j])
        return bool(self._real[column] and abs(row[column]) >= _SMALLEST_PIVOT * largest)

    def _step(self) -> None:
        pivot = self._best_pivot(1)
        assert pivot is not None  # the largest real coefficient of any row will do
        row, constant = self._remove(pivot[0])
        divisor = row.pop(pivot[1])
        self._define(
            pivot[1], constant / divisor, {column: -value / divisor for column, value in row.items()}
        )


def _in_whole_numbers(index: int, row: Row, constant: float) -> tuple[Row, int]:
    values = np.array(list(row.values()))
    if np.all(values == np.rint(values)):
        scale = 1.0
    else:
        smallest = np.abs(values).min()
        ratios = (Fraction(value / smallest).limit_denominator(_LARGEST_DENOMINATOR) for value in values)
        scale = math.lcm(*(ratio.denominator for ratio in ratios)) / smallest
    whole = np.rint(scale * values)
    if np.abs(whole).max() >= 2**30 or not np.allclose(scale * values, whole, rtol=1e-12, atol=0):
        raise InputError(
            f"equality {index} ties integers together with coefficients that are not simple fractions; "
            "write it with whole coefficients"
        )
    if not math.isclose(scale * constant, round(scale * constant), rel_tol=1e-12, abs_tol=1e-7):
        raise Inconsistent(index)
    return dict(zip(row, whole.astype(int).tolist(), strict=True)), round(scale * constant)


def _matrix(rows: dict[int, Row], shape: tuple[int, int], dtype: type) -> sparse.csr_array:
    entries = np.array([(i, j, value) for i, row in rows.items() for j, value in row.items()]).reshape(-1, 3)
    return sparse.csr_array((entries[:, 2].astype(dtype), tuple(entries[:, :2].T.astype(int))), shape=shape)


def find_mixed_basis(
    equalities: sparse.csr_array, constants: np.ndarray, real: np.ndarray, cost: np.ndarray
) -> MixedBasis:
    """Solve the equalities, where `real` marks the real variables. May raise `Inconsistent`."""
    m, n = equalities.shape
    listed = equalities.tolil()
    rows = {i: dict(zip(listed.rows[i], listed.data[i], strict=True)) for i in range(m)}
    reals = _RealElimination(rows, dict(enumerate(constants.tolist())), cost, real)

    whole = {i: _in_whole_numbers(i, *equality) for i, equality in reals.remaining.items()}
    totals = np.zeros(m, dtype=np.int64)
    totals[list(whole)] = [total for _, total in whole.values()]
    matrix = _matrix({i: row for i, (row, _) in whole.items()}, (m, n), np.int64)
    integers = solve_integers(matrix, totals, real, np.zeros(n, dtype=np.int64), cost)

    kept = np.ones(n + 1)  # the constant is one more variable, which is always 1
    kept[list(reals.definitions)] = 0
    defined = {j: terms | {n: constant} for j, (constant, terms) in reals.definitions.items()}
    seeds = sparse.diags_array(kept, format="csr")
    completion = substitute(_matrix(defined, (n + 1, n + 1), float), seeds)[:n]
    free = np.flatnonzero(real & (kept[:n] > 0))
    columns = sparse.hstack([clean_product(completion[:, :n], integers.columns), completion[:, free]], "csc")
    own = np.append(integers.own, np.full(len(free), -1))
    return MixedBasis(
        Basis(completion @ np.append(integers.origin, 1.0), columns, own, len(free)), completion
    )


def clean_product(left: sparse.csr_array, right: sparse.csc_array) -> sparse.csc_array:
    """The product of two matrices, less the entries that are only rounding error."""
    product = left @ right
    cleaned = sparse.csc_array(product.multiply(abs(product) > _CANCELLED * (abs(left) @ abs(right))))
    cleaned.eliminate_zeros()
    return cleaned
