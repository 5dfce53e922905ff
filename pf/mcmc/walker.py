"""One chain of a fit, and what it keeps of each draw."""

import copy
from collections import defaultdict
from typing import Any

import numpy as np

from abm_models.runtime.archive import Arrays
from abm_models.runtime.kernel import Trace, Walker
from abm_models.support.errors import ModelError
from abm_models.support.interrupts import check_stop
from pf.filters.flows.survey import SurveyedProblem
from pf.mcmc.samplers import Sampler, State, Tuning


class FitWalker(Walker):
    """In warm-up it records each iteration's parameters; afterwards, hidden `states` too if asked."""

    def __init__(
        self, sampler: Sampler, tuning: Tuning, warming: bool, states: bool, state: State, _: int
    ) -> None:
        self._sampler, self._tuning, self._warming, self._states, self._state = (
            sampler,
            tuning,
            warming,
            states,
            state,
        )
        self._rows: dict[str, list[Any]] = defaultdict(list)
        self._totals, self._n_draws, self._accepted = Arrays(), 0, list[float]()

    @property
    def place(self) -> State:
        return copy.copy(self._state)

    @place.setter
    def place(self, other: State) -> None:
        for name in ("free", "log_prior", "log_likelihood", "path"):
            setattr(self._state, name, getattr(other, name))

    def advance(self, rng: np.random.Generator, draw: int) -> None:
        self._accepted = []
        for _ in range(self._tuning.thin):
            check_stop()
            accepted, leapt = self._sampler.step(self._state, self._tuning, self._warming, rng)
            self._accepted.append(accepted)
            if self._warming:
                self._rows["visited"].append(self._state.free)
                self._rows["leaps"].append(float(accepted) if leapt else np.nan)

    def _kept(self) -> dict[str, Any]:
        """What is kept of a draw. Its history is added to the totals."""
        state, totals, unknowns, problem = (
            self._state,
            self._totals,
            self._sampler.unknowns,
            self._sampler.problem,
        )
        row: dict[str, Any] = {
            "parameters": unknowns.values(state.free),
            "log_likelihood": state.log_likelihood,
            "log_prior": state.log_prior - unknowns.log_jacobian(state.free),
            "acceptance_rate": sum(self._accepted) / len(self._accepted),
        }
        final = state.path * self._states
        if final and isinstance(problem, SurveyedProblem):
            occupancy, final = problem.occupancy(state.path[0]), [state.path[0][-1].copy()]
            row["population"] = problem.population(occupancy)
            if not totals:
                totals["sums"] = np.zeros((2, *occupancy.shape))
            totals["sums"][0] += occupancy
            totals["sums"][1] += np.square(occupancy, dtype=float)
            if individuals := problem.individuals:
                if "entries" not in totals:
                    totals["entries"] = individuals.blank(len(occupancy))
                individuals.count(occupancy, totals["entries"])
        elif final:
            *final, row["series"] = final
        return row | {f"final{index}": array for index, array in enumerate(final)}

    def record(self) -> None:
        self._n_draws += 1
        for name, value in ({} if self._warming else self._kept()).items():
            self._rows[name].append(value)
            if np.shape(value) != np.shape(self._rows[name][0]):
                raise ModelError(
                    "the simulator's last state changes shape between runs; fit with states=False"
                )

    def close(self) -> Trace:
        return Trace(
            self._n_draws, {name: np.array(values) for name, values in self._rows.items()}, self._totals
        )
