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
from abm_models.observations.noise import Noise
from abm_models.runtime.proposals import Walk
from polyabm.sampler.moves.protocol import Move, Position
from polyabm.sampler.target import Target
from polyabm.sampler.target.problem import Setting
from polyabm.sampler.target.sources import sources_by_time
from polyabm.sampler.target.unknowns import ChangesShape, changes_shape, same_structure

PARTS = ("rule", "sources", "likelihood")
_ACCEPTANCE = 0.3
_WALKS = 0.1  # the least share of updates that walk; the others reflect
_FEW_ACTIONS = 50
_DISPERSAL = 50.0  # how far, in log-density, a chain's first parameters may fall below the reference


class Sufficient:
    """What one trajectory says about the parameters."""

    def __init__(self, update: "ParameterUpdate", counts: np.ndarray) -> None:
        self._target = target = update.target
        occupancy, events, self._roots = target.layout.split(counts)
        times, states = np.divmod(np.flatnonzero(occupancy[:-1] != 0), occupancy.shape[1])
        self._states, self._sensed = states, target.structure.sense(occupancy, times, states)
        self._uses = events[times, states]
        self.n_actions = int(self._uses.sum())
        values = target.counted @ counts
        self._tallied = [(noise, values[rows]) for noise, rows in update.noises.items()]

    def log_density(self, setting: Setting, parts: Sequence[str]) -> float:
        """Those parts of the trajectory's log-density, up to a constant. A refusal raises `ValueError`."""
        structure, total = self._target.structure, 0.0
        if "rule" in parts:
            total += xlogy(
                self._uses, action_probabilities(setting[0], structure, self._states, self._sensed)
            ).sum()
        if "sources" in parts:
            sources = sources_by_time(setting[0], structure.space, self._target.steps)
            total += sum(source.log_probability(self._roots[t]) for t, source in sources.items())
        if "likelihood" in parts:
            total += sum(noise.log_likelihood(values, setting[1]).sum() for noise, values in self._tallied)
        return float(total)

    def agrees_with(self, setting: Setting, rule: np.ndarray) -> bool:
        """Whether the states that share a row of the table still behave alike, wherever there is an agent."""
        table = self._target.problem.table
        sensed = table.clipped(self._states, self._sensed)
        actual = action_probabilities(setting[0], table.structure, self._states, sensed, lenient=True)
        return bool(np.allclose(actual, rule[table.rows_of(self._states, sensed)], rtol=1e-9, atol=0))


class ParameterUpdate:
    """Moves a chain's `Walk`. It is `needed` unless there are no parameters, or a move sees to them."""

    def __init__(self, target: Target, moves: Sequence[Move]) -> None:
        self.target, self.tabled, self.parts = target, any(move.tabled for move in moves), PARTS
        self.needed = len(target.unknowns) > 0 and not any(move.draws_exactly for move in moves)
        self.noises: dict[Noise, list[int]] = {}
        for row, item in enumerate(target.observations):
            if item.noise.parameter_names:
                self.noises.setdefault(item.noise, []).append(row)

    def __call__(self, walk: Walk, position: Position, rng: np.random.Generator, adapt: bool) -> None:
        """Move the parameters, in both the walk and the position."""
        target, unknowns, before = self.target, self.target.unknowns, walk.free
        sufficient = Sufficient(self, position.counts)

        def left_out(free: np.ndarray) -> float:
            return unknowns.log_prior(free) - unknowns.rough_log_prior(free)

        def rough(free: np.ndarray) -> float:
            if (prior := unknowns.rough_log_prior(free)) == -np.inf:
                return prior
            try:
                return prior + sufficient.log_density(target.setting(free), PARTS)
            except ValueError as error:
                position.refuse(error, free)
                return -np.inf

        # Reflections keep the density level, so they pay only where the trajectory pins the parameters.
        if rng.random() < (0.5 if adapt else _WALKS) + _FEW_ACTIONS / (1 + sufficient.n_actions):
            walk.wander(rough, 2 + 3 * len(before), rng, _ACCEPTANCE if adapt else None)
        else:
            walk.reflect(rough, rng)
        free, walk.free = walk.free, before
        if free is before or not np.log(rng.random()) < left_out(free) - left_out(before):
            return
        setting = target.setting(free)
        try:
            weights = target.weights_at(setting) if self.tabled else None
        except ChangesShape:
            raise
        except ValueError as error:
            position.refuse(error, free)
            return
        position.free = walk.free = free
        if weights is not None:
            position.weights = weights
            if not sufficient.agrees_with(setting, weights.rule):
                what = "which states behave alike, in a way that trial values did not show"
                raise changes_shape(unknowns.names, what)

    def dispersed(self, counts: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Go towards a draw from the priors, as far as the trajectory allows, so that chains start apart."""
        target, unknowns, first = self.target, self.target.unknowns, self.target.first_free
        sufficient = Sufficient(self, counts)
        floor = sufficient.log_density(target.setting(first), PARTS) - _DISPERSAL
        offset = unknowns.free(unknowns.at(rng.uniform(0.1, 0.9, len(unknowns)))) - first
        for free in first + np.outer(0.5 ** np.arange(12), offset):
            with contextlib.suppress(ValueError):  # the model refuses these values
                setting = target.setting(free)
                if unknowns.log_prior(free) > -np.inf and sufficient.log_density(setting, PARTS) > floor:
                    _ = self.tabled and target.weights_at(setting)
                    return free
        return first

    def check_structure(self, free: np.ndarray) -> None:
        """Refuse the run if these values have changed the model's outcomes or sensors."""
        if not same_structure(self.target.settings[0][0], self.target.setting(free)[0]):
            raise changes_shape(self.target.unknowns.names, "states, outcomes or sensors")
