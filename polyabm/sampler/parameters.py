"""Updating the parameters given a trajectory, from its sufficient statistics.

These are how often each entry of the rule's table was used, the roots, and the tallies. A reflection, or a
short random walk, runs on the parts of the density that the parameters were seen to change, with interpolated
priors. Its end point is then accepted or rejected by whatever was left out, so the update is exact even if
that judgement was wrong. In warm-up the walk's covariance adapts by robust adaptive Metropolis (Vihola 2012).
"""

import contextlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.special import xlogy

from abm_models.language.starts import Source
from abm_models.language.structure import action_probabilities
from polyabm.sampler.reflection import reflect
from polyabm.sampler.target import Problem, Weights
from polyabm.sampler.target.problem import Setting
from polyabm.sampler.target.sources import gather_sources, sources_by_time
from polyabm.sampler.target.tallies import NO_TABLE
from polyabm.sampler.unknowns import Unknowns, changes_shape, same_structure

PARTS = ("rule", "sources", "likelihood")
Density = Callable[[np.ndarray], float]
_ACCEPTANCE = 0.3
_WALKS = 0.1  # the least share of updates that walk; the others reflect
_FEW_ACTIONS = 50
_DISPERSAL = 50.0  # how far, in log-density, a chain's first parameters may fall below the reference


def _sources(problem: Problem, setting: Setting) -> dict[int, Source]:
    return sources_by_time(setting[0], problem.structure.space, problem.layout.steps)


def weights_at(problem: Problem, unknowns: Unknowns, setting: Setting) -> Weights | None:
    """The weights at a setting, or `None` if the model refuses it."""
    try:
        rule = problem.table.revalued(setting[0]).probabilities
        sources = gather_sources(_sources(problem, setting), problem.layout.n_states)
    except ValueError:
        return None
    if np.any(rule[~problem.allowed] > 0):
        raise changes_shape(
            unknowns.names, "which actions are possible, in a way that trial values did not show"
        )
    if not sources.same_support(problem.sources):
        raise changes_shape(unknowns.names, "which agents can start or arrive")
    return Weights(rule, sources.odds, problem.tallies.table(setting[1]))


def changing_parts(problem: Problem, unknowns: Unknowns, settings: Sequence[Setting]) -> tuple[str, ...]:
    """The parts of the density that differ between the settings."""
    found = [w for setting in settings if (w := weights_at(problem, unknowns, setting)) is not None]
    fields = zip(PARTS, ("rule", "odds", "likelihood"), strict=True)
    return tuple(
        part
        for part, name in fields
        if any(not np.array_equal(getattr(w, name), getattr(problem.weights, name)) for w in found)
    )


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
            total += sum(s.log_probability(self._roots[t]) for t, s in _sources(problem, setting).items())
        if "likelihood" in parts:
            total += sum(noise.log_likelihood(values, setting[1]).sum() for noise, values in self._tallied)
        return float(total)

    def agrees_with(self, setting: Setting, rule: np.ndarray) -> bool:
        """Whether the states that share a row of the table still behave alike, wherever there is an agent."""
        actual = action_probabilities(setting[0], self._problem.structure, self._states, self._sensed)
        return bool(np.allclose(actual, rule[self._rows], rtol=1e-9, atol=0))


def _along(log_density: Density, origin: np.ndarray, axis: np.ndarray, distance: float) -> float:
    return log_density(origin + distance * axis)


@dataclass(eq=False)
class ParameterWalk:
    """One chain's parameters, on the unconstrained scale, with the Cholesky factor of its proposal."""

    free: np.ndarray
    factor: np.ndarray
    n_adapted: int = 0

    def _adapt(self, normal: np.ndarray, acceptance: float) -> None:
        self.n_adapted += 1
        rate = min(1.0, len(normal) * self.n_adapted**-0.55) * (acceptance - _ACCEPTANCE)
        stretch = np.eye(len(normal)) + rate * np.outer(normal, normal) / (normal @ normal)
        self.factor = np.linalg.cholesky(self.factor @ stretch @ self.factor.T)

    def _walk(self, log_density: Density, rng: np.random.Generator, adapt: bool) -> np.ndarray:
        free, level = self.free, log_density(self.free)
        for _ in range(2 + 3 * len(free)):
            normal = rng.standard_normal(len(free))
            proposal = free + self.factor @ normal
            proposed = log_density(proposal)
            acceptance = float(np.exp(min(proposed - level, 0)))
            if rng.random() < acceptance:
                free, level = proposal, proposed
            if adapt:
                self._adapt(normal, acceptance)
        return free

    def _reflect(self, log_density: Density, rng: np.random.Generator) -> np.ndarray:
        """Reflect along each of the walk's axes. A random order makes the whole reversible."""
        free, level = self.free, log_density(self.free)
        for axis in rng.permutation(self.factor.T):
            jump, level = reflect(partial(_along, log_density, free, axis), level, rng)
            free = free + jump * axis if jump else free
        return free

    def update(
        self,
        problem: Problem,
        unknowns: Unknowns,
        parts: Sequence[str],
        counts: np.ndarray,
        rng: np.random.Generator,
        adapt: bool,
    ) -> Weights | None:
        """Move the parameters. Returns the new weights if they did move."""
        sufficient = Sufficient(problem, counts)

        def log_density(free: np.ndarray, parts: Sequence[str], prior: float) -> float:
            try:
                return prior if prior == -np.inf else prior + sufficient.log_density(setting_at(free), parts)
            except ValueError:
                return -np.inf

        def setting_at(free: np.ndarray) -> Setting:
            return unknowns.setting(unknowns.values(free))

        def left_out(free: np.ndarray) -> float:
            error = unknowns.log_prior(free) - unknowns.rough_log_prior(free)
            return log_density(free, [part for part in PARTS if part not in parts], error)

        def rough(free: np.ndarray) -> float:
            return log_density(free, parts, unknowns.rough_log_prior(free))

        # Reflections keep the density level, so they pay only where the trajectory pins the parameters.
        walking = rng.random() < (0.5 if adapt else _WALKS) + _FEW_ACTIONS / (1 + sufficient.n_actions)
        free = self._walk(rough, rng, adapt) if walking else self._reflect(rough, rng)
        if free is self.free or (weights := weights_at(problem, unknowns, setting_at(free))) is None:
            return None
        if not np.log(rng.random()) < left_out(free) - left_out(self.free):
            return None
        if not sufficient.agrees_with(setting_at(free), weights.rule):
            raise changes_shape(
                unknowns.names, "which states behave alike, in a way that trial values did not show"
            )
        self.free = free
        return weights

    def disperse(
        self, problem: Problem, unknowns: Unknowns, counts: np.ndarray, rng: np.random.Generator
    ) -> None:
        """Go towards a draw from the priors, as far as the trajectory allows, so that chains start apart."""
        sufficient = Sufficient(problem, counts)
        floor = sufficient.log_density(unknowns.setting(unknowns.values(self.free)), PARTS) - _DISPERSAL
        offset = unknowns.free(unknowns.at(rng.uniform(0.1, 0.9, len(unknowns)))) - self.free
        for free in self.free + np.outer(0.5 ** np.arange(12), offset):
            with contextlib.suppress(ValueError):  # the model refuses these values
                setting = unknowns.setting(unknowns.values(free))
                likely = unknowns.log_prior(free) > -np.inf and sufficient.log_density(setting, PARTS) > floor
                if likely and weights_at(problem, unknowns, setting) is not None:
                    self.free = free
                    return

    def check_structure(self, problem: Problem, unknowns: Unknowns) -> None:
        """Refuse the run if the present values have changed the model's outcomes or sensors."""
        if not same_structure(problem.model, unknowns.setting(unknowns.values(self.free))[0]):
            raise changes_shape(unknowns.names, "states, outcomes or sensors")
