"""The particle filter's loop, the same for every flow. Its estimate of the likelihood is unbiased."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from abm_models.support.interrupts import check_stop, guarded
from pf.filters.flows.base import Flow, Problem, Randomness
from pf.filters.particles import joined, take
from pf.filters.problems import Settings
from pf.kernels.stream import new_stream
from pf.kernels.weights import MULTINOMIAL, SCHEMES, resample, reweigh

Watcher = Callable[[Any, np.ndarray, np.ndarray], None]  # a generation's states, parents and filter weights
_BATCH_BYTES = 2e7  # of the alive filter's tries


@dataclass
class Sweep:
    """One pass through the data. After a zero likelihood, increments and sample sizes are 0."""

    increments: np.ndarray
    ess: np.ndarray
    tries: np.ndarray
    weights: np.ndarray  # of the last generation
    zero_at: int | None = None

    @property
    def log_likelihood(self) -> float:
        return float(self.increments.sum())


class _Weights:
    def __init__(self, n: int) -> None:
        self.logs, self.values = np.empty(n), np.empty(n)
        self.level()

    def level(self) -> None:
        self.ess = float(len(self.logs))
        self.logs.fill(-math.log(self.ess))
        self.values.fill(1 / self.ess)

    def multiply(self, log_factors: np.ndarray) -> float:
        log_mean, self.ess = reweigh(self.logs, log_factors, self.values)
        return log_mean


def _keep_alive(
    flow: Flow, states: Any, weights: np.ndarray, time: int, cap: int, batch: int, random: Randomness
) -> tuple[Any, np.ndarray, np.ndarray, int]:
    """Draw children until n + 1 have any weight, and keep the first n (Del Moral and others, 2015).

    The mean weight of all tries before that last one is unbiased. So is the mean over all tries if `cap` ends
    the search, since in both cases the tries that are counted are exchangeable.
    """
    n, tries, found, parts = len(weights), 0, 0, list[Any]()
    while found <= n and tries < cap:
        check_stop()
        expected = int(1.1 * (n + 1 - found) * (tries + 1) / (found + 1)) + 8
        size = min(expected, max(batch, n + 1), cap - tries)
        parents = random.rng.permutation(resample(weights, size, MULTINOMIAL, random.stream))
        children, log_factors = flow.move(states, parents, time, random)
        log_factors = np.zeros(size) if log_factors is None else log_factors
        alive = np.flatnonzero(log_factors > -np.inf)[: n + 1 - found]
        found += len(alive)
        tries += int(alive[-1]) if found > n else size
        if len(alive) or not parts:
            rows = alive if len(alive) else np.zeros(1, np.int64)  # a dead one, in case none survives
            parts.append((take(children, rows), parents[rows], log_factors[rows]))
    children, parents, log_factors = joined(np.concatenate, parts)
    rows = np.flatnonzero(log_factors > -np.inf)[:n]
    padded = np.append(rows, np.full(n - len(rows), rows[0] if len(rows) else 0))
    log_factors = np.where(np.arange(n) < len(rows), log_factors[padded] + math.log(n / tries), -np.inf)
    return take(children, padded), parents[padded], log_factors, tries + (found > n)


@guarded()
def sweep(
    problem: Problem,
    flow: Flow,
    settings: Settings,
    rng: np.random.Generator,
    watch: Watcher | None = None,
    floor: float = -math.inf,
) -> Sweep:
    """Run a filter once. `watch` sees each generation.

    A caller that has no use for a log-likelihood below `floor` gets minus infinity as soon as that is
    certain.
    """
    spare = -floor if problem.falling and not flow.guided else math.inf
    n, scheme = settings.n_particles, SCHEMES.index(settings.resampling)
    random = Randomness(rng, new_stream(rng))
    weights, everyone, states, pending = _Weights(n), np.arange(n), None, 0.0
    result = Sweep(
        np.zeros(problem.n_times), np.zeros(problem.n_times), np.zeros(problem.n_times, int), weights.values
    )
    log_factors: np.ndarray | None
    for time, observed in enumerate(problem.observed.tolist()):
        check_stop()
        ahead = flow.look_ahead(states, weights.logs, time) if time else None
        if ahead is not None:
            pending += weights.multiply(ahead)
        ess, parents, tries = weights.ess, everyone, n
        if pending > -math.inf:
            if settings.method == "alive" and observed:
                batch = int(_BATCH_BYTES / problem.particle_bytes)
                states, parents, log_factors, tries = _keep_alive(
                    flow, states, weights.values, time, settings.most_tries, batch, random
                )
                weights.level()
            else:
                if ess < settings.ess_threshold * n * (1 - 1e-12):
                    parents = resample(weights.values, n, scheme, random.stream)
                    weights.level()
                states, log_factors = flow.move(states, parents, time, random)
            if log_factors is not None:
                pending += weights.multiply(log_factors)
        result.tries[time] = tries
        if pending == -math.inf or spare + pending < 0:
            result.increments[time], result.zero_at = -math.inf, time
            break
        if observed:  # what a guided flow gathers in a gap belongs to the next observation
            result.increments[time], spare, pending = pending, spare + pending, 0.0
        steered = ahead is not None or (flow.guided and time == 0)
        result.ess[time] = weights.ess if not steered else ess if flow.guided else min(ess, weights.ess)
        if watch is not None:
            watch(states, parents, weights.values)
    return result
