"""Updating the parameters given a trajectory, from its sufficient statistics.

These are how often each entry of the rule's table was used, the roots, and the tallies. A reflection, or a
short random walk, runs on the parts of the density that the parameters were seen to change, with interpolated
priors. Its end point is then accepted or rejected by whatever was left out, so the update is exact even if
that judgement was wrong.
"""

import contextlib
from collections.abc import Sequence

import numpy as np
from scipy.special import xlogy

from abm_models.language.structure import action_probabilities
from abm_models.runtime.proposals import Walk
from polyabm.sampler.target import Problem, Target, Weights
from polyabm.sampler.target.problem import Setting
from polyabm.sampler.target.sources import sources_by_time
from polyabm.sampler.target.tallies import NO_TABLE
from polyabm.sampler.target.unknowns import changes_shape, same_structure

PARTS = ("rule", "sources", "likelihood")
_ACCEPTANCE = 0.3
_WALKS = 0.1  # the least share of updates that walk; the others reflect
_FEW_ACTIONS = 50
_DISPERSAL = 50.0  # how far, in log-density, a chain's first parameters may fall below the reference


class Sufficient:
    """What one trajectory says about the parameters."""

    def __init__(self, problem: Problem, counts: np.ndarray) -> None:
        self._problem, table, tallies = problem, problem.table, problem.tallies
        occupancy, events, self._roots = problem.layout.split(counts)
        times, self._states = np.divmod(np.flatnonzero(occupancy[:-1] != 0), occupancy.shape[1])
        self._sensed = table.clipped(self._states, problem.structure.sense(occupancy, times, self._states))
        self._rows = table.rows_of(self._states, self._sensed)
        self._used, position = np.unique(self._rows, return_inverse=True)
        taken = events[times, self._states].T
        self._uses = np.stack([np.bincount(position, each, len(self._used)) for each in taken], axis=1)
        self.n_actions = int(self._uses.sum())
        values = tallies.forms @ counts[: problem.layout.size]
        starts = np.cumsum([0, *tallies.lengths])
        self._tallied = [
            (noise, values[(tallies.offset == start) & (tallies.offset != NO_TABLE)])
            for noise, start in zip(tallies.noises, starts, strict=False)
            if noise.parameter_names
        ]

    def log_density(self, setting: Setting, parts: Sequence[str]) -> float:
        """Those parts of the trajectory's log-density, up to a constant. A refusal raises `ValueError`."""
        problem, total = self._problem, 0.0
        if "rule" in parts:
            states, sensed = problem.table.row_state[self._used], problem.table.row_sensed[self._used]
            total += xlogy(
                self._uses, action_probabilities(setting[0], problem.structure, states, sensed)
            ).sum()
        if "sources" in parts:
            sources = sources_by_time(setting[0], problem.structure.space, problem.layout.steps)
            total += sum(source.log_probability(self._roots[t]) for t, source in sources.items())
        if "likelihood" in parts:
            total += sum(noise.log_likelihood(values, setting[1]).sum() for noise, values in self._tallied)
        return float(total)

    def agrees_with(self, setting: Setting, rule: np.ndarray) -> bool:
        """Whether the states that share a row of the table still behave alike, wherever there is an agent."""
        actual = action_probabilities(setting[0], self._problem.structure, self._states, self._sensed)
        return bool(np.allclose(actual, rule[self._rows], rtol=1e-9, atol=0))


class ParameterUpdate:
    """Moves a chain's `Walk`. `parts` are those of the density that the parameters were seen to change."""

    def __init__(self, target: Target) -> None:
        self.target, first = target, target.problem.weights
        found = [weights for setting in target.settings[1:] if (weights := target.weights_at(setting))]
        self.parts = [
            part
            for part, name in zip(PARTS, ("rule", "odds", "likelihood"), strict=True)
            if any(not np.array_equal(getattr(weights, name), getattr(first, name)) for weights in found)
        ]

    def __call__(
        self, walk: Walk, counts: np.ndarray, rng: np.random.Generator, adapt: bool
    ) -> Weights | None:
        """Move the parameters. Returns the new weights if they did move."""
        target, unknowns, before = self.target, self.target.unknowns, walk.free
        sufficient = Sufficient(target.problem, counts)

        def log_density(free: np.ndarray, parts: Sequence[str], prior: float) -> float:
            try:
                return (
                    prior if prior == -np.inf else prior + sufficient.log_density(target.setting(free), parts)
                )
            except ValueError:
                return -np.inf

        def left_out(free: np.ndarray) -> float:
            error = unknowns.log_prior(free) - unknowns.rough_log_prior(free)
            return log_density(free, [part for part in PARTS if part not in self.parts], error)

        def rough(free: np.ndarray) -> float:
            return log_density(free, self.parts, unknowns.rough_log_prior(free))

        # Reflections keep the density level, so they pay only where the trajectory pins the parameters.
        if rng.random() < (0.5 if adapt else _WALKS) + _FEW_ACTIONS / (1 + sufficient.n_actions):
            walk.wander(rough, 2 + 3 * len(before), rng, _ACCEPTANCE if adapt else None)
        else:
            walk.reflect(rough, rng)
        free, walk.free = walk.free, before
        if free is before or (weights := target.weights_at(setting := target.setting(free))) is None:
            return None
        if not np.log(rng.random()) < left_out(free) - left_out(before):
            return None
        if not sufficient.agrees_with(setting, weights.rule):
            raise changes_shape(
                unknowns.names, "which states behave alike, in a way that trial values did not show"
            )
        walk.free = free
        return weights

    def dispersed(self, counts: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Go towards a draw from the priors, as far as the trajectory allows, so that chains start apart."""
        target, unknowns, first = self.target, self.target.unknowns, self.target.first_free
        sufficient = Sufficient(target.problem, counts)
        floor = sufficient.log_density(target.setting(first), PARTS) - _DISPERSAL
        offset = unknowns.free(unknowns.at(rng.uniform(0.1, 0.9, len(unknowns)))) - first
        for free in first + np.outer(0.5 ** np.arange(12), offset):
            with contextlib.suppress(ValueError):  # the model refuses these values
                setting = target.setting(free)
                likely = unknowns.log_prior(free) > -np.inf and sufficient.log_density(setting, PARTS) > floor
                if likely and target.weights_at(setting) is not None:
                    return free
        return first

    def check_structure(self, free: np.ndarray) -> None:
        """Refuse the run if these values have changed the model's outcomes or sensors."""
        if not same_structure(self.target.problem.model, self.target.setting(free)[0]):
            raise changes_shape(self.target.unknowns.names, "states, outcomes or sensors")
