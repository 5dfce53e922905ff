"""The bootstrap flow of a user's own simulator."""

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np

from abm_models.external.adapter import MesaSimulator
from abm_models.language.simulator import Simulator, names_in, series_of
from abm_models.observations.observations import Observations
from abm_models.reading.simulators import as_data
from abm_models.support.errors import InputError, ModelError
from pf.filters.flows import returned
from pf.filters.flows.base import Flow, Moved, Randomness
from pf.filters.flows.counted import SeriesProblem
from pf.filters.flows.series import by_time, is_gap
from pf.filters.particles import Genealogy, arrays_of, bytes_of, take, take_apart


class SimulatorProblem(SeriesProblem):
    """`names` are the series that a fit keeps. It keeps the last state too, if that is `plain` numbers."""

    def __init__(self, model: Simulator, data: Any, steps: int | None) -> None:
        if isinstance(data := as_data(model, data), Observations):
            last = int(data.times.max(initial=0))
        else:
            given = by_time(data)
            data, last = {t: seen for t, seen in given.items() if not is_gap(seen)}, max(given, default=0)
        super().__init__(model, data, 1 + (last if steps is None else steps))
        self.example = returned.checked_states(model.start(2, np.random.default_rng(0)), 2, "start")
        self.names = names_in(model, self.example)
        self.plain = not any(array.dtype.hasobject for array in arrays_of(self.example))
        self.particle_bytes = 4 * bytes_of(self.example) / 2
        if isinstance(model, MesaSimulator):
            self.example, self.model_bytes = None, model._check_copies()

    def flow(self, model: Any, noise: Mapping[str, float], method: str, **options: Any) -> Flow:
        return SimulatorFlow(model, self, noise, spends=method != "alive")

    def occupancy(self, states: Any) -> Any:
        return states["series"] if isinstance(self.model, MesaSimulator) else states

    def mean(self, states: Any, weights: np.ndarray) -> Any:
        try:
            return super().mean(self.occupancy(states), weights)
        except TypeError:
            raise InputError(
                "states that are not plain numbers have no mean; draw histories with a run's trajectories()"
            ) from None


class Trail:
    """Watches a sweep for a fit. It keeps every particle's series, but only the last states."""

    def __init__(self, problem: SimulatorProblem, model: Simulator) -> None:
        self._problem, self._model, self._series, self._last = problem, model, Genealogy(), None

    def add(self, states: Any, parents: np.ndarray, _weights: Any = None) -> None:
        self._series.add(series_of(self._model, states, self._problem.names, len(parents)), parents)
        self._last = states

    def paths(self, rows: np.ndarray) -> tuple[Any, ...]:
        """These particles' last states if they can be kept, and then their (row, time, name) series."""
        return take(self._last, rows) if self._problem.plain else (), self._series.paths(rows)


class SimulatorFlow(Flow):
    """It `spends` states that will not be asked for again: a Mesa model is then copied only for twins."""

    def __init__(
        self, model: Simulator, problem: SimulatorProblem, noise: Mapping[str, float], spends: bool
    ) -> None:
        self.model, self._problem, self._noise, self._spends = model, problem, noise, spends
        self._lost: str | None = None  # says which step dropped a part of the states

    def trail(self) -> Trail:
        return Trail(self._problem, self.model)

    def _start(self, n: int, rng: np.random.Generator) -> Any:
        states = returned.checked_states(self.model.start(n, rng), n, "start")
        returned.check_rows_apart(
            states, n, "start", lambda few: self.model.start(few, np.random.default_rng(0))
        )
        return states

    def _step(self, before: Any, parents: np.ndarray, time: int, rng: np.random.Generator) -> Any:
        def stepped(rows: np.ndarray, source: np.random.Generator) -> Any:
            if isinstance(self.model, MesaSimulator):
                return self.model.step(self.model._branched(before, rows, source, self._spends), time, source)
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

    def _weigh(self, states: Any, n: int, time: int) -> np.ndarray | None:
        if counted := self._problem.counted:
            return counted.weigh(series_of(self.model, states, counted.names, n), time, self._noise)
        return returned.log_densities(self.model, states, n, self._problem.data[time], time)

    def move(self, states: Any, parents: np.ndarray, time: int, random: Randomness) -> Moved:
        n, lost, densities = len(parents), self._lost, None
        try:
            states = self._step(states, parents, time - 1, random.rng) if time else self._start(n, random.rng)
            if self._problem.observed[time]:
                densities = self._weigh(states, n, time)
        except (LookupError, TypeError, ValueError, AttributeError) as error:
            if self._lost is None:
                raise
            raise ModelError(f"{self._lost}. After that came {error!r}") from error
        if self._lost and not lost:
            warnings.warn(self._lost, stacklevel=2)
        return states, densities
