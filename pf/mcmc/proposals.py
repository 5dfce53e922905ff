"""Proposals for the parameters, and how warm-up tunes them. Nothing adapts after warm-up.

Each chain first learns a random walk alone, by robust adaptive Metropolis (Vihola 2012). Later stages take
its shape from all chains' draws and adapt only its size, and mix in independent leaps from a fitted Student
t.
"""

import math

import numpy as np

from pf.mcmc.state import Chain, Tuning

_DEGREES = 4  # of the Student t


def _leap_log_density(tuning: Tuning, free: np.ndarray) -> float:
    z = np.linalg.solve(tuning.leap_factor, free - tuning.leap_centre)
    return -(_DEGREES + len(free)) / 2 * math.log1p(z @ z / _DEGREES)


def propose(
    chain: Chain, tuning: Tuning, rng: np.random.Generator
) -> tuple[np.ndarray, float, np.ndarray | None]:
    """A proposal, the log of its Hastings ratio, and the normal draws behind a random-walk step."""
    z = rng.standard_normal(len(chain.free))
    if rng.random() >= tuning.leap_share:
        return chain.free + chain.factor @ z, 0.0, z
    free = tuning.leap_centre + tuning.leap_factor @ z * math.sqrt(_DEGREES / rng.chisquare(_DEGREES))
    return free, _leap_log_density(tuning, chain.free) - _leap_log_density(tuning, free), None


def target_acceptance(dimension: int, noise: float) -> float:
    """Lower for a noisy likelihood, with which even the smallest step is often refused."""
    return (0.234 + 0.2 / dimension) * (0.35 + 0.65 * math.erfc(math.sqrt(min(noise, 4.0)) / 2))


def adapted(factor: np.ndarray, z: np.ndarray, surplus: float, age: int, whole: bool) -> np.ndarray:
    """Stretch the random walk along its last step, or as a `whole`, by the surplus acceptance."""
    if whole:
        return factor * math.exp(surplus * (age + 20) ** -0.6)
    gain = min(1.0, len(z) * (age + 1) ** -0.6)
    return factor + (math.sqrt(1 + gain * surplus) - 1) * np.outer(factor @ z, z) / (z @ z)


def _moves(trace: np.ndarray) -> int:
    return int(np.diff(trace, axis=0).any(axis=1).sum())


def _root(covariance: np.ndarray) -> np.ndarray:
    return np.linalg.cholesky(covariance + 1e-10 * np.diag(np.diag(covariance)))


def pooled_shapes(
    traces: list[np.ndarray], factors: list[np.ndarray]
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A random walk's factor from the spread within chains; a leap's centre and factor from all the draws."""
    dimension, centre = traces[0].shape[1], np.mean(traces, axis=(0, 1))
    step = 2.38 / math.sqrt(dimension)
    implied = np.mean([factor @ factor.T for factor in factors], axis=0) / step**2
    within = np.mean([np.atleast_2d(np.cov(trace.T, ddof=0)) for trace in traces], axis=0)
    moves = sum(map(_moves, traces))
    within = (moves * within + 3 * dimension * implied) / (moves + 3 * dimension)  # few moves say little
    offsets = np.mean(traces, axis=1) - centre
    return step * _root(within), centre, 1.1 * _root(within + offsets.T @ offsets / len(traces))


def leap_share(accepted: np.ndarray) -> float:
    """How often to leap, given how leaps have fared."""
    rate = accepted.mean() if len(accepted) else 0.0
    return 0.7 if rate > 0.12 else 0.4 if rate > 0.03 else 0.1


def thinning(traces: list[np.ndarray]) -> int:
    """About a third of the slowest parameter's autocorrelation time, judged by its jumps; at most 10."""
    jumps = np.mean(np.diff(traces, axis=1) ** 2, axis=(0, 1))
    times = 4 * np.var(traces, axis=(0, 1)) / np.maximum(jumps, 1e-300)
    return int(np.clip(np.ceil(times.max(initial=1) / 3), 1, 10))
