"""The flip chain as one chain uses it."""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from polyabm.polyhedron import Basis, Polyhedron, Scores, find_basis
from polyabm.polyhedron.flips.arrays import UNIT, Flips, lay_out, padded_table, working_copy
from polyabm.polyhedron.flips.density import assess, set_point
from polyabm.polyhedron.flips.metropolis import run_visits
from polyabm.polyhedron.flips.proposals import choose_block, weigh_block

BLOCK_SIZE = 1200  # columns that move together, where all need not
LONGEST_EXCURSION = 3000  # steps, within such a block
_NEVER = 2**62
_INFEASIBLE_SHARE = 0.6  # the paper advises 50 to 80%
_SMALL, _SMALL_SHARE = 2000, 0.85  # among few columns an excursion soon ends, so a hotter chain mixes better
_HOTTEST, _COLDEST = 1.0, 40.0


@dataclass(frozen=True, eq=False)
class FlipSpace:
    """What all the chains on one polyhedron share."""

    basis: Basis
    arrays: Flips
    forms: sparse.csc_array

    @classmethod
    def of(cls, polyhedron: Polyhedron, basis: Basis | None = None) -> "FlipSpace":
        """Lay out a basis, by default the integer one, whose search may raise `Inconsistent`."""
        basis, forms = basis or find_basis(polyhedron), polyhedron.forms.tocsc()
        arrays = lay_out(polyhedron, basis)
        forms.indptr, forms.indices = forms.indptr.astype(np.int32), forms.indices.astype(np.int32)
        forms.data = forms.data.astype(arrays.value.dtype)
        return cls(basis, arrays, forms)

    @property
    def n_columns(self) -> int:
        """The number of columns in the basis."""
        return len(self.basis.own)


def first_penalty(block_size: int) -> float:
    """A penalty (1 / temperature) at which excursions in a block of this size are rare."""
    return math.log(block_size + 1) + 1


class FlipChain:
    """Flips within blocks of at most `block_size` columns. `penalty` is the inverse of the temperature."""

    def __init__(self, space: FlipSpace, block_size: int, longest_excursion: int, penalty: float) -> None:
        self.space = space
        self.arrays = working_copy(space.arrays, min(block_size, space.n_columns), longest_excursion)
        self.penalty = penalty
        self._weighed = False  # whether the tree matches the point and the penalty

    @property
    def point(self) -> np.ndarray:
        """A view of the variables."""
        return self.arrays.value[: self.arrays.n_variables]

    def counter(self, name: str) -> int:
        """`violation`, or a running total: `proposed`, `accepted`, `infeasible`, `abandoned` or `work`."""
        return int(self.arrays.now[name][0])

    def load(self, point: np.ndarray, feasible: bool = True) -> None:
        """Go to a solution of the equalities. Unless it is known to be feasible, measure its violation."""
        forms, value = self.space.forms, self.arrays.value
        if value.dtype.kind == "f":  # start the forms afresh, so that rounding errors cannot pile up
            value[:] = 0
        set_point(self.arrays, point.astype(value.dtype, copy=False), forms.indptr, forms.indices, forms.data)
        self.arrays.now["violation"], self._weighed = 0, False
        if not feasible:
            assess(self.arrays)

    def set_scores(self, scores: Scores) -> None:
        """Change the exact density, but not the proposals, at a point that is feasible before and after."""
        self.arrays = replace(
            self.arrays, table=padded_table(scores.table), linear=scores.linear, lookup=scores.lookup
        )

    def _open_block(self, rng: np.random.Generator, first_row: int) -> None:
        arrays, penalty = self.arrays, round(UNIT * self.penalty)
        stale = not self._weighed or penalty != arrays.now["penalty"][0]
        arrays.now["penalty"], self._weighed = penalty, True
        if not 0 < arrays.now["size"][0] == self.space.n_columns:
            choose_block(arrays, rng, first_row)
        elif stale:
            weigh_block(arrays)

    def run(self, rng: np.random.Generator, n_visits: int) -> None:
        """Choose a block, and take `n_visits` steps of the chain that is watched at its feasible states."""
        self._open_block(rng, -1)
        run_visits(self.arrays, rng, n_visits, 0, _NEVER)

    def tune(self, rng: np.random.Generator, n_visits: int, rate: float) -> None:
        """Like `run`, but for warm-up: steer the temperature by the share of infeasible states."""
        self._open_block(rng, -1)
        proposed, infeasible = self.counter("proposed"), self.counter("infeasible")
        run_visits(self.arrays, rng, n_visits, 0, proposed + 40 * n_visits)
        share = (self.counter("infeasible") - infeasible) / max(self.counter("proposed") - proposed, 1)
        # Long excursions are rare and carry most of the infeasible steps, so weigh by the steps taken.
        wanted = _SMALL_SHARE if len(self.arrays.block) <= _SMALL else _INFEASIBLE_SHARE
        weight = min((self.counter("proposed") - proposed) * 0.5 / (wanted * n_visits), 8.0)
        self.penalty = min(max(self.penalty + rate * weight * (share - wanted), _HOTTEST), _COLDEST)

    def violated_rows(self) -> np.ndarray:
        """The rows that are outside their bounds."""
        value, rows = self.arrays.value, self.arrays.rows[:-1]
        return np.flatnonzero((value < rows["lower"]) | (value > rows["upper"]))

    def repair(self, rng: np.random.Generator, row: int) -> None:
        """Flip around a row (-1 for anywhere) until the violation falls, or go back if that takes long."""
        self._open_block(rng, row)
        run_visits(self.arrays, rng, 1, self.counter("violation") - 1, _NEVER)
