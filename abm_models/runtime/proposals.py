"""The one proposal for parameters, on their unconstrained scale. Nothing adapts after warm-up.

A chain learns a random walk alone, by robust adaptive Metropolis (Vihola 2012). Where the chains' draws show
the shape of the target, they can be covered with patches, each a Student t distribution, so as to follow a
curved ridge: a leap is an independent draw from their mixture, and a local step is a random walk in the shape
of a nearby patch.

Where a trajectory pins its parameters far more tightly than the data do, the two can only creep along
together, and a plain step forgets which way they were going. A reflection to the far side of the nearest peak
keeps that, and about halves the time to cross the posterior.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, cached_property, partial

import numpy as np

from abm_models.support.jit import kernel

Density = Callable[[np.ndarray], float]
WALK, LOCAL, LEAP = range(3)
DEGREES = 4  # of the Student t
_MOST_PATCHES = 12
_SPACING = 2.0  # of a reflection's lattice, in steps of a tuned random walk
LONGEST_CLIMB = 6


@kernel(lean=True)
def _log_students(
    free: np.ndarray, centres: np.ndarray, inverses: np.ndarray, degrees: float, logs: np.ndarray
) -> float:
    """Add each patch's log-density to `logs`, and return the log of their sum."""
    total = -math.inf
    for patch in range(len(logs)):
        square = 0.0
        for i in range(len(free)):
            z = 0.0
            for j in range(len(free)):
                z += inverses[patch, i, j] * (free[j] - centres[patch, j])
            square += z * z
        logs[patch] -= (degrees + len(free)) / 2 * math.log1p(square / degrees)
        total = max(total, logs[patch]) + math.log1p(math.exp(-abs(total - logs[patch])))
    return total


@dataclass(frozen=True, eq=False)
class Patches:
    """Student t distributions that cover the target, and the share of proposals that are drawn from them."""

    centres: np.ndarray
    factors: np.ndarray
    leap_share: float
    degrees: float = DEGREES

    @cached_property
    def _whitening(self) -> tuple[np.ndarray, np.ndarray]:
        return np.linalg.inv(self.factors), np.log(np.diagonal(self.factors, axis1=1, axis2=2)).sum(axis=1)

    def log_densities(self, free: np.ndarray) -> tuple[np.ndarray, float]:
        """Each patch's, and the log of their sum."""
        inverses, log_volumes = self._whitening
        return (logs := -log_volumes), _log_students(free, self.centres, inverses, float(self.degrees), logs)


NO_PATCHES = Patches(np.zeros(0), np.zeros(0), 0.0)


@dataclass(eq=False)
class Walk:
    """One chain's parameters. A step is `factor` times standard normal draws, and has adapted `age` times."""

    free: np.ndarray
    factor: np.ndarray
    age: int

    def _propose(
        self, z: np.ndarray, patches: Patches, rng: np.random.Generator
    ) -> tuple[np.ndarray, float, int]:
        """A proposal from normal draws, the log of its Hastings ratio, and its kind."""
        n_patches = len(patches.centres)
        leaping = n_patches and rng.random() < patches.leap_share
        kind = LEAP if leaping else LOCAL if n_patches > 1 and rng.random() < 0.7 else WALK
        if kind == WALK:
            return self.free + self.factor @ z, 0.0, kind
        if kind == LOCAL and rng.random() < 0.25:  # along one axis, which frees a chain from a funnel's neck
            axis, free = rng.integers(len(z)), self.free.copy()
            free[axis] += z[axis] * np.linalg.norm(self.factor[axis]) * 2 / 20 ** rng.random()
            return free, 0.0, kind
        here, all_here = patches.log_densities(self.free)
        if kind == LEAP:
            patch = rng.integers(n_patches) if n_patches > 1 else 0
            length = math.sqrt(patches.degrees / rng.chisquare(patches.degrees))
            free = patches.centres[patch] + length * patches.factors[patch] @ z
        else:  # the patch is chosen in proportion to its density, and the step back must choose it too
            patch = np.argmax(here + rng.gumbel(size=n_patches))
            free = self.free + 2.4 / 8 ** rng.random() / math.sqrt(len(z)) * patches.factors[patch] @ z
        there, all_there = patches.log_densities(free)
        log_hastings = all_here - all_there
        return free, float(log_hastings + (there[patch] - here[patch] if kind == LOCAL else 0)), kind

    def _adapt(self, z: np.ndarray, surplus: float, whole: bool) -> None:
        """Stretch the random walk along its last step, or as a `whole`, by the surplus acceptance."""
        if whole:
            self.factor = self.factor * math.exp(surplus * (self.age + 20) ** -0.6)
        else:
            stretch = math.sqrt(1 + min(1.0, len(z) * (self.age + 1) ** -0.6) * surplus) - 1
            self.factor = self.factor + stretch * np.outer(self.factor @ z, z) / (z @ z)

    def step(
        self,
        rises: Callable[[np.ndarray, float], bool],
        rng: np.random.Generator,
        acceptance: float | None = None,
        patches: Patches = NO_PATCHES,
    ) -> tuple[bool, int]:
        """One Metropolis-Hastings step. Returns whether it was accepted, and its kind.

        `rises(free, needed)` says whether the log-density there exceeds the present one by more than
        `needed`. In warm-up, the walk adapts towards an `acceptance` rate. Patches have its shape, and leave
        only its size.
        """
        z = rng.standard_normal(len(self.free))
        free, log_hastings, kind = self._propose(z, patches, rng)
        if accepted := rises(free, -log_hastings - rng.exponential()):
            self.free = free
        if acceptance is not None:
            if kind == WALK and len(z):
                self._adapt(z, accepted - acceptance, whole=len(patches.centres) > 0)
            self.age += 1
        return accepted, kind

    def wander(
        self, log_density: Density, n_steps: int, rng: np.random.Generator, acceptance: float | None
    ) -> None:
        """Several steps on a density that is known exactly."""
        level = log_density(self.free)

        def rises(free: np.ndarray, needed: float) -> bool:
            nonlocal level
            if accepted := (proposed := log_density(free)) > level + needed:
                level = proposed
            return accepted

        for _ in range(n_steps):
            self.step(rises, rng, acceptance)

    def reflect(self, log_density: Density, rng: np.random.Generator) -> None:
        """Reflect along each of the walk's axes. A random order makes the whole reversible."""
        level = log_density(self.free)
        for axis in rng.permutation(self.factor.T):
            jump, level = reflect(partial(_along, log_density, self.free, axis), level, rng)
            self.free = self.free + jump * axis if jump else self.free


def _along(log_density: Density, origin: np.ndarray, axis: np.ndarray, distance: float) -> float:
    return log_density(origin + distance * axis)


def _summit(height: Callable[[int], float], place: int) -> int | None:
    for _ in range(LONGEST_CLIMB):
        best = max((place, place - 1, place + 1), key=height)
        if best == place:
            return place
        place = best
    return None


def reflect(
    log_density: Callable[[float], float], level: float, rng: np.random.Generator
) -> tuple[float, float]:
    """One Metropolis step from 0, where the log-density is `level`. Returns the new place and level.

    The peak is that of a parabola through a randomly shifted lattice, so the jump is its own reverse.
    """
    shift = rng.random()
    height = cache(lambda place: log_density(_SPACING * (place - shift)))
    if (summit := _summit(height, round(shift))) is None:
        return 0.0, level
    left, middle, right = map(height, (summit - 1, summit, summit + 1))
    if not -math.inf < (bend := left - 2 * middle + right) < 0:
        return 0.0, level
    jump = 2 * (summit - shift) + (left - right) / bend
    if _summit(height, round(shift + jump)) != summit:
        return 0.0, level
    proposed = log_density(_SPACING * jump)
    return (_SPACING * jump, proposed) if np.log(rng.random()) < proposed - level else (0.0, level)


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
