"""The bootstrap flow of a user's own simulator."""

from collections.abc import Mapping
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from abm_models.language.simulator import Simulator
from abm_models.observations.observations import Observations
from abm_models.support.errors import InputError, ModelError
from abm_models.support.limits import check_limit
from pf.filters.flows.base import Flow, Moved, Problem, Randomness
from pf.filters.particles import arrays_of, bytes_of, each, take


def _is_gap(observation: Any) -> bool:
    if isinstance(observation, Mapping):
        return all(map(_is_gap, observation.values()))
    if isinstance(observation, list | tuple):
        return bool(observation) and all(map(_is_gap, observation))
    missing = np.asarray(pd.isna(observation))
    return observation is np.ma.masked or bool(missing.size and missing.all())


def _means_time(name: Any) -> bool:
    return str(name).strip().lower() == "time"


def _rows_by_time(table: pd.DataFrame | pd.Series) -> dict[int, Any]:
    """A column or an index called time gives the times. Without one, the rows are the times from 0."""
    if isinstance(table, pd.DataFrame) and (named := list(filter(_means_time, table.columns))):
        table = table.set_index(named[0])
    rows = list(table) if isinstance(table, pd.Series) else [row for _, row in table.iterrows()]
    if not _means_time(table.index.name):
        return dict(enumerate(rows))
    dated = table.index.dtype.kind in "mM"  # these would turn into nanoseconds
    times = pd.to_numeric(table.index, errors="coerce")
    if dated or not (times.is_unique and (times >= 0).all() and (times % 1 == 0).all()):
        raise InputError("the time column must hold different whole numbers, 0 or more: the steps")
    return dict(zip(map(int, times), rows, strict=True))


def _by_time(data: Any) -> dict[int, Any]:
    if isinstance(data, Mapping):
        if not all(isinstance(time, Integral) and int(time) >= 0 for time in data):
            raise InputError("the keys of data must be times: whole numbers, 0 or more")
        return {int(time): observation for time, observation in data.items()}
    if isinstance(data, pd.DataFrame | pd.Series):
        return _rows_by_time(data)
    if isinstance(data, str | Observations) or not np.iterable(data):
        raise InputError("a simulator's data must be a list or array with one entry for each time, from 0")
    return dict(enumerate(data))


def _checked_states(states: Any, n_particles: int, what: str) -> Any:
    states = each(np.asarray, states)
    shapes = [array.shape for array in arrays_of(states)]
    if not shapes or any(shape[:1] != (n_particles,) for shape in shapes):
        raise ModelError(
            f"{what} must return an array, or a dict or tuple of arrays, with one row for each of the "
            f"{n_particles} particles; it gave the shapes {shapes}"
        )
    return states


class SimulatorProblem(Problem):
    def __init__(self, model: Simulator, data: Any, steps: int | None) -> None:
        given = _by_time(data)
        self.model, self.noise_names = model, []
        self.data = {time: observation for time, observation in given.items() if not _is_gap(observation)}
        self.n_times = 1 + (max(given, default=0) if steps is None else steps)
        if (last := max(self.data, default=0)) >= self.n_times:
            raise InputError(f"the data run to time {last}, past steps={steps}; raise steps or cut the data")
        check_limit("memory_bytes", 200 * self.n_times, f"a run of {self.n_times - 1} steps", "use fewer")
        self.observed = np.isin(np.arange(self.n_times), list(self.data))
        self.example = _checked_states(model.start(2, np.random.default_rng(0)), 2, "start")
        self.particle_bytes = 4 * bytes_of(self.example) / 2

    def flow(self, model: Any, noise: Mapping[str, float], method: str, **options: Any) -> Flow:
        return SimulatorFlow(model, self.data)


class SimulatorFlow(Flow):
    def __init__(self, model: Simulator, data: Mapping[int, Any]) -> None:
        self.model, self.data = model, data

    def move(self, states: Any, parents: np.ndarray, time: int, random: Randomness) -> Moved:
        n = len(parents)
        if time == 0:
            states = _checked_states(self.model.start(n, random.rng), n, "start")
        else:
            states = self.model.step(take(states, parents), time - 1, random.rng)
            states = _checked_states(states, n, f"the step from time {time - 1}")
        if time not in self.data:
            return states, None
        densities = np.array(self.model.log_density(states, self.data[time], time), dtype=float)
        if densities.shape not in ((n,), (n, 1), ()):
            raise ModelError(
                f"log_density gave the shape {densities.shape} at time {time}; return one number for each of "
                f"the {n} particles, summing over the parts of an observation"
            )
        if not densities.max() < np.inf:
            raise ModelError(
                f"log_density gave {densities.max()} at time {time} (step {time}); return a number, or -inf "
                "where the observation is impossible"
            )
        return states, densities.ravel() if densities.ndim else np.full(n, densities)
