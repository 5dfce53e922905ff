"""The weighted quadratic fit to simulated log-likelihoods, and the test of its adequacy.

The model of Park (arXiv:2311.09446) is ℓ_m ~ Normal(a + b'z_m + z_m'cz_m, σ²/w_m) at M points. Everything
here is in standardised coordinates z = (θ - centre)/scale. The coefficients are A = (a, b, the lower triangle
of c by columns), p in all. No M × M matrix is formed.
"""

import math
from dataclasses import dataclass
from functools import cache, cached_property
from itertools import combinations_with_replacement

import numpy as np
from scipy.special import fdtrc

from metamodel.errors import FitError

CUBIC_LEVEL = 0.01  # a smaller p-value in the cubic test means that the window is too wide
LARGEST = 1e60  # of a log-likelihood's size; beyond it, powers of the residuals could overflow
_RANK_TOLERANCE = 1e-10
_ROUNDING = 1e-14  # residuals this small, relative to the log-likelihoods, are rounding error


def count_terms(dimension: int, degree: int = 2) -> int:
    """The number of coefficients of a polynomial."""
    return math.comb(dimension + degree, degree)


def features(z: np.ndarray) -> np.ndarray:
    """The regressors x(z), of shape (..., p): 1, z, then z_i² or 2 z_i z_j."""
    first, second = np.triu_indices(z.shape[-1])
    products = z[..., first] * z[..., second] * np.where(first == second, 1.0, 2.0)
    return np.concatenate([np.ones((*z.shape[:-1], 1)), z, products], axis=-1)


def cubic_terms(z: np.ndarray) -> np.ndarray:
    """The monomials z_i z_j z_k with i ≤ j ≤ k."""
    triples = np.array(list(combinations_with_replacement(range(z.shape[-1]), 3)))
    return z[..., triples].prod(axis=-1)


@cache
def slope_map(dimension: int) -> np.ndarray:
    """The (d, d + 1, p) array that turns A into [b, 2c], whose product with (1, z) is the slope."""
    result = np.zeros((dimension, dimension + 1, count_terms(dimension)))
    result[np.arange(dimension), 0, 1 + np.arange(dimension)] = 1.0
    first, second = np.triu_indices(dimension)
    columns = 1 + dimension + np.arange(len(first))
    result[first, 1 + second, columns] = result[second, 1 + first, columns] = 2.0
    return result


def gradient_map(z: np.ndarray) -> np.ndarray:
    """G(z), the (d, p) derivative of x(z)."""
    return np.einsum("iap,a->ip", slope_map(len(z)), np.r_[1.0, z])


def projector(regressors: np.ndarray, weights: np.ndarray) -> np.ndarray | None:
    """B, the (p, M) map from responses to least-squares coefficients; None if collinear."""
    root = np.sqrt(weights / weights.max())
    left, singular, right = np.linalg.svd(regressors * root[:, None], full_matrices=False)
    if len(singular) < regressors.shape[1] or singular[-1] <= _RANK_TOLERANCE * singular[0]:
        return None
    return (right.T / singular) @ (left.T * root)


@dataclass(frozen=True, eq=False)
class Surface:
    """A fitted quadratic.

    `precisions` are the w_m. `discounts` are the factors, at most 1, by which far points were down-weighted,
    or None. A discounted weight is no precision, so the covariance is then the sandwich B diag(1/w) B'.
    """

    centre: np.ndarray
    scale: np.ndarray
    z: np.ndarray
    totals: np.ndarray
    precisions: np.ndarray
    discounts: np.ndarray | None = None

    @classmethod
    def of(cls, points: np.ndarray, totals: np.ndarray, precisions: np.ndarray | None = None) -> "Surface":
        """Standardise the (M, d) points and fit, or say how many more points are needed."""
        n_points, dimension = points.shape
        terms = count_terms(dimension)
        if n_points <= terms:
            raise FitError(
                f"a quadratic in {dimension} parameter(s) needs at least {terms + 1} points, and its cubic "
                f"test {count_terms(dimension, 3) + 1}, but there are {n_points}; simulate at more points"
            )
        if not np.abs(totals).max() <= LARGEST:
            raise FitError(f"a log-likelihood is beyond {LARGEST:g} in size; narrow the design to avoid it")
        centre = points.mean(axis=0)
        scale = np.where(np.ptp(points, axis=0) > 0, points.std(axis=0, ddof=1), 1.0)
        precisions = np.ones(n_points) if precisions is None else precisions
        surface = cls(centre, scale, (points - centre) / scale, totals, precisions)
        surface.projector  # noqa: B018 (fail now if the points are collinear)
        return surface

    @property
    def dimension(self) -> int:
        return self.z.shape[1]

    @cached_property
    def weights(self) -> np.ndarray:
        return self.precisions if self.discounts is None else self.precisions * self.discounts

    @cached_property
    def regressors(self) -> np.ndarray:
        return features(self.z)

    @cached_property
    def projector(self) -> np.ndarray:
        result = projector(self.regressors, self.weights)
        if result is None:
            raise FitError(
                "the points are collinear, or too few are distinct, to fix a quadratic: it needs "
                f"{count_terms(self.dimension)} distinct points, with at least 3 values of each parameter, "
                "that lie on no one line or conic; spread the points out"
            )
        return result

    @cached_property
    def coefficients(self) -> np.ndarray:
        level = self.totals.mean()  # taken out first, since log-likelihoods are large beside their changes
        result = self.projector @ (self.totals - level)
        result[0] += level
        return result

    @cached_property
    def b(self) -> np.ndarray:
        return self.coefficients[1 : 1 + self.dimension]

    @cached_property
    def c(self) -> np.ndarray:
        return slope_map(self.dimension)[:, 1:] @ self.coefficients / 2

    @cached_property
    def concave(self) -> bool:
        return bool(np.linalg.eigvalsh(self.c)[-1] < 0)

    @cached_property
    def peak(self) -> np.ndarray:
        """ẑ, where the slope is zero; a maximum only if the fit is concave, and NaN if c is singular."""
        try:
            return np.linalg.solve(-2 * self.c, self.b)
        except np.linalg.LinAlgError:
            return np.full(self.dimension, np.nan)

    @cached_property
    def residuals(self) -> np.ndarray:
        return self.totals - self.regressors @ self.coefficients

    @cached_property
    def _rounding(self) -> float:
        return float(self.weights.sum() * (_ROUNDING * max(np.abs(self.totals).max(), 1.0)) ** 2)

    @cached_property
    def rss(self) -> float:
        """The weighted sum of squared residuals, kept above zero so that noise-free input has an answer."""
        return max(float(self.weights @ self.residuals**2), self._rounding)

    @cached_property
    def leverages(self) -> np.ndarray:
        return np.einsum("mp,pm->m", self.regressors, self.projector)

    @cached_property
    def variance(self) -> float:
        """σ̂²: RSS/M as in the paper or, after down-weighting, the unbiased estimate."""
        if self.discounts is None:
            return self.rss / len(self.z)
        return self.rss / float(self.discounts @ (1 - self.leverages))

    @cached_property
    def unit_covariance(self) -> np.ndarray:
        """The covariance of the coefficients when σ² is 1: U⁻¹, unless points were down-weighted."""
        return (self.projector / self.precisions) @ self.projector.T

    @cached_property
    def covariance(self) -> np.ndarray:
        return self.variance * self.unit_covariance

    @cached_property
    def effective_points(self) -> float:
        if self.discounts is None:
            return float(len(self.z))
        return float(self.discounts.sum() ** 2 / (self.discounts**2).sum())

    @property
    def degrees_of_freedom(self) -> float:
        return self.effective_points - count_terms(self.dimension)

    @property
    def shrinkage(self) -> float:
        """The mean of `variance` over σ², which every F statistic undoes."""
        return self.degrees_of_freedom / len(self.z) if self.discounts is None else 1.0

    @cached_property
    def cubic_p_value(self) -> float:
        """The F test that all cubic terms are zero; NaN if the design cannot fit them."""
        terms = count_terms(self.dimension, 3)
        extra, spare = terms - count_terms(self.dimension), np.count_nonzero(self.weights) - terms
        if spare <= 0:
            return math.nan
        regressors = np.hstack([self.regressors, cubic_terms(self.z)])
        cubic = projector(regressors, self.weights)
        if cubic is None:
            return math.nan
        if self.rss <= self._rounding:
            return 1.0
        explained = regressors @ (cubic @ self.residuals)
        left = max(float(self.weights @ (self.residuals - explained) ** 2), self._rounding)
        return float(fdtrc(extra, spare, (self.weights @ explained**2 / extra) / (left / spare)))

    def slope_noise(self, z: np.ndarray) -> np.ndarray:
        """σ̂² H(z), the simulation covariance of the fitted slope at z."""
        gradient = gradient_map(z)
        return gradient @ self.covariance @ gradient.T

    def curvature_errors(self, directions: np.ndarray) -> np.ndarray:
        """The standard error of v'ĉv for each row v."""
        contrasts = features(directions)
        contrasts[:, : 1 + self.dimension] = 0
        return np.sqrt(np.einsum("kp,pq,kq->k", contrasts, self.covariance, contrasts) / self.shrinkage)

    def gap(self, z: np.ndarray) -> np.ndarray:
        """The drop of the fit from its peak, at points of shape (..., d)."""
        offset = z - self.peak
        return -np.einsum("...i,ij,...j->...", offset, self.c, offset)

    def standardise(self, points: np.ndarray) -> np.ndarray:
        return (points - self.centre) / self.scale

    def restore(self, z: np.ndarray) -> np.ndarray:
        return self.centre + self.scale * z

    def restore_rate(self, matrix: np.ndarray) -> np.ndarray:
        """A curvature or a covariance of slopes, on the parameters' own scale."""
        return matrix / np.outer(self.scale, self.scale)

    def pack(self, a: float, b: np.ndarray, c: np.ndarray) -> np.ndarray:
        """The coefficients A of a quadratic that is given on the parameters' own scale."""
        scaled = c * np.outer(self.scale, self.scale)
        level = a + b @ self.centre + self.centre @ c @ self.centre
        return np.r_[level, self.scale * (b + 2 * c @ self.centre), scaled[np.triu_indices(self.dimension)]]

    def unpack(self) -> tuple[float, np.ndarray, np.ndarray]:
        """The fitted (a, b, c) on the parameters' own scale."""
        c, b = self.restore_rate(self.c), self.b / self.scale
        a = self.coefficients[0] - b @ self.centre + self.centre @ c @ self.centre
        return float(a), b - 2 * c @ self.centre, c
