"""The bootstrap flow of a user's own simulator."""

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np

from abm_models.language.simulator import Simulator
from abm_models.support.errors import InputError, ModelError
from abm_models.support.limits import check_limit
from pf.filters.flows import returned
from pf.filters.flows.base import Flow, Moved, Problem, Randomness
from pf.filters.flows.series import by_time, is_gap
from pf.filters.particles import bytes_of, take_apart


class SimulatorProblem(Problem):
    def __init__(self, model: Simulator, data: Any, steps: int | None) -> None:
        given = by_time(data)
        self.model, self.noise_names = model, []
        self.data = {time: observation for time, observation in given.items() if not is_gap(observation)}
        self.n_times = 1 + (max(given, default=0) if steps is None else steps)
        if (last := max(self.data, default=0)) >= self.n_times:
            raise InputError(f"the data run to time {last}, past steps={steps}; raise steps or cut the data")
        check_limit("memory_bytes", 200 * self.n_times, f"a run of {self.n_times - 1} steps", "use fewer")
        self.observed = np.isin(np.arange(self.n_times), list(self.data))
        self.example = returned.checked_states(model.start(2, np.random.default_rng(0)), 2, "start")
        self.particle_bytes = 4 * bytes_of(self.example) / 2

    def flow(self, model: Any, noise: Mapping[str, float], method: str, **options: Any) -> Flow:
        return SimulatorFlow(model, self.data)

    def mean(self, states: Any, weights: np.ndarray) -> Any:
        try:
            return super().mean(states, weights)
        except TypeError:
            raise InputError(
                "states that are not plain numbers have no mean; draw histories with a run's trajectories()"
            ) from None


class SimulatorFlow(Flow):
    def __init__(self, model: Simulator, data: Mapping[int, Any]) -> None:
        self.model, self.data = model, data
        self._lost: str | None = None  # says which step dropped a part of the states

    def _start(self, n: int, rng: np.random.Generator) -> Any:
        states = returned.checked_states(self.model.start(n, rng), n, "start")
        returned.check_rows_apart(
            states, n, "start", lambda few: self.model.start(few, np.random.default_rng(0))
        )
        return states

    def _step(self, before: Any, parents: np.ndarray, time: int, rng: np.random.Generator) -> Any:
        def stepped(rows: np.ndarray, source: np.random.Generator) -> Any:
            return self.model.step(take_apart(before, rows, shared=(self.model, rng)), time, source)

        n, what = len(parents), f"the step from time {time}"
        states = returned.ordered_like(returned.checked_states(stepped(parents, rng), n, what), before)
        if returned.row_shapes(states) != returned.row_shapes(before):
            returned.check_rows_apart(
                states, n, what, lambda few: stepped(parents[:few], np.random.default_rng(0))
            )
        if not returned.keeps_parts(states, before):
            self._lost = f"{what} changed the structure of the states; return the same keys or parts as start"
        return states

    def move(self, states: Any, parents: np.ndarray, time: int, random: Randomness) -> Moved:
        n, lost, densities = len(parents), self._lost, None
        try:
            states = self._step(states, parents, time - 1, random.rng) if time else self._start(n, random.rng)
            if time in self.data:
                densities = returned.log_densities(self.model, states, n, self.data[time], time)
        except (LookupError, TypeError, ValueError, AttributeError) as error:
            if self._lost is None:
                raise
            raise ModelError(f"{self._lost}. After that came {error!r}") from error
        if self._lost and not lost:
            warnings.warn(self._lost, stacklevel=2)
        return states, densities
