"""Where to make whole runs, for a posterior: in windows that close in on it, round by round.

Each window just holds the posterior that the runs in the one before give. A posterior that presses on a face
spills over it, so a window can move and grow too. Each step is a pure function of the history.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.special import logsumexp

from abm_models.runtime.priors import Priors
from metamodel.inference.synthetic import Synthetic, fewest_runs
from metamodel.search.history import History, Round
from metamodel.search.pooling import Pool
from metamodel.search.space import Space, Window

REACH = 1.5  # half-widths, beyond which the posterior is taken to be zero
_ROUNDS = 8
_CLOUD, _MOVES = 600, 4
_MARGIN = 1.2  # times the cloud's extent: about 3.7 standard deviations each way
_SMALLEST = 0.02  # of the window before


def _rounded(value: float) -> float:
    """So that another machine finds the same ranges."""
    return float(f"{value:.6g}")


@dataclass(frozen=True, eq=False)
class Gathering:
    """The priors, the ranges that hold them, and the window that holds nearly all their mass."""

    priors: Priors
    space: Space
    first: Window

    @classmethod
    def of(cls, priors: Priors) -> "Gathering":
        draws = priors.at(np.random.default_rng(0).random((len(priors), 2000))).clip(-1e100, 1e100)
        ranges, scales, corners = {}, {}, []
        for name, transform, values in zip(priors.names, priors.transforms, draws, strict=True):
            low, median, high = np.quantile(values, [0.002, 0.5, 0.998])
            skewed = transform.lower >= 0 and (transform.upper == math.inf or median - low < (high - low) / 4)
            scales[name] = "log" if skewed else "linear"
            working = np.log(values.clip(1e-100)) if skewed else values
            ends = np.array([working.min(), working.max()]) + np.ptp(working) * np.array([-0.5, 0.5])
            low, high = map(_rounded, np.exp(ends) if skewed else ends)
            ranges[name] = max(low, transform.lower), min(high, transform.upper)
            corners.append(np.quantile(working, [0.002, 0.998]))
        return cls(priors, Space.of(ranges, scales), Window.between(*np.array(corners).T))

    def working(self, values: np.ndarray) -> np.ndarray:
        """From (..., parameter) values to working points."""
        logs = np.array(self.space.scales) == "log"
        return np.where(logs, np.log(np.maximum(values, 1e-300)), values)

    def free(self, points: np.ndarray) -> np.ndarray:
        """From (row, parameter) working points to the priors' unconstrained scale."""
        values = np.array([self.space.natural(index, column) for index, column in enumerate(points.T)])
        return self.priors.free(values).T

    def _log_prior(self, points: np.ndarray) -> np.ndarray:
        free = self.free(points)
        to_own = sum(t.log_jacobian(u) for t, u in zip(self.priors.transforms, free.T, strict=True))
        to_working = points[:, np.array(self.space.scales) == "log"].sum(axis=1)
        return np.array([self.priors.log_prior(row) for row in free]) - to_own + to_working

    def cloud(self, window: Window, likelihood: Synthetic, rng: np.random.Generator) -> np.ndarray:
        """Working points that are spread roughly as the posterior is."""
        (low, high), wider = self.space.box, Window(window.centre, REACH * window.axes)

        def log_density(points: np.ndarray) -> np.ndarray:
            found = np.full(len(points), -np.inf)
            within = wider.contains(points) & ((low < points) & (points < high)).all(axis=1)
            if within.any():
                found[within] = self._log_prior(points[within]) + likelihood(window.local(points[within]))
            return found

        return _annealed(self.space.design(wider, _CLOUD, rng), log_density, rng)

    def next_round(self, history: History) -> Round | None:
        """The next runs, given that all earlier ones are complete; None when they are all spent."""
        total, dimension = history.settings.n_points, len(self.space.names)
        if (left := total - sum(len(each.points) for each in history.rounds)) <= 0:
            return None
        rng = np.random.default_rng(history.settings.seed(len(history.rounds), 0))
        window = history.rounds[-1].window if history.rounds else self.first
        count = max(total // _ROUNDS, 2 * fewest_runs(dimension))
        if history.rounds and (likelihood := Pool.of(history, window).likelihood):
            before, window = window, _around(self.cloud(window, likelihood, rng), window)
            count *= 2 if before.resembles(window, factor=1.4, shift=0.3) else 1
        if left < 2 * fewest_runs(dimension) and history.rounds:  # too few for a window of their own
            window = history.rounds[-1].window
        count = left if left < 1.5 * count else count
        return Round(window, total, self.space.design(window, count, rng))


def _annealed(
    points: np.ndarray, log_density: Callable[[np.ndarray], np.ndarray], rng: np.random.Generator
) -> np.ndarray:
    """Carry evenly spread points to a density through its powers, by resampling and differential moves."""
    levels, power, (n, dimension) = log_density(points), 0.0, points.shape
    for _ in range(60):
        rise, alive = 1 - power, np.isfinite(levels).sum()
        while 2 * logsumexp(rise * levels) - logsumexp(2 * rise * levels) < math.log(alive / 3):
            rise /= 2
        chances, power = np.exp(rise * levels - logsumexp(rise * levels)), power + rise
        kept = rng.choice(n, n, p=chances / chances.sum())
        points, levels = points[kept], levels[kept]
        for _ in range(_MOVES + dimension):
            strides = 1.7 / math.sqrt(dimension) / 4 ** rng.random((n, 1))
            proposed = points + strides * (rng.permutation(points) - rng.permutation(points))
            there = log_density(proposed)
            moved = power * (there - levels) > -rng.exponential(size=n)
            points[moved], levels[moved] = proposed[moved], there[moved]
        if power >= 1 - 1e-12:
            break
    return points


def _around(cloud: np.ndarray, before: Window) -> Window:
    """The slanted box that holds the points, with a margin."""
    covariance = np.atleast_2d(np.cov(cloud.T)) + (_SMALLEST / 3) ** 2 * before.axes @ before.axes.T
    frame = Window(cloud.mean(axis=0), np.linalg.cholesky(covariance))
    local = frame.local(cloud)
    low, high = local.min(axis=0), local.max(axis=0)
    return frame.changed((low + high) / 2, np.diag(np.maximum(_MARGIN * (high - low) / 2, 2)))
