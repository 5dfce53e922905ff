"""The target: one posterior, as all moves share it."""

import copy
from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from abm_models import Model, Observations
from abm_models.language.compiled.rule import CompiledRule, compiled_rule
from abm_models.language.compiled.sensing import Sensing, sensing_of
from abm_models.language.structure import action_probabilities, structure_of
from abm_models.observations.quotas import with_quotas
from polyabm.sampler.target.hearing import Hearing, without_detectors
from polyabm.sampler.target.layout import Layout
from polyabm.sampler.target.pilot import Pilot
from polyabm.sampler.target.probes import Probing
from polyabm.sampler.target.problem import Problem, Setting, Weights, build_problem
from polyabm.sampler.target.situations import Situations
from polyabm.sampler.target.sources import RootWeights, Sources, gather_sources, sources_by_time
from polyabm.sampler.target.stand_in import StandIn
from polyabm.sampler.target.tallies import supports
from polyabm.sampler.target.traced import Odds, Traced, trace
from polyabm.sampler.target.unknowns import ChangesShape, Unknowns, changes_shape


class Target:
    """A model, its observations and its priors.

    Moves read the model through `outcomes`, `watchers` and `log_rule`, or else as the dense tables in
    `problem`. With `holds_start`, they may be asked to leave the agents at time 0 as they are.
    """

    spares_table = False  # whether the moves need the rule's table so little that a large one is not worth it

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
        self.unknowns = Unknowns(model, observations, priors, steps)
        # `possible` has the actions (S, A) that were seen at a few readings. It is a guide, and no proof.
        self.probes, self.possible = Probing(self.unknowns, steps).probes()
        self.settings = [self.unknowns.setting(values) for values in self.probes]
        self.observations = with_quotas(without_detectors(observations), [m for m, _ in self.settings])
        self.first_free = self.unknowns.free(self.probes[0])  # where the search for a start runs
        self.structure = structure_of(self.settings[0][0])
        self.layout = Layout(steps, self.structure.space.size, len(self.structure.actions))
        observations.check_times(steps)

    @cached_property
    def problem(self) -> Problem:
        """The dense tables, with pilot runs and caps. They are built when a move first asks for them."""
        return build_problem(
            self.settings,
            self.observations,
            self.steps,
            self.fermionic,
            self.cap_scale,
            self._stand_in,
            self.spares_table,
        )

    def with_caps(self, cap_scale: float) -> "Target":
        """The same posterior, under other caps."""
        other = copy.copy(self)
        other.cap_scale = cap_scale
        vars(other).pop("problem", None)
        return other

    @cached_property
    def hearing(self) -> Hearing | None:
        """The detectors, if there are any. They are no part of `observations`, or of the tables."""
        if not self.recorded.detectors:
            return None
        return Hearing(self.recorded, self.layout, self.unknowns.names, self.settings[0])

    def _stand_in(self, reason: str, pilot: Pilot) -> StandIn:
        return StandIn(reason, self.rule, self.sensing, [model for model, _ in self.settings], pilot)

    @cached_property
    def rule(self) -> CompiledRule:
        """The rule for kernels. Its `values` are those of the unknowns, in order."""
        return compiled_rule(self.settings[0][0], self.unknowns.names, self.steps)

    @cached_property
    def sensing(self) -> Sensing:
        """The sensors for kernels."""
        return sensing_of(self.settings[0][0], self.unknowns.names, self.steps)

    @cached_property
    def traced(self) -> Traced:
        """Formulas for the sources, and for the arguments of the noise."""
        space, names = self.structure.space, self.unknowns.names
        return trace(self.settings, self.probes, space, names, self.steps, self.observations.arguments)

    @cached_property
    def why_interpreted(self) -> str | None:
        """Why kernels cannot follow the model's parameters without calling it, if they cannot."""
        if self.rule.reason or not self.unknowns.of_model:
            return self.rule.reason
        untraced = {
            "the rule": not self.rule.symbolic,
            "the states, actions or sensors": not self.unknowns.keep_shape
            or (self.sensing.varies and self.sensing.formulas is None),
            "the start, the arrivals or the noise": not self.traced.whole,
        }
        if all(untraced.values()):
            return "the model reads a parameter as a plain number when it is made, as in an `if`"
        parts = " and ".join(part for part, failed in untraced.items() if failed)
        return f"their part in {parts} cannot be traced" if parts else None

    @cached_property
    def is_compiled(self) -> bool:
        """Whether the whole model is compiled, with its parameters."""
        return self.why_interpreted is None

    def situations(
        self, classes: np.ndarray, reads: np.ndarray, blocks: np.ndarray | None = None
    ) -> Situations:
        """Room for one chain's statistics of the rule, with the sensors' first weights."""
        found = Situations(self.rule, self.sensing, classes, reads, 0 * classes if blocks is None else blocks)
        found.weigh(self.sensing.weights(self.settings[0][0]))
        return found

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
            "negative binomial or zero-inflated counts": self.sources.clumped.any(),
            "counts of actions": any(item.actions for item in self.observations),
            "detectors": bool(self.recorded.detectors),
            "detectors of actions": bool(self.recorded.detectors.actions),
            "the Fermionic restriction": self.fermionic,
            "a held start": self.holds_start,
            "time": self.structure.timed_rule,
            "real weights": any(self.structure.real),
            "sensors that change": self.structure.timed_sensors,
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
            return np.log(action_probabilities(model, self.structure, states, readings, time, lenient=True))

    def setting(self, free: np.ndarray) -> Setting:
        """The model, and the observations' parameters, at a point on the unconstrained scale."""
        return self.unknowns.setting(self.unknowns.values(free))

    def explains(self, counts: np.ndarray, free: np.ndarray) -> bool:
        """Whether some agent can have caused each detector's report, at parameters that the model accepts."""
        try:
            return not (self.hearing and len(self.hearing.unexplained(counts, self.setting(free))))
        except ValueError:
            return False

    def _checked(self, rule: np.ndarray) -> np.ndarray:
        if rule.max(initial=0, where=~self.problem.allowed) > 1e-12:
            what = "which actions are possible, in a way that trial values did not show"
            raise changes_shape(self.unknowns.names, what)
        return np.asarray(rule * self.problem.allowed)

    def weights_at(self, setting: Setting) -> Weights:
        """The tables' weights at a setting. A refusal raises `ValueError`."""
        problem, first = self.problem, self.problem.weights
        rule = first.rule if problem.stand_in else problem.table.revalued(setting[0]).probabilities
        odds, clumps = self.root_weights(setting[0])
        likelihood = problem.tallies.tables.refill(first.likelihood.copy(), setting[1])
        return Weights(self._checked(rule), odds, likelihood, clumps)

    def root_weights(self, model: Model) -> RootWeights:
        """Those of the `sources` under a model. A refusal raises `ValueError`."""
        found = self.sources.weights_under(sources_by_time(model, self.structure.space, self.steps))
        if found is None:
            raise changes_shape(self.unknowns.names, "which agents can start or arrive")
        return found

    @cached_property
    def _odds(self) -> Odds:
        return Odds(self.traced, self.sources)

    def _roots_and_named(self, values: np.ndarray) -> tuple[RootWeights, Mapping[str, float]] | None:
        traced = self.traced
        if not (self.is_compiled and traced.whole):
            return None
        if not len(traced.first):
            return RootWeights(self.sources.odds, self.sources.clumps), {}
        if (table := traced.formulas.table(values)) is None or (roots := self._odds.at(table)) is None:
            return None
        return roots, dict(zip(traced.of_names, table[traced.named_entries].tolist(), strict=True))

    def odds_and_named(self, values: np.ndarray) -> tuple[np.ndarray, Mapping[str, float]] | None:
        """The `sources`' odds and the observations' parameters, if formulas give them without the model."""
        found = self._roots_and_named(values)
        return (found[0].odds, found[1]) if found else None

    def _compiled_table(self, values: np.ndarray) -> np.ndarray:
        problem, table = self.problem, self.problem.table
        if problem.stand_in:
            return problem.weights.rule
        rule = self.rule.probabilities(values, table.row_state, table.row_sensed, table.row_time)
        if (invalid := np.isnan(rule[:, 0])).any():
            again = self.rule.probabilities(
                values, table.row_state[invalid], problem.attainable[invalid], table.row_time[invalid]
            )
            rule[invalid] = np.nan_to_num(again)
        return self._checked(rule)

    def weights(self, free: np.ndarray) -> Weights:
        """The weights at some parameters, or at the first ones if the model refuses those."""
        first, values = self.problem.weights, self.unknowns.values(free)
        try:
            if not len(free):
                return first
            if found := self._roots_and_named(values):
                likelihood = self.problem.tallies.tables.refill(first.likelihood.copy(), found[1])
                return Weights(self._compiled_table(values), found[0].odds, likelihood, found[0].clumps)
            return self.weights_at(self.unknowns.setting(values))
        except ChangesShape:
            raise
        except ValueError:
            return first
