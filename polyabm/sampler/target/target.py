"""The target: one posterior, as all moves share it."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from abm_models import Model, Observations
from abm_models.language.structure import action_probabilities, structure_of
from polyabm.sampler.target.problem import Setting, Weights, build_problem
from polyabm.sampler.target.sources import gather_sources, sources_by_time
from polyabm.sampler.target.unknowns import Unknowns, changes_shape


class Target:
    """A model, its observations and its priors.

    Moves read the model through `outcomes`, `watchers` and `log_rule`, or else as the dense tables in
    `problem`. With `holds_start`, they may be asked to leave the agents at time 0 as they are.
    """

    def __init__(
        self,
        model: Model,
        observations: Observations,
        steps: int,
        priors: Mapping[str, Any] | None = None,
        fermionic: bool = False,
        cap_scale: float = 1.0,
        holds_start: bool = False,
    ) -> None:
        self.model, self.observations, self.steps = model, observations, steps
        self.fermionic, self.cap_scale, self.holds_start = fermionic, cap_scale, holds_start
        self.unknowns = Unknowns(model, observations, priors)
        probes = self.unknowns.probes(steps)
        self.settings = settings = [self.unknowns.setting(values) for values in probes]
        self.problem = problem = build_problem(settings, observations, steps, fermionic, cap_scale)
        if not np.array_equal(problem.weights.rule > 0, problem.allowed):
            # The first values rule out actions that the observations may need: begin where most are possible.
            best = np.argmax([np.count_nonzero(problem.table.revalued(m).probabilities) for m, _ in settings])
            probes.insert(0, probes.pop(best))
            settings.insert(0, settings.pop(best))
            self.problem = build_problem(settings, observations, steps, fermionic, cap_scale)
        self.first_free = self.unknowns.free(probes[0])  # the parameters at which the search for a start runs
        self.structure, self.layout = self.problem.structure, self.problem.layout

    @property
    def features(self) -> set[str]:
        """What a move must know how to handle. A move declines any that it does not list."""
        litters = (self.structure.children >= 0).sum(axis=2)
        present = {
            "sensors": bool(self.structure.sensors),
            "births": litters.max() > 1,
            "deaths": litters.min() == 0,
            "arrivals": self.problem.sources.cells.max(initial=0) >= self.layout.n_states,
            "counts of actions": any(item.actions for item in self.observations),
            "the Fermionic restriction": self.fermionic,
            "a held start": self.holds_start,
        }
        return {name for name, found in present.items() if found}

    def outcomes(self, states: np.ndarray) -> np.ndarray:
        """The states (n, action, child) that result from each action, padded with -1."""
        return self.structure.children[states]

    @cached_property
    def _watching(self) -> sparse.csr_array:
        state, sensor = np.nonzero(self.structure.form_of >= 0)
        entries = np.ones(len(state)), (self.structure.form_of[state, sensor], state)
        return sparse.csr_array(entries, shape=self.structure.forms.shape)

    def watchers(self, state: int) -> np.ndarray:
        """The states whose sensors count the agents in this one."""
        forms = self.structure.forms[:, [state]].tocoo().row
        return np.unique(self._watching[forms].indices)

    def log_rule(self, states: np.ndarray, readings: np.ndarray, time: int, free: np.ndarray) -> np.ndarray:
        """The rule's log-probabilities (n, action) in one step, at readings (n, sensor) and parameters."""
        model = self.setting(free)[0]
        with np.errstate(divide="ignore"):
            return np.log(action_probabilities(model, structure_of(model), states, readings))

    def setting(self, free: np.ndarray) -> Setting:
        """The model, and the observations' parameters, at a point on the unconstrained scale."""
        return self.unknowns.setting(self.unknowns.values(free))

    def weights_at(self, setting: Setting) -> Weights | None:
        """The tables' weights at a setting, or `None` if the model refuses it."""
        problem, names = self.problem, self.unknowns.names
        try:
            rule = problem.table.revalued(setting[0]).probabilities
            by_time = sources_by_time(setting[0], self.structure.space, self.steps)
            sources = gather_sources(by_time, self.layout.n_states)
        except ValueError:
            return None
        if np.any(rule[~problem.allowed] > 0):
            raise changes_shape(names, "which actions are possible, in a way that trial values did not show")
        if not sources.same_support(problem.sources):
            raise changes_shape(names, "which agents can start or arrive")
        return Weights(rule, sources.odds, problem.tallies.table(setting[1]))

    def weights(self, free: np.ndarray) -> Weights:
        """The weights at some parameters, or at the first ones if the model refuses those."""
        return (self.weights_at(self.setting(free)) if len(free) else None) or self.problem.weights
