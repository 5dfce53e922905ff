"""The bootstrap flow of any `Model`. A particle is its occupancy: the number of agents in each state."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from abm_models.language.model import Model
from abm_models.language.simulation import probabilities_reached
from abm_models.language.structure import source_of, structure_at, structure_of
from abm_models.support.errors import ModelError
from pf.filters.flows.base import Flow, Moved, Randomness
from pf.filters.flows.refutation import refute_by_states
from pf.filters.flows.survey import Survey, SurveyedProblem
from pf.kernels import occupancy as kernels


class ModelProblem(SurveyedProblem):
    def __init__(self, model: Model, data: Any, steps: int | None) -> None:
        super().__init__(model, data, steps)
        self.survey = Survey(self.observations, range(len(self.observations)))
        self.particle_bytes = 32.0 * self.space.size

    def flow(self, model: Any, noise: Mapping[str, float], method: str, **options: Any) -> Flow:
        return ModelFlow(model, self.survey, noise)

    def refutation(self, model: Any, noise: Mapping[str, float]) -> tuple[int, str] | None:
        return refute_by_states(model, self.observations, noise)


class ModelFlow(Flow):
    def __init__(self, model: Model, survey: Survey, noise: Mapping[str, float]) -> None:
        self.model, self.survey, self.noise = model, survey, noise
        self.structure = structure_of(model)

    def _chances(
        self, occupancy: np.ndarray, particles: np.ndarray, states: np.ndarray, step: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """The probabilities in each situation, and the situation of each entry."""
        structure = structure_at(self.model, self.structure, step)
        if any(structure.real):  # real readings seldom repeat
            sensed, which = structure.sense(occupancy, particles, states), np.arange(len(states))
        else:
            parts = structure.forms.indptr, structure.forms.indices, structure.forms.data
            forms = tuple(array.astype(np.int64, copy=False) for array in parts)
            situations = kernels.sense(occupancy, particles, states, structure.form_of, forms, structure.caps)
            firsts, which = kernels.distinct(situations)
            states, sensed = states[firsts], situations[firsts, 1:]
        return probabilities_reached(self.model, structure, states, sensed, step), which

    def _act(
        self, occupancy: np.ndarray, parents: np.ndarray, step: int, random: Randomness
    ) -> tuple[np.ndarray, ...]:
        """For each occupied state of each child's parent: the child, the state, the action counts."""
        children, states, numbers = kernels.occupied(occupancy, parents)
        probabilities, which = self._chances(occupancy, parents[children], states, step)
        counts = kernels.choose(numbers, which, probabilities, random.stream)
        if len(many := np.flatnonzero(numbers > kernels.FEW)):
            counts[many] = random.rng.multinomial(numbers[many], probabilities[which[many]])
        return children, states, counts

    def move(self, states: Any, parents: np.ndarray, time: int, random: Randomness) -> Moved:
        n, space = len(parents), self.structure.space
        source = source_of(self.model, space, time)
        arrived = np.zeros((n, space.size), np.int32) if source is None else source.draw(n, random.rng)
        occupancy = arrived.astype(np.int32, copy=False)
        fits = source is None or arrived.max() < 2**31
        if time > 0:
            children, actors, counts = self._act(states, parents, time - 1, random)
            fits &= kernels.add_outcomes(children, actors, counts, self.structure.children, occupancy)
        if not fits:
            raise ModelError(f"the population passed 2 billion in one state at time {time}; use fewer births")

        def acted(wanted: np.ndarray) -> np.ndarray:
            result, used = np.zeros((n, len(wanted), counts.shape[1]), np.int64), np.isin(actors, wanted)
            result[children[used], np.searchsorted(wanted, actors[used])] = counts[used]
            return result

        return occupancy, self.survey.weigh(time, self.noise, lambda wanted: occupancy[:, wanted], acted)
