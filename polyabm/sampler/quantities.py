"""What is recorded of each draw: populations, the final map, statistics, and running sums for every cell."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from scipy import sparse

from abm_models import InputError, Observation, Observations, Trajectory
from abm_models.language.individuals import Individuals
from abm_models.language.states import StateSpace
from abm_models.support.jit import kernel
from polyabm.results.places import cells_of
from polyabm.results.record import PATH_PROBE
from polyabm.sampler.extras import Checks, Extras
from polyabm.sampler.moves.protocol import Move
from polyabm.sampler.target import Target

Statistic = Callable[[Trajectory], float] | Mapping[str, Any]
TOTALS = ("sums", "entries", "presence")
_MOST_PROBES = 4
_CHECKS = "checks of the model"  # among the statistics `given`, so that a sampler made from those has them


def nested_squares(space: StateSpace) -> dict[str, dict[str, Any]]:
    """The paper's figure 2, on any grid: up to four squares down the diagonal, each half the one before."""
    if not {"x", "y"} <= set(space.names):
        return {}
    x, y, corner, squares = space.labels["x"].tolist(), space.labels["y"].tolist(), 0, {}
    for side in (min(len(x), len(y)) >> halvings for halvings in range(1, 5)):
        if side >= 2:
            squares[f"square{side}"] = {"x": x[corner : corner + side], "y": y[corner : corner + side]}
        corner += side
    return squares


@kernel
def _accumulate(
    occupancy: np.ndarray,
    kind_of: np.ndarray,
    cell_of: np.ndarray,
    weights: np.ndarray,
    sums: np.ndarray,
    presence: np.ndarray,
    population: np.ndarray,
    probes: np.ndarray,
) -> None:
    """The last column of `presence` counts the draws, since a run may resume from one that kept none."""
    steps, occupied_at = len(weights), np.full(presence.shape[1], -1)
    for t in range(occupancy.shape[0]):
        presence[t, -1] += 1
        for state in range(occupancy.shape[1]):
            n = np.int64(occupancy[t, state])
            if n != 0:
                sums[t, state, 0] += n
                sums[t, state, 1] += n * n
                population[t, kind_of[state]] += n
                presence[t, cell_of[state]] += occupied_at[cell_of[state]] != t
                occupied_at[cell_of[state]] = t
                if t < steps:
                    probes[t * len(probes) // steps] += n * weights[t, state]


@kernel
def _total_forms(
    counts: np.ndarray, starts: np.ndarray, positions: np.ndarray, weights: np.ndarray, totals: np.ndarray
) -> None:
    for form in range(len(starts) - 1):
        total = 0.0
        for i in range(starts[form], starts[form + 1]):
            total += counts[positions[i]] * weights[i]
        totals[form] = total


class Quantities:
    """The statistics are the nested squares, the user's counts, and then the user's functions.

    Populations and the final map can mix well while the paths between them do not. So each of a few probes
    totals the occupancy, with arbitrary weights, over one stretch of the times before the last.
    """

    def __init__(
        self, target: Target, statistics: Mapping[str, Statistic] | None, keep: bool, tabled: bool
    ) -> None:
        if not isinstance(statistics, Mapping | None):
            raise InputError("statistics must map names to functions of a trajectory, or to selections")
        self.model, self.layout, self.keep_trajectories = target.settings[0][0], target.layout, keep
        self._at_cap = target.problem.at_cap if tabled else None
        space = target.structure.space
        wanted: dict[str, Any] = {**nested_squares(space), **(statistics or {})}
        self._target, self.checks = target, wanted.pop(_CHECKS, None) or Checks(target)
        if PATH_PROBE in wanted:
            raise InputError(f"the sampler has a statistic of its own called {PATH_PROBE!r}; rename yours")
        selections = {name: s for name, s in wanted.items() if isinstance(s, Mapping)}
        self._functions = {name: f for name, f in wanted.items() if name not in selections}
        for name, function in self._functions.items():
            if not callable(function):
                raise InputError(
                    f"the statistic {name!r} must be a function or a selection, not {function!r:.40}"
                )
        self.given: list[tuple[str, Any]] = list((statistics or {}).items())
        self.names = [*selections, *self._functions]
        counts = Observations(self.model, [self._as_count(name, s) for name, s in selections.items()])
        counts.check_times(self.layout.steps)
        self.forms = self.layout.counted(counts)
        self.kind_of = (
            space.agents().codes[space.kind] if space.kind else np.zeros(space.size, dtype=np.int64)
        )
        self.kind_of = np.ascontiguousarray(self.kind_of)
        self.n_kinds = int(self.kind_of.max()) + 1
        self._cell_of, self._n_cells = cells_of(space)
        self.n_probes = min(self.layout.steps, _MOST_PROBES)
        self._weights = np.random.default_rng(0).integers(
            -999, 999, (self.layout.steps, space.size), np.int16
        )
        self.individuals = Individuals.of(target.settings[0][0], self.layout.steps)
        most = np.inf if "births" in target.features else target.sources.quota_upper.sum()
        self.map_type = np.int16 if (target.problem.upper.max() if tabled else most) < 2**15 else np.int32

    def ask(self, leader: Move, log_likelihood: Any, posterior_predictive: Any, n_draws: int) -> None:
        """Record what ArviZ's groups need, too. A checkpoint counts them among the statistics."""
        self.checks = checks = Checks(self._target, leader, log_likelihood, posterior_predictive)
        checks.check_size(n_draws)
        if checks.by or checks.predictive:
            self.given.append((_CHECKS, checks))

    def extras(self, state: Any, warming: bool) -> Extras:
        """Room for what only kept draws record, in a chain that is at `state`."""
        return Extras(self._target, self.checks, self.map_type, state, warming)

    def _as_count(self, name: str, selection: Mapping[str, Any]) -> Observation:
        last = self.layout.steps - ("action" in selection)
        return Observation(**{"time": last, **selection}, at_least=0, source=f"the statistic {name!r}")

    def population_forms(self) -> sparse.csr_array:
        """The population of each time and kind, as forms over the vector of counts."""
        cells = np.arange(self.layout.n_cells)
        rows = cells // self.layout.n_states * self.n_kinds + np.tile(self.kind_of, self.layout.steps + 1)
        shape = (self.layout.steps + 1) * self.n_kinds, self.layout.size
        return sparse.csr_array((np.ones(len(cells)), (rows, cells)), shape=shape)

    def probes(self, vector: np.ndarray) -> np.ndarray:
        """The probes of any real vector that is laid out like the counts."""
        totals = (self.layout.split(vector)[0][:-1] * self._weights).sum(axis=1)
        return np.bincount(np.arange(len(totals)) * self.n_probes // max(len(totals), 1), totals)

    def blank(self, n_draws: int) -> dict[str, np.ndarray]:
        """Arrays for a run of draws. All but the `TOTALS` are indexed by draw."""
        times, states = self.layout.steps + 1, self.layout.n_states
        return {
            "sums": np.zeros((times, states, 2), dtype=np.int64),
            "presence": np.zeros((times, self._n_cells + 1), dtype=np.int64),
            "entries": self.individuals.blank(times) if self.individuals else np.zeros(0, dtype=np.int32),
            "population": np.zeros((n_draws, times, self.n_kinds), dtype=np.int64),
            "final_occupancy": np.zeros((n_draws, states), dtype=self.map_type),
            "statistics": np.zeros((n_draws, len(self.names))),
            "probes": np.zeros((n_draws, self.n_probes), dtype=np.int64),
            "at_cap": np.zeros(n_draws, dtype=bool),
        }

    def record(self, counts: np.ndarray, draws: dict[str, np.ndarray], draw: int) -> None:
        """Write one draw."""
        occupancy, n_forms = self.layout.split(counts)[0], self.forms.shape[0]
        totals = draws["sums"], draws["presence"], draws["population"][draw], draws["probes"][draw]
        _accumulate(occupancy, self.kind_of, self._cell_of, self._weights, *totals)
        draws["final_occupancy"][draw] = occupancy[-1]
        if self.individuals:
            self.individuals.count(occupancy, draws["entries"])
        if self._at_cap:
            draws["at_cap"][draw] = self._at_cap(counts)
        if n_forms:
            forms = self.forms
            _total_forms(counts, forms.indptr, forms.indices, forms.data, draws["statistics"][draw])
        if self._functions:
            trajectory = self.layout.trajectory(self.model, counts)
            for column, (name, function) in enumerate(self._functions.items(), n_forms):
                value = function(trajectory)
                if np.ndim(value) or np.asarray(value).dtype.kind not in "biuf":
                    raise InputError(f"the statistic {name!r} must return one number, not {value!r:.40}")
                draws["statistics"][draw, column] = value
