"""A polyhedron with a distribution on its points (Tang and Malleson 2022, sections 3.1 and 4.2.1)."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

NO_TABLE = -1


@dataclass(frozen=True, eq=False)
class Lookup:
    """The part of the log-density that is not a sum of functions of linear forms.

    Group g is the `width` variables from `first + g * width` on. Each adds its value times an entry of one
    row of a table. The row is `base[g] + Σ_k stride[g, k] * clip(readings[reading[g, k]] @ x, 0, top)`.
    """

    first: int
    width: int
    base: np.ndarray  # (G,)
    reading: np.ndarray  # (G, K); ignored where the stride is 0
    stride: np.ndarray  # (G, K)
    readings: sparse.csr_array  # (R, n)
    top: np.ndarray  # (R,)


@dataclass(frozen=True, eq=False)
class Scores:
    """The numbers in the exact log-density. They may change while the polyhedron stays the same."""

    table: np.ndarray  # the factors of rows; minus infinity forbids a value
    linear: np.ndarray  # (n,): the coefficient of each variable
    lookup: np.ndarray  # the lookup's table, flat; minus infinity forbids a positive value


@dataclass(frozen=True, eq=False)
class Curves:
    """Factors of real rows: finite, straight between their knots, and level beyond them."""

    starts: np.ndarray  # curve i has the knots from `starts[i]` up to `starts[i + 1]`
    knots: np.ndarray  # increasing within each curve
    values: np.ndarray


@dataclass(frozen=True, eq=False)
class Polyhedron:
    """Integer vectors x with `equalities @ x == constants` and every row between its bounds.

    The rows are the n variables and then the m forms, `forms @ x`. The log-density is the sum of each row's
    factor, `scores.table[table_start + row - lower]`, the linear term, and the lookup. Proposals use the
    linearly factorised approximation that has `slope @ x` in place of the last two.

    With `curves`, the rows are real numbers, and `table_start` is the number of each one's curve.
    """

    equalities: sparse.csr_array
    constants: np.ndarray
    forms: sparse.csr_array
    lower: np.ndarray  # (n + m,)
    upper: np.ndarray  # (n + m,)
    table_start: np.ndarray  # (n + m,), or NO_TABLE
    slope: np.ndarray  # (n,)
    scores: Scores
    lookup: Lookup | None = None
    # Breaks ties between pivots: those of higher rank become basic first, and negative ones only if need be.
    # An infinite rank goes first even at the cost of a denser basis.
    rank: np.ndarray | None = None
    curves: Curves | None = None

    @property
    def n_variables(self) -> int:
        """The number of variables, n."""
        return int(self.forms.shape[1])

    def contains(self, x: np.ndarray) -> bool:
        """Whether a point meets the linear constraints."""
        rows = np.concatenate([x, self.forms @ x])
        inside = np.all((self.lower <= rows) & (rows <= self.upper))
        return bool(inside and np.array_equal(self.equalities @ x, self.constants))
