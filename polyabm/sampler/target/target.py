"""The target: one posterior, as all moves share it."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from abm_models import Model, Observations
from abm_models.language.structure import action_probabilities, structure_of
from abm_models.observations.quotas import with_quotas
from polyabm.sampler.target.layout import Layout
from polyabm.sampler.target.problem import Problem, Setting, Weights, build_problem
from polyabm.sampler.target.sources import Sources, gather_sources, sources_by_time
from polyabm.sampler.target.tallies import supports
from polyabm.sampler.target.unknowns import ChangesShape, Unknowns, changes_shape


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
        self.model, self.recorded, self.steps = model, observations, steps
        self.fermionic, self.cap_scale, self.holds_start = fermionic, cap_scale, holds_start
        self.unknowns = Unknowns(model, observations, priors)
        # `possible` has the actions (S, A) that were seen at a few readings. It is a guide, and no proof.
        probes, self.possible = self.unknowns.probes(steps)
        self.settings = [self.unknowns.setting(values) for values in probes]
        self.observations = with_quotas(observations, [model for model, _ in self.settings])
        self.first_free = self.unknowns.free(probes[0])  # the parameters at which the search for a start runs
        self.structure = structure_of(self.settings[0][0])
        self.layout = Layout(steps, self.structure.space.size, len(self.structure.actions))
        observations.check_times(steps)

    @cached_property
    def problem(self) -> Problem:
        """The dense tables, with pilot runs and caps. They are built when a move first asks for them."""
        return build_problem(self.settings, self.observations, self.steps, self.fermionic, self.cap_scale)

    @cached_property
    def sources(self) -> Sources:
        """The start and the arrivals, at the first parameters."""
        by_time = sources_by_time(self.settings[0][0], self.structure.space, self.steps)
        return gather_sources(by_time, self.layout.n_states)

    @cached_property
    def counted(self) -> sparse.csr_array:
        """The matrix from the vector of counts to each observation's true count."""
        return self.layout.counted(self.observations)

    @cached_property
    def support(self) -> np.ndarray:
        """(2, observations): the least and the greatest true count of each, over the trial parameters."""
        return supports(self.observations, [named for _, named in self.settings])

    @cached_property
    def features(self) -> set[str]:
        """What a move must know how to handle. A move declines any that it does not list."""
        litters = (self.structure.children >= 0).sum(axis=2)
        present = {
            "sensors": bool(self.structure.sensors),
            "births": litters.max() > 1,
            "deaths": litters.min() == 0,
            "arrivals": self.sources.cells.max(initial=0) >= self.layout.n_states,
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
        """The rule's log-probabilities (n, action) in one step, at readings (n, sensor) and parameters.

        Where the rule is invalid they are all minus infinity: that bars the trajectories which reach it.
        """
        model = self.setting(free)[0]
        with np.errstate(divide="ignore"):
            return np.log(action_probabilities(model, self.structure, states, readings, lenient=True))

    def setting(self, free: np.ndarray) -> Setting:
        """The model, and the observations' parameters, at a point on the unconstrained scale."""
        return self.unknowns.setting(self.unknowns.values(free))

    def weights_at(self, setting: Setting) -> Weights:
        """The tables' weights at a setting. A refusal raises `ValueError`."""
        problem, names = self.problem, self.unknowns.names
        rule = problem.table.revalued(setting[0]).probabilities
        by_time = sources_by_time(setting[0], self.structure.space, self.steps)
        sources = gather_sources(by_time, self.layout.n_states)
        if np.any(rule[~problem.allowed] > 0):
            raise changes_shape(names, "which actions are possible, in a way that trial values did not show")
        if not sources.same_support(problem.sources):
            raise changes_shape(names, "which agents can start or arrive")
        return Weights(rule, sources.odds, problem.tallies.table(setting[1]))

    def weights(self, free: np.ndarray) -> Weights:
        """The weights at some parameters, or at the first ones if the model refuses those."""
        try:
            return self.weights_at(self.setting(free)) if len(free) else self.problem.weights
        except ChangesShape:
            raise
        except ValueError:
            return self.problem.weights
