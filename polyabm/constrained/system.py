"""A declaration, solved: its basis, and the rows that the flip chain follows.

The rows are the variables, then the inequalities, then the entries of the factors' forms. A row leaves out
its form's constant.
"""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from abm_models import InputError
from polyabm.constrained.declaration import Declaration, Linear
from polyabm.polyhedron import Inconsistent, find_mixed_basis
from polyabm.polyhedron.basis import clean_product

_PROPAGATIONS = 20
_ROUNDING = 1e-9


def _stacked(forms: Sequence[Linear], n: int) -> tuple[sparse.csr_array, np.ndarray]:
    weights = sparse.vstack([sparse.csr_array((0, n)), *(form.weights for form in forms)], format="csr")
    return weights, np.concatenate([np.zeros(0), *(form.constant for form in forms)])


def _least_terms(entries: sparse.coo_array, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
    return np.asarray(entries.data * np.where(entries.data > 0, lower[entries.col], upper[entries.col]))


def _least(matrix: sparse.csr_array, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
    entries = matrix.tocoo()
    return np.bincount(entries.row, _least_terms(entries, lower, upper), matrix.shape[0])


def _implied_bounds(
    matrix: sparse.csr_array, limits: np.ndarray, lower: np.ndarray, upper: np.ndarray, real: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Bounds on the variables, tightened by `matrix @ x <= limits` one row at a time."""
    entries, lower, upper = matrix.tocoo(), lower.copy(), upper.copy()
    for _ in range(_PROPAGATIONS):
        terms = _least_terms(entries, lower, upper)
        unbounded, finite = np.isinf(terms), np.nan_to_num(terms, neginf=0)
        others = np.bincount(entries.row, finite)[entries.row] - finite
        usable = np.bincount(entries.row, unbounded)[entries.row] == unbounded
        bound, rising = (limits[entries.row] - others) / entries.data, entries.data > 0
        sizes = np.abs(limits[entries.row]) + np.bincount(entries.row, np.abs(finite))[entries.row]
        margin = 1e-13 * sizes / np.abs(entries.data)
        np.minimum.at(upper, entries.col[usable & rising], (bound + margin)[usable & rising])
        np.maximum.at(lower, entries.col[usable & ~rising], (bound - margin)[usable & ~rising])
        lower, upper = np.where(real, lower, np.ceil(lower)), np.where(real, upper, np.floor(upper))
        if np.any(lower > upper):  # the search for a start will name the conflict
            break
    return lower, np.maximum(lower, upper)


class System:
    """What follows from a declaration, whatever the tuning."""

    def __init__(self, declaration: Declaration) -> None:
        self.declaration, variables = declaration, declaration.variables
        self.real = np.concatenate([np.full(v.lower.size, v.real) for v in variables])
        self.n = n = len(self.real)
        lower, upper = (
            np.concatenate([np.ravel(getattr(v, end)) for v in variables]) for end in ("lower", "upper")
        )
        self.equalities, self.constants = self._with_fixed(lower, upper)
        inequalities, excess = _stacked(declaration.inequalities, n)
        factored, self.offsets = _stacked([factor.form for factor in declaration.factors], n)
        self.first_factor = n + len(excess)
        self.rows = sparse.vstack([sparse.eye_array(n), inequalities, factored], format="csr")
        self.lower = np.concatenate([lower, np.full(self.rows.shape[0] - n, -np.inf)])
        self.upper = np.concatenate([upper, -excess, np.full(len(self.offsets), np.inf)])

        both = sparse.vstack([self.equalities, -self.equalities, inequalities], format="csr")
        limits = np.concatenate([self.constants, -self.constants, -excess])
        implied = _implied_bounds(both, limits, lower, upper, self.real)
        # The range of each factor's argument, and whether it is always a whole number.
        self.reach = np.stack([_least(factored, *implied), -_least(-factored, *implied)]) + self.offsets
        self.whole = self._whole(self.rows)[self.first_factor :] & (self.offsets % 1 == 0)

        try:
            cost = np.bincount(self.rows[n:].indices, minlength=n) + 1 / (2 + implied[1] - implied[0])
            self.solution = find_mixed_basis(
                self.equalities, self.constants, self.real, np.minimum(cost, 500)
            )
        except Inconsistent as error:
            raise InputError(
                f"{self._equality_name(error.equality)} contradicts the other equalities, or has no solution "
                "in whole numbers; correct or remove one of them"
            ) from None
        self.basis = self.solution.basis
        self.steps = clean_product(self.rows, self.basis.columns)  # what each column adds to each row
        self.n_whole_columns = len(self.basis.own) - self.basis.n_real
        self.continuous = abs(self.steps[:, self.n_whole_columns :]).sum(axis=1) > 0

    def _with_fixed(self, lower: np.ndarray, upper: np.ndarray) -> tuple[sparse.csr_array, np.ndarray]:
        matrix, constants = _stacked(self.declaration.equalities, self.n)
        fixed = np.flatnonzero(lower == upper)
        held = sparse.eye_array(self.n, format="csr")[fixed]
        return sparse.vstack([matrix, held], format="csr"), np.append(-constants, lower[fixed])

    def _whole(self, matrix: sparse.csr_array) -> np.ndarray:
        entries = matrix.tocoo()
        return (
            np.bincount(entries.row, self.real[entries.col] | (entries.data % 1 != 0), matrix.shape[0]) == 0
        )

    def _equality_name(self, index: int) -> str:
        names = [form.name for form in self.declaration.equalities for _ in form.constant]
        return names[index] if index < len(names) else "a variable that its bounds fix"

    def tolerant_bounds(self) -> tuple[np.ndarray, np.ndarray]:
        """The rows' bounds, with room for rounding where a row can rest on one, as 0.1 + 0.2 does on 0.3."""
        sizes = np.maximum(abs(self.rows).sum(axis=1), np.nan_to_num(np.abs(self.upper), posinf=0) * 1e-3)
        margin = np.where(self.continuous, 0, _ROUNDING * sizes)
        return self.lower - margin, self.upper + margin

    def settled(self, x: np.ndarray) -> np.ndarray:
        """A point of the chain, rid of rounding errors."""
        return np.clip(self.solution.completed(x), self.lower[: self.n], self.upper[: self.n])

    def arguments(self, x: np.ndarray) -> np.ndarray:
        """The values of the entries of the factors' forms."""
        return np.clip((self.rows @ x)[self.first_factor :] + self.offsets, *self.reach)

    def is_fixed(self, weights: sparse.csr_array) -> np.ndarray:
        """Whether the equalities leave each of these forms just one value."""
        return np.diff(clean_product(weights, self.basis.columns).tocsr().indptr) == 0
