"""The user's factors as curves that a kernel can read.

A whole-number argument with a modest range gets a knot at every value, and its curve is exact. Any other gets
knots that crowd geometrically around a typical value and around the ends of its range, which suits every
scale at once. Those curves only shape the proposals: the chain corrects for their errors.
"""

from dataclasses import dataclass

import numpy as np

from abm_models.support.limits import check_limit
from polyabm.constrained.declaration import Factor
from polyabm.constrained.system import System
from polyabm.polyhedron import Curves

_LONGEST_TABLE = 4096
_AROUND_CENTRE = 2.0 ** np.arange(-30, 40, 1 / 3)
_AROUND_ENDS = np.append(0, 2.0 ** np.arange(-40, 40))
_DEEPEST = 1e5  # nats from the typical level, beyond which a curve is flattened to fit the fixed point
_SLOPE_OF_GAPS = 2.0  # nats for each knot, where the factor is not finite
_BYTES_PER_KNOT = 80


@dataclass(frozen=True, eq=False)
class Tabulation:
    """A curve for each entry of each factor; and the factors, with their spans, whose curves are inexact."""

    curves: Curves
    inexact: tuple[tuple[Factor, slice], ...]

    def levels(self, entries: np.ndarray, arguments: np.ndarray) -> np.ndarray:
        """These entries' curves at these arguments."""
        knots, values = self.curves.knots, self.curves.values
        low, high = self.curves.starts[entries], self.curves.starts[entries + 1] - 1
        arguments = np.clip(arguments, knots[low], knots[high])
        while np.any(high - low > 1):
            middle = (low + high) // 2
            below = arguments < knots[middle]
            low, high = np.where(below, low, middle), np.where(below, middle, high)
        width = np.where(high > low, knots[high] - knots[low], 1)
        return np.asarray(values[low] + (values[high] - values[low]) * (arguments - knots[low]) / width)


def _knots(reach: np.ndarray, whole: np.ndarray, centre: np.ndarray) -> tuple[np.ndarray, bool]:
    """A column of knots for each entry, and whether they are all the values that it can take."""
    lower, upper = reach
    complete = bool(whole.all() and np.all(upper - lower < _LONGEST_TABLE))
    n_knots = (
        np.max(upper - lower, initial=0) + 1 if complete else 2 * (len(_AROUND_CENTRE) + len(_AROUND_ENDS))
    )
    check_limit(
        "memory_bytes", _BYTES_PER_KNOT * n_knots * len(centre), "a factor's table", "use fewer entries"
    )
    if complete:
        return np.minimum(lower + np.arange(n_knots)[:, None], upper), True
    knots = np.vstack(
        [
            centre + np.concatenate([-_AROUND_CENTRE, [0], _AROUND_CENTRE])[:, None],
            np.where(np.isfinite(lower), lower + _AROUND_ENDS[:, None], centre),
            np.where(np.isfinite(upper), upper - _AROUND_ENDS[:, None], centre),
        ]
    )
    return np.clip(np.where(whole, np.rint(knots), knots), lower, upper), False


def _tamed(knots: np.ndarray, values: np.ndarray, centre: float) -> tuple[np.ndarray, bool]:
    """Finite values of bounded size, and whether they differ from the given ones by just a constant."""
    finite, places = np.flatnonzero(np.isfinite(values)), np.arange(len(values))
    if not len(finite):
        return np.zeros(len(values)), False
    nearest = finite[np.rint(np.interp(places, finite, np.arange(len(finite)))).astype(int)]
    filled = values[nearest] - _SLOPE_OF_GAPS * np.abs(places - nearest)
    filled -= filled[np.argmin(np.abs(knots - centre))]
    depth = np.maximum(np.abs(filled) / _DEEPEST, 1)
    return filled / depth * (1 + np.log(depth)), len(finite) == len(values) and depth.max() == 1


def tabulate(system: System, centre: np.ndarray) -> Tabulation:
    """Curves that are most accurate where the factors' arguments are near `centre`."""
    all_knots, all_values, inexact, first = [np.zeros(0)], [np.zeros(0)], [], 0
    for factor in system.declaration.factors:
        span = slice(first, first := first + len(factor.form.constant))
        grid, exact = _knots(system.reach[:, span], system.whole[span], centre[span])
        for arguments, values, typical in zip(grid.T, factor(grid).T, centre[span], strict=True):
            knots, chosen = np.unique(arguments, return_index=True)
            curve, faithful = _tamed(knots, values[chosen], typical)
            all_knots.append(knots)
            all_values.append(curve)
            exact &= faithful
        if not exact:
            inexact.append((factor, span))
    starts = np.cumsum([len(knots) for knots in all_knots])
    return Tabulation(Curves(starts, np.concatenate(all_knots), np.concatenate(all_values)), tuple(inexact))
