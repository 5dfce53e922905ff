"""Resample-move (Gilks and Berzuini 2001), with a population of feasible and infeasible particles.

Each particle runs on by the model, and the new observations then come in by levels. At level s, a true count
n whose nearest possible count is m has the log-likelihood

    min(s, 1) ℓ(m) - s |n - m|,

so 1 / s is the paper's temperature. Between levels the particles are resampled and moved. The last step goes
to ℓ itself, which only feasible particles survive. The weights are exact at every step, so the error vanishes
as the number of particles grows, however well the moves mix.

The moves see each level as a posterior of its own, with nothing forbidden by the new observations. A finite
penalty in the sweep would not do: it would soften the model and the old observations too.
"""

import copy
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy import sparse

from abm_models import Observation, Observations
from abm_models.observations.noise import Noise
from abm_models.observations.quotas import with_quotas
from abm_models.observations.softened import nearest_possible
from polyabm.assimilation.particles import (
    Particles,
    borrowing,
    each_into,
    resample_chains,
    row_of,
    stacked,
    unexplained,
)
from polyabm.assimilation.window import Job
from polyabm.sampler.moves.lineages.arrays import Forest, empty_forest, held_forest, set_weights
from polyabm.sampler.moves.lineages.guides import guided, likelihood_factors
from polyabm.sampler.moves.lineages.mover import Forester, make_mixture
from polyabm.sampler.target import Problem, build_problem
from polyabm.sampler.target.tallies import NO_TABLE, implied_counts

_KEPT_SHARE, _LAST_SHARE = 0.8, 0.5  # of the effective sample size, at a level and at the last step
_LONGEST_RISE, _COLDEST, _MOST_LEVELS = 1.0, 20.0, 300
_FEW_ANCESTORS = 5  # effective, in a chain
# At low levels nothing pins an agent to a softened count, so the moves for pinned lines are offered to all.
_RATES = {"regrow": 1.0, "regraft": 0.6, "bridge": 0.1, "cross": 0.1, "root": 2.0, "swap_root": 0.3}
_MINOR_RATES = {"regrow": 0.5, "regraft": 0.2, "bridge": 0.05, "cross": 0.02}


@dataclass(frozen=True)
class _Softened:
    """Marks the table of a new observation, which each level rewrites."""

    noise: Noise

    def __call__(self, count: int) -> float:
        return 0.0


def _softened(item: Observation, implied: float) -> Observation:
    """A Poisson count with a background allows every true count, and still sizes the sampler's caps."""
    soft = copy.copy(item)
    soft.effort = 1.0
    soft.noise = soft.stated = Noise(
        "poisson", int(np.ceil(implied)), background=1.0, function=_Softened(item.noise)
    )
    return soft


class Ladder:
    """A window's problem at every level."""

    def __init__(self, job: Job) -> None:
        window = job.window
        named = window.observations.parameters(window.model)
        items = zip(window.observations, implied_counts(window.observations, named), strict=True)
        soft = Observations(window.model, [_softened(o, n) if window.is_new(o) else o for o, n in items])
        self.problem = build_problem(
            [(window.model, named)],
            with_quotas(soft, [window.model]),
            window.steps,
            False,
            job.settings.cap_scale,
        )
        self._rule = self.problem.pilot.typical_rule(self.problem.table)[0]
        self._forest, self._held = empty_forest(self.problem, self._rule), window.first > 0
        tallies = self.problem.tallies
        self._nearest, self._distance = np.zeros((2, sum(tallies.lengths)))
        for noise, length, end in zip(
            tallies.noises, tallies.lengths, np.cumsum(tallies.lengths), strict=True
        ):
            if isinstance(noise.function, _Softened):
                exact = noise.function.noise.log_likelihood(np.arange(length), named)
                self._nearest[end - length : end], self._distance[end - length : end] = nearest_possible(
                    exact
                )

    def table(self, level: float) -> np.ndarray:
        """What the new observations add to the tallies' tables."""
        if level == np.inf:
            return np.where(self._distance > 0, -np.inf, self._nearest)
        return np.asarray(min(level, 1) * self._nearest - level * self._distance)

    def weights(self, tallied: np.ndarray, level: float, higher: float) -> np.ndarray:
        """The log weights that take particles from one level to another."""
        offset = self.problem.tallies.offset
        entries = (offset + tallied)[:, offset != NO_TABLE]
        return np.asarray((self.table(higher) - self.table(level))[entries].sum(axis=1))

    def forest(self, level: float, typical: np.ndarray) -> Forest:
        """An empty forest for one level, guided by the typical tallies."""
        problem = self.problem
        weights = replace(problem.weights, likelihood=problem.weights.likelihood + self.table(level))
        set_weights(self._forest, weights)
        factors = likelihood_factors(problem, weights, typical)
        forest = guided(problem, self._forest, weights, factors, self._rule)
        return held_forest(forest) if self._held else forest


def _tallied(problem: Problem, particles: Particles) -> np.ndarray:
    """The (particle, tally) true counts."""
    return np.asarray((particles.counts @ problem.tallies.forms.T).toarray())


def _within_caps(problem: Problem, particles: Particles) -> np.ndarray:
    entries = particles.counts.tocoo()
    over = np.bincount(entries.row, entries.data > problem.upper[entries.col], len(particles))
    return np.asarray((over == 0) & (_tallied(problem, particles) <= problem.tallies.upper).all(axis=1))


def _by_chain(log_weights: np.ndarray, n_chains: int) -> np.ndarray:
    logs = log_weights.reshape(n_chains, -1)
    return np.asarray(np.exp(logs - np.nan_to_num(logs.max(axis=1, keepdims=True), neginf=0.0)))


def _effective(weights: np.ndarray) -> np.ndarray:
    """Each chain's effective number of particles."""
    return np.asarray(weights.sum(axis=1) ** 2 / np.maximum((weights**2).sum(axis=1), 1e-300))


def _next_level(ladder: Ladder, tallied: np.ndarray, level: float, n_chains: int) -> float:
    def shares(higher: float) -> np.ndarray:
        weights = _by_chain(ladder.weights(tallied, level, higher), n_chains)
        return np.asarray(_effective(weights) / weights.shape[1])

    if level >= _COLDEST or ((last := shares(np.inf)).mean() >= _LAST_SHARE and last.all()):
        return np.inf
    rise = _LONGEST_RISE
    while shares(level + rise).mean() < _KEPT_SHARE:
        rise *= 0.7
    return level + rise


def _sweep_chain(
    problem: Problem, forest: Forest, sweeps: int, task: tuple[sparse.csr_array, np.random.Generator]
) -> sparse.csr_array:
    (rows, rng), counts, moved = task, np.zeros(problem.layout.size, dtype=np.int32), []
    forester = Forester(problem, forest, make_mixture(problem, _RATES, _MINOR_RATES))
    for _ in each_into(counts, rows):
        forester.load(counts, rng)
        forester.sweep(rng, sweeps)
        forester.store(counts)
        moved.append(row_of(counts))
    return stacked(moved, len(counts))


def _collapse(ancestors: np.ndarray, n_chains: int) -> tuple[float, list[str]]:
    families = np.stack([np.bincount(a, minlength=len(ancestors)) for a in ancestors.reshape(n_chains, -1)])
    effective, size = float(_effective(families).mean()), len(ancestors) // n_chains
    if effective >= min(_FEW_ANCESTORS, size):
        return effective, []
    return effective, [
        f"The particles have collapsed: the {size:,} in each chain descend in effect from {effective:.1f} of "
        "the last window's. Use more particles or a shorter window, or scheme='poisson'."
    ]


def temper(job: Job, particles: Particles) -> tuple[Particles, list[str], dict[str, float]]:
    """From particles that ignore the new observations to ones that follow them, with warnings and figures."""
    ladder, rng, n_chains = Ladder(job), job.rng(), particles.n_chains
    ancestors, level, n_levels, warnings = np.arange(len(particles)), 0.0, 0, []

    def resample(weights: np.ndarray) -> None:
        nonlocal particles, ancestors
        if not weights.any():
            raise unexplained(job.window.last)
        rows = resample_chains(weights, rng)
        particles, ancestors = particles.taken(rows), ancestors[rows]
        warnings.extend(borrowing(weights))

    def keep_within(allowed: np.ndarray) -> None:
        if not allowed.all():
            warnings.append("Some particles passed the sampler's own caps on counts. Use a larger cap_scale.")
            resample(allowed.reshape(n_chains, -1).astype(float))

    keep_within(_within_caps(ladder.problem, particles))
    while level < np.inf:
        tallied, n_levels = _tallied(ladder.problem, particles), n_levels + 1
        higher = _next_level(ladder, tallied, level, n_chains) if n_levels < _MOST_LEVELS else np.inf
        resample(_by_chain(ladder.weights(tallied, level, higher), n_chains))
        if (level := higher) < np.inf:
            forest = ladder.forest(level, tallied.mean(axis=0))
            work = partial(_sweep_chain, ladder.problem, forest, job.settings.particle_thin)
            particles = particles.with_chains(
                job.runner.spread(work, [(c, job.rng()) for c in particles.chains()])
            )
    keep_within(_within_caps(job.sampler.target.problem, particles))
    effective, collapsed = _collapse(ancestors, n_chains)
    figures = {"levels": n_levels, "effective_ancestors": effective}
    return particles, list(dict.fromkeys(warnings + collapsed)), figures
