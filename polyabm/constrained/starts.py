"""Feasible points, by mixed-integer linear programming: a deep one, then a scattered one for each chain."""

import time
from functools import partial

import numpy as np
from scipy import optimize, sparse

from abm_models import InputError
from abm_models.support.interrupts import call_native
from polyabm.constrained.system import System
from polyabm.sampler.start import StartTimeout

_SOLVED, _INFEASIBLE = 0, 2
_NO_DEPTH = 1e-9
_NODES = 200  # for each scattered start; a limit in seconds would make the draws depend on the machine


class Search:
    """Its variables are the model's, and then the depth by which all continuous rows clear their bounds."""

    def __init__(self, system: System, seconds: float) -> None:
        self._system, self._seconds, self._deadline = system, seconds, time.monotonic() + seconds
        rows, lower, upper = (a[: system.first_factor] for a in (system.rows, system.lower, system.upper))
        margin = (system.continuous[: system.first_factor] * abs(rows).sum(axis=1))[:, None]
        self._upper_rows = sparse.hstack([rows, margin], format="csr"), upper
        self._lower_rows = sparse.hstack([rows, -margin], format="csr"), lower
        self._equalities = sparse.hstack([system.equalities, np.zeros((len(system.constants), 1))], "csr")

    def _solve(
        self, cost: np.ndarray, bounds: optimize.Bounds, dropped: frozenset[str] = frozenset(), **options: int
    ) -> optimize.OptimizeResult:
        system, declaration = self._system, self._system.declaration
        lower, upper, limits = system.constants.copy(), system.constants.copy(), self._upper_rows[1].copy()
        off = np.flatnonzero([form.name in dropped for form in declaration.equalities for _ in form.constant])
        lower[off], upper[off] = -np.inf, np.inf
        off = np.flatnonzero(
            [form.name in dropped for form in declaration.inequalities for _ in form.constant]
        )
        limits[system.n + off] = np.inf
        constraints = [
            (self._equalities, lower, upper),
            (self._upper_rows[0], -np.inf, limits),
            (self._lower_rows[0], self._lower_rows[1], np.inf),
        ]
        solve = partial(
            optimize.milp,
            cost,
            integrality=np.append(~system.real, False),
            bounds=bounds,
            constraints=[optimize.LinearConstraint(*each) for each in constraints],
            options={
                "time_limit": max(self._deadline - time.monotonic(), 1e-3),
                "mip_rel_gap": 0.5,
                **options,
            },
        )
        return call_native(solve)

    def _point(self, result: optimize.OptimizeResult) -> np.ndarray | None:
        """The solver's answer made exact, if it is then feasible."""
        system = self._system
        if result.x is None:
            return None
        x = system.solution.completed(np.where(system.real, result.x[:-1], np.rint(result.x[:-1])))
        (lower, upper), rows = system.tolerant_bounds(), system.rows @ x
        errors = np.abs(system.equalities @ x - system.constants)
        solved = np.all(
            errors <= 1e-12 * (abs(system.equalities) @ (np.abs(x) + 1) + np.abs(system.constants))
        )
        return x if solved and np.all((lower <= rows) & (rows <= upper)) else None

    def _conflict(self, bounds: optimize.Bounds) -> InputError:
        declaration, dropped = self._system.declaration, frozenset[str]()
        names = [form.name for form in declaration.equalities + declaration.inequalities]
        for name in names:
            if self._solve(np.zeros(self._system.n + 1), bounds, dropped | {name}).status == _INFEASIBLE:
                dropped |= {name}
        clashing = ", ".join(sorted(set(names) - dropped, key=lambda name: (len(name), name)))
        return InputError(
            f"no point within the variables' bounds meets {clashing} (numbered as they were required); "
            "correct or remove one of them"
        )

    def deepest(self) -> tuple[np.ndarray, float]:
        """A point well inside the polyhedron, and its depth."""
        n = self._system.n
        bounds = optimize.Bounds(np.append(np.full(n, -np.inf), 0), np.append(np.full(n, np.inf), 1))
        result = self._solve(np.append(np.zeros(n), -1e3), bounds)
        if result.status == _INFEASIBLE:
            raise self._conflict(bounds)
        if result.status == _SOLVED and result.x[-1] < _NO_DEPTH:
            raise InputError(
                "the inequalities leave the real variables no room to move; declare what they force as an "
                "equality, or rescale variables whose whole range is below 1e-8"
            )
        if (point := self._point(result)) is None and result.status == _SOLVED:
            raise InputError(
                "rounding errors spoil the search for a start; bring the coefficients nearer to 1"
            )
        if point is None:
            raise StartTimeout(
                f"no feasible point was found in {self._seconds:g} s, though there may be one; "
                "raise start_seconds"
            )
        return point, float(result.x[-1])

    def scattered(
        self, centre: np.ndarray, depth: float, rng: np.random.Generator, scale: float = 1.0
    ) -> np.ndarray:
        """A point far from the centre in a random direction, or the centre if none is found quickly."""
        system = self._system
        bounded = np.isfinite(system.upper - system.lower)[: system.n]
        reach = np.where(bounded, np.inf, np.ceil(scale * rng.uniform(1, 2, system.n) * (2 + np.abs(centre))))
        bounds = optimize.Bounds(np.append(centre - reach, depth / 10), np.append(centre + reach, 1))
        point = self._point(
            self._solve(np.append(rng.standard_normal(system.n), 0), bounds, node_limit=_NODES)
        )
        return centre if point is None else point
