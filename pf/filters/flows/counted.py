"""Observations of a simulator's named series: weighing particles by them, and simulating them again."""

import copy
import dataclasses
from collections import defaultdict
from collections.abc import Mapping
from typing import Any

import numpy as np

from abm_models.language.series import SERIES
from abm_models.language.simulator import Simulator
from abm_models.observations.families import BY_CHANCE, REAL
from abm_models.observations.noise import Noise
from abm_models.observations.observations import Observations
from abm_models.support.errors import InputError, ModelError
from abm_models.support.limits import check_limit
from pf.filters.flows.base import Flow, Problem
from pf.filters.flows.survey import Survey


def _is_exact(noise: Noise) -> bool:
    return noise.family == "binomial" and noise.detection == 1


class Counted:
    """Row r of `observations` sees `weights[r]` times the values of the series `names` at its time."""

    def __init__(self, observations: Observations) -> None:
        self.observations, self.weights = observations, observations.weights.toarray()
        self.names: tuple[str, ...] = tuple(observations.space.labels[SERIES].tolist())
        self._survey = Survey(observations, range(len(observations)))
        families = np.array([item.noise.family for item in observations], str)
        self._signed, self._whole = np.isin(families, ("normal", "function")), np.isin(families, BY_CHANCE)
        self._rows_at: dict[int, list[int]] = defaultdict(list)
        self._alike: dict[Any, list[int]] = defaultdict(list)
        for row, item in enumerate(observations):
            self._rows_at[item.time].append(row)
            self._alike[item.noise.law].append(row)

    def _true(self, values: np.ndarray, rows: list[int]) -> np.ndarray:
        """What these rows count, from (..., row, name) values, if their noise can take it."""
        weights = self.weights[rows]
        true = (weights * np.where(weights > 0, values, 0)).sum(axis=-1)
        wrong = ~np.isfinite(true)
        wrong |= ((true < 0) & ~self._signed[rows]) | ((np.floor(true) < true) & self._whole[rows])
        if not wrong.any():
            return true
        place = tuple(np.argwhere(wrong)[0])
        row, value = rows[place[-1]], true[place]
        what = " + ".join(np.array(self.names)[self.weights[row] > 0])
        what += f" at time {self.observations.times[row]}"
        if not np.isfinite(value):
            raise ModelError(f"the simulator gave no finite {what}; every run must reach each observed time")
        remedy = "'normal'" if value < 0 else "'poisson' or 'normal'"
        raise ModelError(f"the simulator's {what} is {value:.6g}, which is no count; use noise={remedy}")

    def weigh(self, values: np.ndarray, time: int, noise: Mapping[str, float]) -> np.ndarray | None:
        """Each particle's log-likelihood, from its (particle, name) values."""
        if time in self._rows_at:
            self._true(values[:, None], self._rows_at[time])
        return self._survey.weigh(time, noise, lambda wanted: values[:, wanted], lambda _: values)

    @property
    def reports(self) -> np.ndarray:
        """What was seen."""
        for row, item in enumerate(self.observations):
            if item.noise.count is None:
                raise InputError(
                    f"{self.observations.source(row)}: whole runs are compared with numbers, not with bounds "
                    "or a function; give a number, or leave the row out"
                )
        return np.array([item.noise.count for item in self.observations], dtype=float)

    def drawn(self, series: np.ndarray, rng: np.random.Generator, noise: Mapping[str, float]) -> np.ndarray:
        """The same survey of a run's (time, name) series: a new report for each observation."""
        reports = np.empty(len(self.observations))
        for rows in self._alike.values():
            law = self.observations[rows[0]].noise
            true = self._true(series[self.observations.times[rows]], rows)
            whole = law.family in BY_CHANCE
            reports[rows] = (
                true if _is_exact(law) else law.draw(true.astype(int) if whole else true, rng, noise)
            )
        return reports

    def redrawn(
        self, series: np.ndarray, rng: np.random.Generator, noise: Mapping[str, float]
    ) -> Observations:
        """The same, as observations."""
        items = [copy.copy(item) for item in self.observations]
        for item, report in zip(items, self.drawn(series, rng, noise).tolist(), strict=True):
            item.noise = dataclasses.replace(
                item.noise, count=report if item.noise.family in REAL else int(report)
            )
        survey = copy.copy(self.observations)
        survey._items = items
        return survey


class SeriesProblem(Problem):
    """A simulator, and its data laid out by time. `counted` is None if they are for its own log-density."""

    particle_bytes = 8.0

    def __init__(self, model: Simulator, data: Observations | Mapping[int, Any], n_times: int) -> None:
        self.model, self.data, self.n_times, self.noise_names = model, data, n_times, []
        self.counted = Counted(data) if isinstance(data, Observations) else None
        check_limit("memory_bytes", 200 * n_times, f"a run of {n_times - 1} steps", "use fewer")
        if isinstance(data, Observations):
            data.check_times(n_times - 1)
            self.noise_names = data.parameter_names
            self.falling = not any(item.noise.family in (*REAL, "function") for item in data)
        elif (last := max(data, default=0)) >= n_times:
            raise InputError(
                f"the data run to time {last}, past steps={n_times - 1}; raise steps or cut the data"
            )
        self.observed = np.isin(
            np.arange(n_times), data.times if isinstance(data, Observations) else list(data)
        )

    def noise(self, model: Any, given: Mapping[str, float]) -> dict[str, float]:
        return self.counted.observations.parameters(model, given) if self.counted and self.noise_names else {}

    def flow(self, model: Any, noise: Mapping[str, float], method: str, **options: Any) -> Flow:
        raise InputError("whole runs use no filter")
