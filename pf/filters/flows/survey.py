"""A model's observations, laid out so that many particles are weighed at once."""

import dataclasses
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from abm_models.language.individuals import Individuals
from abm_models.language.model import Model
from abm_models.language.removals import check_removals
from abm_models.language.structure import state_space
from abm_models.observations.detectors import Matrix
from abm_models.observations.families import REAL
from abm_models.observations.misclassified import Misclassified
from abm_models.observations.noise import Noise
from abm_models.observations.observations import Observations
from abm_models.support.limits import check_limit
from pf.filters.flows.base import Problem


def log_likelihoods(noises: list[Noise], true: np.ndarray, parameters: Mapping[str, float]) -> np.ndarray:
    """Row r is the log-likelihood of `true[r]` under `noises[r]`. Like noises share a call."""
    result, alike = np.empty(true.shape), defaultdict(list)
    for row, noise in enumerate(noises):
        if noise.count is None:
            result[row] = noise.log_likelihood(true[row], parameters)
        else:
            alike[noise.law].append(row)
    batch = 1 + 200_000 // true.shape[1]
    for rows in alike.values():
        for some in (rows[start : start + batch] for start in range(0, len(rows), batch)):
            counts: Any = np.array([[noises[row].count] for row in some])
            together = dataclasses.replace(noises[some[0]], count=counts)
            result[some] = together.log_likelihood(true[some], parameters)
    return result


class Named(dict[str, float]):
    """The values that the observations name, with the detectors' `beams` at the same parameters."""

    beams: Matrix = None


class Counts:
    """Some observations of one time, all of agents or all of actions, as a matrix over their `states`."""

    def __init__(self, observations: Observations, rows: list[int], actions: np.ndarray | None) -> None:
        weights = observations.weights[rows].tocoo()
        self.noises = [observations[row].noise for row in rows]
        self.states, columns = np.unique(weights.col, return_inverse=True)
        mask = np.ones((len(rows), 1), dtype=bool) if actions is None else actions[rows]
        entry, action = np.nonzero(mask[weights.row])
        self.matrix = sparse.csr_array(
            (weights.data[entry], (weights.row[entry], columns[entry] * mask.shape[1] + action)),
            shape=(len(rows), len(self.states) * mask.shape[1]),
        )

    def log_likelihood(self, values: np.ndarray, parameters: Mapping[str, float]) -> np.ndarray:
        """For each particle, from its `values` (particle, state) or (particle, state, action)."""
        true = self.matrix @ values.reshape(len(values), -1).T
        return log_likelihoods(self.noises, true, parameters).sum(axis=0)


class Heard:
    """The same for some detectors, whose weights come with the parameters."""

    def __init__(self, observations: Observations, rows: list[int], actions: np.ndarray | None) -> None:
        self.noises, self.states = (
            [observations[row].noise for row in rows],
            np.arange(observations.space.size),
        )
        self._beams = observations.detectors.beam_of[np.searchsorted(observations.detectors.rows, rows)]
        self._mask = None if actions is None else actions[rows]

    def log_likelihood(self, values: np.ndarray, parameters: Mapping[str, float]) -> np.ndarray:
        """For each particle, from its `values` (particle, state) or (particle, state, action)."""
        assert isinstance(parameters, Named)
        beams, which = np.unique(self._beams, return_inverse=True)
        matrix = parameters.beams[beams]
        if self._mask is None:
            true = (matrix @ values.T)[which]
        else:
            true = sum(
                (matrix @ values[..., a].T)[which] * taken[:, None] for a, taken in enumerate(self._mask.T)
            )
        return log_likelihoods(self.noises, true, parameters).sum(axis=0)


class Survey:
    """Observations by the time at which they are known: the actions of step t are known at t + 1."""

    def __init__(self, observations: Observations, rows: Iterable[int]) -> None:
        alike: dict[tuple[int, bool, bool], list[int]] = defaultdict(list)
        for row in rows:
            item = observations[row]
            alike[item.time + bool(item.actions), bool(item.actions), item.is_detector].append(row)
        mask = observations.action_mask() if any(acts for _, acts, _ in alike) else None
        self._parts: dict[int, list[tuple[bool, Counts | Heard]]] = {}
        for (time, acts, detects), own in sorted(alike.items()):
            part = (Heard if detects else Counts)(observations, own, mask if acts else None)
            self._parts.setdefault(time, []).append((acts, part))

    def __bool__(self) -> bool:
        return bool(self._parts)

    def weigh(
        self,
        time: int,
        parameters: Mapping[str, float],
        present: Callable[[np.ndarray], np.ndarray],
        acted: Callable[[np.ndarray], np.ndarray],
    ) -> np.ndarray | None:
        """Each particle's log-likelihood, if anything is observed.

        Given some states, `present` counts each particle's agents in them, and `acted` their last actions.
        """
        parts = [
            counts.log_likelihood((acted if acts else present)(counts.states), parameters)
            for acts, counts in self._parts.get(time, ())
        ]
        return np.sum(parts, axis=0) if parts else None


class SurveyedProblem(Problem):
    """A `Model` with `Observations`."""

    def __init__(self, model: Model, data: Any, steps: int | None) -> None:
        self.model, self.space = model, state_space(model)
        fits = isinstance(data, Observations) and type(data.model) is type(model) and data.space == self.space
        fits = fits and not any(isinstance(item.noise, Misclassified) for item in data)
        self.observations = data if fits else Observations.of(model, data)
        self.known_at = np.array(
            [item.time + bool(item.actions) for item in self.observations], dtype=np.int64
        )
        self.n_times = 1 + (int(self.known_at.max(initial=0)) if steps is None else steps)
        self.observations.check_times(self.n_times - 1)
        check_removals(model, self.observations, 0, self.n_times - 1)
        check_limit("memory_bytes", 200 * self.n_times, f"a run of {self.n_times - 1} steps", "use fewer")
        self.observed = np.bincount(self.known_at, minlength=self.n_times) > 0
        self.noise_names = self.observations.parameter_names
        self.falling = all(o.noise.function is None and o.noise.family not in REAL for o in self.observations)

    @cached_property
    def individuals(self) -> Individuals | None:
        """The agents that can be followed through time, if there are any."""
        return Individuals.of(self.model, self.n_times - 1)

    def noise(self, model: Any, given: Mapping[str, float]) -> dict[str, float]:
        self.observations.check_groups(model)
        named = Named(self.observations.parameters(model, given) if self.noise_names else {})
        if detectors := self.observations.detectors:
            named.beams = detectors.matrix(model)
        return named

    def label(self, values: Any, leading: tuple[str, ...]) -> Any:
        import xarray

        return xarray.DataArray(
            values.reshape(*values.shape[:-1], *self.space.shape),
            dims=(*leading, *self.space.names),
            coords={"time": np.arange(self.n_times), **self.space.labels},
        )

    def population(self, occupancy: np.ndarray) -> np.ndarray:
        """Sum an occupancy (time, state) over all coordinates but the model's kind."""
        others = tuple(1 + axis for axis, name in enumerate(self.space.names) if name != self.space.kind)
        return occupancy.reshape(-1, *self.space.shape).sum(
            axis=others, dtype=np.result_type(occupancy, np.int64)
        )
