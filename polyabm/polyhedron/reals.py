"""A basis for equalities among integer and real variables (Tang and Malleson 2022, section 4.4).

An equality that has a real variable is solved for one, so that no integer comes to depend on a real. What
remains involves integers alone, and is scaled to whole coefficients for the integer basis.
"""

import math
from dataclasses import dataclass
from fractions import Fraction

import numpy as np
from scipy import sparse

from abm_models import InputError
from polyabm.polyhedron.basis import Basis, solve_integers, substitute
from polyabm.polyhedron.markowitz import Elimination, Inconsistent, Row

_CANCELLED = 1e-11  # a sum this small, relative to its terms, is rounding error
_SMALLEST_PIVOT = 0.1  # relative to the largest real coefficient of its row
_LARGEST_DENOMINATOR = 10**5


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
