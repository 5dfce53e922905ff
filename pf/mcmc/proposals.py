"""Proposals for the parameters, and how warm-up tunes them. Nothing adapts after warm-up.

Each chain first learns a random walk alone, by robust adaptive Metropolis (Vihola 2012). Later stages take
its shape from all chains' draws and adapt only its size. They also cover the draws with patches, each a
Student t distribution, so as to follow a curved ridge: a leap is an independent draw from their mixture, and
a local step is a random walk in the shape of a nearby patch.
"""

import math

import numpy as np

from pf.mcmc.state import Chain, Tuning

WALK, LOCAL, LEAP = range(3)
_DEGREES = 4  # of the Student t
_MOST_PATCHES = 12


def _patch_log_densities(tuning: Tuning, free: np.ndarray) -> np.ndarray:
    z = np.linalg.solve(tuning.patch_factors, (free - tuning.patch_centres)[:, :, None])
    log_volumes = np.log(np.diagonal(tuning.patch_factors, axis1=1, axis2=2)).sum(axis=1)
    return -(_DEGREES + len(free)) / 2 * np.log1p((z * z).sum(axis=(1, 2)) / _DEGREES) - log_volumes


def propose(
    chain: Chain, tuning: Tuning, rng: np.random.Generator
) -> tuple[np.ndarray, float, int, np.ndarray]:
    """A proposal, the log of its Hastings ratio, its kind, and the normal draws behind it."""
    z, n_patches = rng.standard_normal(len(chain.free)), len(tuning.patch_centres)
    kind = (
        LEAP if rng.random() < tuning.leap_share else LOCAL if n_patches > 1 and rng.random() < 0.7 else WALK
    )
    if kind == WALK:
        return chain.free + chain.factor @ z, 0.0, kind, z
    if kind == LOCAL and rng.random() < 0.25:  # along one axis, which frees a chain from a funnel's neck
        axis, free = rng.integers(len(z)), chain.free.copy()
        free[axis] += z[axis] * np.linalg.norm(chain.factor[axis]) * 2 / 20 ** rng.random()
        return free, 0.0, kind, z
    here = _patch_log_densities(tuning, chain.free)
    if kind == LEAP:
        patch, length = rng.integers(n_patches), math.sqrt(_DEGREES / rng.chisquare(_DEGREES))
        free = tuning.patch_centres[patch] + length * tuning.patch_factors[patch] @ z
    else:  # the patch is chosen in proportion to its density, and the step back must choose it too
        patch, length = (
            np.argmax(here + rng.gumbel(size=n_patches)),
            2.4 / 8 ** rng.random() / math.sqrt(len(z)),
        )
        free = chain.free + length * tuning.patch_factors[patch] @ z
    there = _patch_log_densities(tuning, free)
    log_hastings = np.logaddexp.reduce(here) - np.logaddexp.reduce(there)
    return free, float(log_hastings + (there[patch] - here[patch] if kind == LOCAL else 0)), kind, z


def temperature(stage: int, dimension: int) -> float:
    """Early warm-up flattens the likelihood, so that chains travel the whole length of a narrow ridge.

    It does so less in many dimensions, where the way back to the peak is long.
    """
    hottest = 1 + 100 / dimension**2 if dimension > 1 else 1.0
    return hottest ** (1, 1, 0.5, 0, 0, 0)[stage]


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


def _covariance(points: np.ndarray) -> np.ndarray:
    return np.atleast_2d(np.cov(points.T, ddof=0))


def _split(points: np.ndarray, n_groups: int, fewest: int) -> list[np.ndarray]:
    """Cut the longest group across its length, again and again, while both parts keep `fewest` points."""
    groups = [points]
    while len(groups) < n_groups:
        cuts = []
        for index, group in enumerate(groups):
            lengths, directions = np.linalg.eigh(_covariance(group))
            beyond = (group - group.mean(axis=0)) @ directions[:, -1] > 0
            if fewest <= beyond.sum() <= len(group) - fewest:
                cuts.append((lengths[-1], index, beyond))
        if not cuts:
            break
        _, index, beyond = max(cuts, key=lambda cut: cut[0])
        groups[index : index + 1] = groups[index][beyond], groups[index][~beyond]
    return groups


def pooled_shapes(
    traces: list[np.ndarray], factors: list[np.ndarray]
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A random walk's factor, from the spread within chains; and the patches' centres and factors."""
    dimension, centre, moves = traces[0].shape[1], np.mean(traces, axis=(0, 1)), sum(map(_moves, traces))
    step = 2.38 / math.sqrt(dimension)
    implied = np.mean([factor @ factor.T for factor in factors], axis=0) / step**2
    within = np.mean([_covariance(trace) for trace in traces], axis=0)
    within = (moves * within + 3 * dimension * implied) / (moves + 3 * dimension)  # few moves say little
    whole = _root(within + _covariance(np.mean(traces, axis=1)))
    whitened = np.linalg.solve(whole, (np.unique(np.concatenate(traces), axis=0) - centre).T).T
    groups = _split(whitened, _MOST_PATCHES - 1, fewest=4 + 2 * dimension**2)
    centres, shapes = [centre], [1.1 * whole]  # the first patch covers everything
    for group in groups if len(groups) > 1 else ():
        centres.append(centre + whole @ group.mean(axis=0))
        shapes.append(1.2 * whole @ _root(_covariance(group) + 1e-4 * np.eye(dimension)))
    return step * _root(within), np.array(centres), np.array(shapes)


def leap_share(accepted: np.ndarray) -> float:
    """How often to leap, given how leaps have fared."""
    rate = accepted.mean() if len(accepted) else 0.0
    return 0.6 if rate > 0.12 else 0.35 if rate > 0.03 else 0.1


def thinning(traces: list[np.ndarray]) -> int:
    """About a third of the slowest parameter's autocorrelation time, judged by its jumps; at most 10."""
    jumps = np.mean(np.diff(traces, axis=1) ** 2, axis=(0, 1))
    times = 4 * np.var(traces, axis=(0, 1)) / np.maximum(jumps, 1e-300)
    return int(np.clip(np.ceil(times.max(initial=1) / 3), 1, 10))
