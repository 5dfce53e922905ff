"""A synthetic likelihood (Wood 2010): the normal density of the data's summaries. It is approximate.

Wood takes the mean and covariance from many runs at each point. Here there is one run at each point, and both
are regressions on the parameters, so that every run in a window serves every point in it.

1. Many summaries are first reduced to a few: their best linear predictions of the parameters (Fearnhead and
   Prangle 2012), and of any squares and products of those that such predictions miss. Such sums are also
   nearer to normal than their terms.
2. The shrunk covariance of the residuals turns the summaries into components that are taken as independent.
3. Each component's mean and log-variance are polynomials. The variance is that of held-out residuals, so the
   error of the mean, and any misfit, widen the likelihood.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import chdtri, ndtr

from metamodel.inference.cautions import Caution
from metamodel.inference.regression import (
    Ridge,
    best_polynomial,
    highest_degree,
    log_variance,
    monomials,
    shrunk_covariance,
)
from metamodel.inference.surface import count_terms

_CLEARLY = 0.3  # the share of a square's error that the summaries must remove, for it to be kept
_HARDLY = 0.02  # the share of a prediction's variance that the parameters must explain, beyond chance
_SKEWED = 0.05  # the gap from the normal distribution function, beyond chance, that is too much


def fewest_runs(dimension: int) -> int:
    return 10 + 5 * dimension


def _residuals(points: np.ndarray, values: np.ndarray, degree: int) -> tuple[np.ndarray, np.ndarray]:
    terms = monomials(points, degree)
    coefficients = np.linalg.lstsq(terms, values)[0]
    return coefficients, values - terms @ coefficients


def _telling(fitted: np.ndarray, held_out: np.ndarray, targets: np.ndarray) -> np.ndarray:
    """The combinations of some predictions that differ from each other and depend on the parameters.

    Any other could only add the noise of its own regression.
    """
    _, singular, right = np.linalg.svd(fitted, full_matrices=False)
    mixes = right[singular > 1e-2 * singular.max(initial=0)].T
    centred, (n, size) = (held_out - held_out.mean(axis=0)) @ mixes, targets.shape
    explained = ((targets.T @ centred) ** 2).sum(axis=0) / (n * (centred**2).sum(axis=0))
    return mixes[:, explained > _HARDLY + 2 * size / n]


def _reduced(
    points: np.ndarray, summaries: np.ndarray, observed: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    n, dimension = points.shape
    degree = min(highest_degree(n, dimension), 2)
    targets = math.sqrt(n) * np.linalg.qr(monomials(points, degree))[0][:, 1:]
    ridge, axes = Ridge.of(summaries, targets), np.eye(targets.shape[1])
    fitted, held_out = ridge(summaries), ridge.held_out
    mixes = axes[:, :dimension] @ _telling(fitted[:, :dimension], held_out[:, :dimension], targets)
    # A square that the first predictions already give would be uncorrelated with them, and so count twice.
    curves, first = targets[:, dimension:], held_out @ mixes
    left = _residuals(first / first.std(axis=0), curves, 2)[1] if first.size else curves
    errors = curves - held_out[:, dimension:]
    gains, directions = np.linalg.eigh(((1 - _CLEARLY) * left.T @ left - errors.T @ errors) / n)
    if (gains > _HARDLY).any():
        mixes = np.hstack([mixes, axes[:, dimension:] @ directions[:, gains > _HARDLY][:, -dimension:]])
        mixes = mixes @ _telling(fitted @ mixes, held_out @ mixes, targets)
    return held_out @ mixes, ridge(observed) @ mixes


@dataclass(frozen=True, eq=False)
class Synthetic:
    """From runs at (N, d) `points`, each coordinate within ±1, with (N, k) `summaries`."""

    points: np.ndarray
    summaries: np.ndarray
    observed: np.ndarray
    degree: int
    means: np.ndarray  # (term, component)
    log_variances: np.ndarray  # the same
    limits: np.ndarray  # (2, component): the least and greatest log-variance among the runs
    seen: np.ndarray  # the data's components
    errors: np.ndarray  # (N, component): the runs' held-out residuals, in standard deviations

    @classmethod
    def of(cls, points: np.ndarray, summaries: np.ndarray, observed: np.ndarray) -> "Synthetic":
        (n, dimension), varied = (
            points.shape,
            np.ptp(summaries, axis=0) > 1e-12 * np.abs(summaries).max(axis=0),
        )
        centre, scale = summaries[:, varied].mean(axis=0), summaries[:, varied].std(axis=0)
        values, seen = (summaries[:, varied] - centre) / scale, (observed[varied] - centre) / scale
        if len(seen) > 2 * dimension:
            values, seen = _reduced(points, values, seen)
        degree = highest_degree(n, dimension)
        terms, sizes = monomials(points, degree), [count_terms(dimension, k) for k in range(degree + 1)]
        if len(seen):
            root = np.linalg.cholesky(shrunk_covariance(_residuals(points, values, degree)[1]))
            values, seen = np.linalg.solve(root, values.T).T, np.linalg.solve(root, seen)
        means, logs = np.zeros((2, terms.shape[1], len(seen)))
        errors = np.zeros(values.shape)
        for index, column in enumerate(values.T):
            for _ in range(2):
                variances = np.exp(terms @ logs[:, index])
                means[:, index], errors[:, index] = best_polynomial(terms, sizes, column, variances)
                logs[:, index] = log_variance(terms, sizes[:3], errors[:, index])
        fitted = terms @ logs
        limits = np.array([fitted.min(axis=0), fitted.max(axis=0)])
        return cls(
            points, summaries, observed, degree, means, logs, limits, seen, errors / np.exp(fitted / 2)
        )

    def _moments(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Nothing is extrapolated: beyond the window, they are those at its face."""
        terms = monomials(np.minimum(np.maximum(points, -1), 1), self.degree)
        logs = np.minimum(np.maximum(terms @ self.log_variances, self.limits[0]), self.limits[1])
        return terms @ self.means, np.exp(logs / 2)

    def __call__(self, points: np.ndarray) -> np.ndarray:
        """The log-likelihood at each row, up to a constant."""
        mean, sd = self._moments(points)
        return -(((self.seen - mean) / sd) ** 2 / 2 + np.log(sd)).sum(axis=1)

    def of_each_run(self) -> np.ndarray:
        """The log-likelihood at each run's point, corrected to first order by that run's own residual.

        These values are independent and nearly free of the regression's error, as Park's metamodel needs.
        """
        mean, sd = self._moments(self.points)
        return self(self.points) + ((self.seen - mean) / sd * self.errors).sum(axis=1)

    def of_other_data(self, truth: np.ndarray, count: int) -> np.ndarray:
        """(data set, run) log-likelihoods, if the data were the nearest runs, moved to the point `truth`."""
        (centre, spread), (mean, sd) = self._moments(truth[None]), self._moments(self.points)
        nearest = np.argsort(((self.points - truth) ** 2).sum(axis=1), kind="stable")[:count]
        seen = (centre + spread * self.errors[nearest])[:, None]
        return -(((seen - mean) / sd) ** 2 / 2 + np.log(sd)).sum(axis=2)

    def cautions(self, likely: np.ndarray, names: Sequence[str]) -> tuple[Caution, ...]:
        """Reasons to doubt it, judged by the runs that fit best and at some `likely` points."""
        near = np.argsort(-self(self.points), kind="stable")[: max(len(self.points) // 2, 1)]
        found = {"not_normal": self._not_normal(near), "far_from_data": self._far(near, likely, names)}
        return tuple(Caution(code, message) for code, message in found.items() if message)

    def _not_normal(self, near: np.ndarray) -> str:
        errors, n = np.sort(self.errors[near], axis=0), len(near)
        standard = (errors - errors.mean(axis=0)) / (errors.std(axis=0) + 1e-12)
        gap = np.abs(ndtr(standard) - ((np.arange(n) + 0.5) / n)[:, None]).max(initial=0)
        if gap < _SKEWED + 0.9 / math.sqrt(n):
            return ""
        return (
            f"the summaries of the runs are far from normal (their distribution is out by {gap:.0%}), as "
            "when some die out and others take off, so the intervals may be wrong; transform the summaries, "
            "start the runs where that is settled, or use a filter"
        )

    def _far(self, near: np.ndarray, likely: np.ndarray, names: Sequence[str]) -> str:
        degree, scale = min(self.degree, 3), self.summaries.std(axis=0) + 1e-9 * (1 + np.abs(self.observed))
        coefficients, residuals = _residuals(self.points, self.summaries / scale, degree)
        gaps = self.observed / scale - monomials(np.clip(likely, -1, 1), degree) @ coefficients
        covariance = shrunk_covariance(residuals[near]) + 1e-4 * np.eye(len(scale))
        own, of_data = (
            np.sum(x * np.linalg.solve(covariance, x.T).T, axis=1) for x in (residuals[near], gaps)
        )
        held_out = own / np.maximum(1 - own / len(near), 0.2)  # a run helped to make the covariance
        if of_data.min() < max(1.3 * np.quantile(held_out, 0.99), chdtri(len(scale), 1e-3)):
            return ""
        worst = int(np.abs(gaps[of_data.argmin()] / np.sqrt(np.diag(covariance))).argmax())
        low, high = np.quantile(self.summaries[near, worst], [0.01, 0.99])
        return (
            f"no run comes near the data, so do not trust the estimates. Furthest off is {names[worst]}: "
            f"{self.observed[worst]:.4g} in the data, and {low:.4g} to {high:.4g} in the runs that fit best; "
            "check the model, its noise, and the values that the parameters may take"
        )
