"""Regressions of what runs gave on where they were made. Each is tuned by leaving out one run at a time."""

import math
from dataclasses import dataclass
from functools import cache
from itertools import combinations_with_replacement

import numpy as np

from metamodel.inference.surface import count_terms

_PENALTIES = np.r_[1e-9, np.logspace(-5, 1, 13)]  # for each row, on standardised columns
_HIGHEST, _ROWS_PER_TERM = 6, 6


@dataclass(frozen=True, eq=False)
class Ridge:
    """Linear predictions of several targets, each with its own penalty.

    `held_out` is each row's prediction by the other rows, so it is distributed as that of a new row would be.
    """

    centre: np.ndarray
    coefficients: np.ndarray
    means: np.ndarray
    held_out: np.ndarray

    @classmethod
    def of(cls, inputs: np.ndarray, targets: np.ndarray) -> "Ridge":
        centre, means, n = inputs.mean(axis=0), targets.mean(axis=0), len(inputs)
        scale = np.where(np.ptp(inputs, axis=0) > 0, inputs.std(axis=0), np.inf)
        left, singular, right = np.linalg.svd((inputs - centre) / scale, full_matrices=False)
        centred, least = targets - means, np.full(targets.shape[1], np.inf)
        loads = left.T @ centred
        best, held_out = np.zeros(loads.shape), np.zeros(targets.shape)
        for penalty in n * _PENALTIES:
            gain = singular / (singular**2 + penalty)
            leverage = (left**2 @ (singular * gain))[:, None]
            residuals = centred - (left * singular * gain) @ loads
            errors = ((residuals / np.maximum(1 - leverage - 1 / n, 1e-12)) ** 2).sum(axis=0)
            better = errors < least
            least[better], best[:, better] = errors[better], (gain[:, None] * loads)[:, better]
            # The mean is not left out: that would make even a useless prediction a mirror of its target.
            held_out[:, better] = (targets - residuals / (1 - leverage))[:, better]
        return cls(centre, right.T @ best / scale[:, None], means, held_out)

    def __call__(self, inputs: np.ndarray) -> np.ndarray:
        return self.means + (inputs - self.centre) @ self.coefficients


@cache
def _powers(dimension: int, degree: int) -> np.ndarray:
    """The exponents of each monomial, in order of degree."""
    terms = (
        each for order in range(degree + 1) for each in combinations_with_replacement(range(dimension), order)
    )
    return np.array([np.bincount(np.array(each, int), minlength=dimension) for each in terms])


def monomials(points: np.ndarray, degree: int) -> np.ndarray:
    """The (row, term) values at (row, d) points. Those of a lower degree come first."""
    dimension = points.shape[1]
    table = points[:, :, None] ** np.arange(degree + 1)
    return table[:, np.arange(dimension), _powers(dimension, degree)].prod(axis=2)


def highest_degree(n_rows: int, dimension: int) -> int:
    """The highest that so many rows can bear."""
    return max(
        k for k in range(1, _HIGHEST + 1) if k == 1 or _ROWS_PER_TERM * count_terms(dimension, k) <= n_rows
    )


def best_polynomial(
    terms: np.ndarray, sizes: list[int], values: np.ndarray, variances: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The coefficients of whichever of these numbers of terms predicts best, and its held-out residuals."""
    root = variances**-0.5
    q, r = np.linalg.qr(terms * root[:, None])
    loads = q.T @ (values * root)
    last = np.array(sizes) - 1
    spare = np.maximum(1 - np.cumsum(q**2, axis=1)[:, last], 1e-12)
    residuals = ((values * root)[:, None] - np.cumsum(q * loads, axis=1)[:, last]) / spare
    best = int((residuals**2).sum(axis=0).argmin())
    coefficients, size = np.zeros(terms.shape[1]), sizes[best]
    coefficients[:size] = np.linalg.lstsq(r[:size, :size], loads[:size])[0]
    return coefficients, residuals[:, best] / root


def log_variance(terms: np.ndarray, sizes: list[int], residuals: np.ndarray) -> np.ndarray:
    """The coefficients of the residuals' log-variance, with as many terms as the Bayes criterion allows."""
    squares = residuals**2 + 1e-4 * np.mean(residuals**2) + 1e-24
    found, least = np.zeros(terms.shape[1]), np.inf
    for size in sizes:
        own, mapping = terms[:, :size], np.linalg.pinv(terms[:, :size])
        coefficients = np.r_[math.log(squares.mean()), np.zeros(size - 1)]
        for _ in range(12 * (size > 1)):  # Fisher scoring, held back from overshooting
            step = mapping @ (squares * np.exp(-own @ coefficients) - 1)
            coefficients += step / max(1.0, np.abs(own @ step).max())
        logs = own @ coefficients
        if (score := (logs + squares * np.exp(-logs)).sum() + size * math.log(len(squares))) < least:
            found, least = np.r_[coefficients, np.zeros(terms.shape[1] - size)], score
    return found


def shrunk_covariance(residuals: np.ndarray) -> np.ndarray:
    """Correlations are shrunk towards zero by the share of them that is noise (Schäfer and Strimmer 2005)."""
    n, size = residuals.shape
    scale = np.sqrt(np.mean(residuals**2, axis=0)) + 1e-12
    correlations = (residuals / scale).T @ (residuals / scale) / n
    squares = correlations[~np.eye(size, dtype=bool)] ** 2
    share = np.clip(((1 - squares) ** 2).sum() / n / max(squares.sum(), 1e-12), 1e-8, 1)
    return ((1 - share) * correlations + share * np.eye(size)) * np.outer(scale, scale)
