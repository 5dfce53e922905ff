"""Fitting the flip chain to a system: a length for each real column, and a unit for each row.

A flip along a real column should change the density by about one nat, and a row's violation is counted in
flips. So the chain works on a rescaled polyhedron. Its units are powers of 2, which keeps whole numbers
exact.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from polyabm.constrained.curves import Tabulation, tabulate
from polyabm.constrained.system import System
from polyabm.polyhedron import NO_TABLE, Polyhedron, Scores
from polyabm.polyhedron.flips import FlipSpace

_TRIED = 2.0 ** np.arange(-40, 40)
_SHARE_OF_SLICE = 0.4


@dataclass(frozen=True, eq=False)
class Fitted:
    """The flip chain's arrays, the curves in them, and the unit in which they hold each variable."""

    space: FlipSpace
    tabulation: Tabulation
    units: np.ndarray


def _slice_widths(system: System, tabulation: Tabulation, x: np.ndarray) -> np.ndarray:
    """How far each real column reaches, both ways together, before a bound or a fall of one nat."""
    entries, n = system.steps[:, system.n_whole_columns :].tocoo(), system.basis.n_real
    value, lower, upper = ((a)[entries.row] for a in (system.rows @ x, system.lower, system.upper))
    curved = entries.row >= system.first_factor
    curve = entries.row[curved] - system.first_factor
    argument = value[curved] + system.offsets[curve]
    level, widths = tabulation.levels(curve, argument), np.zeros(n)
    for step in (entries.data, -entries.data):
        wall = np.full(n, np.inf)
        np.minimum.at(wall, entries.col, (np.where(step > 0, upper, lower) - value) / step)
        reached, going = np.full(n, _TRIED[0]), np.ones(n, dtype=bool)
        for length in _TRIED:
            change = tabulation.levels(curve, argument + length * step[curved]) - level
            going &= (np.bincount(entries.col[curved], change, n) > -1) & (length < wall)
            reached[going] = length
            if not going.any():
                break
        widths += reached
    return widths


def _rescaled(system: System, tabulation: Tabulation, units: np.ndarray) -> Polyhedron:
    n, curves, (lower, upper) = system.n, tabulation.curves, system.tolerant_bounds()
    entry = np.repeat(np.arange(len(system.offsets)), np.diff(curves.starts))
    knots = (curves.knots - system.offsets[entry]) / units[system.first_factor + entry]
    to_variables = sparse.diags_array(units[:n])
    return Polyhedron(
        equalities=system.equalities @ to_variables,
        constants=system.constants,
        forms=sparse.csr_array(sparse.diags_array(1 / units[n:]) @ system.rows[n:] @ to_variables),
        lower=lower / units,
        upper=upper / units,
        table_start=np.append(np.full(system.first_factor, NO_TABLE), np.arange(len(system.offsets))),
        slope=np.zeros(n),
        scores=Scores(np.zeros(0), np.zeros(n), np.zeros(0)),
        curves=replace(curves, knots=knots),
    )


def fit_chain(system: System, points: np.ndarray, shrink: float) -> Fitted:
    """Fit to some typical points. `shrink` shortens the real steps, for the sake of a steep correction."""
    tabulation = tabulate(system, np.median([system.arguments(x) for x in points], axis=0))
    widths = np.median([_slice_widths(system, tabulation, x) for x in points], axis=0)
    lengths = sparse.diags_array(
        np.append(np.ones(system.n_whole_columns), shrink * _SHARE_OF_SLICE * widths)
    )
    steps, longest = (system.steps @ lengths).tocoo(), np.zeros(len(system.lower))
    np.maximum.at(longest, steps.row, np.abs(steps.data))
    units = 2.0 ** np.floor(np.log2(np.where(longest > 0, longest, 1)))
    to_units = sparse.diags_array(1 / units[: system.n])
    columns = sparse.csc_array(to_units @ system.basis.columns @ lengths)
    basis = replace(system.basis, origin=to_units @ system.basis.origin, columns=columns)
    return Fitted(FlipSpace.of(_rescaled(system, tabulation, units), basis), tabulation, units[: system.n])
