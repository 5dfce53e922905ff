"""The SCL distribution, and the likelihood-ratio tests that it serves (Park, arXiv:2311.09446).

SCL(M, k) is the law of -(X1 + h(X2))/2, where h(x) = x - M - M log(x/M), X1 ~ χ²(k) and X2 ~ χ²(M - k). The
paper simulates it; here its distribution function is one integral, so p-values have no Monte Carlo error.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.integrate import quad
from scipy.optimize import brentq
from scipy.special import chdtr, chdtrc, chdtri

from metamodel.errors import FitError, check_whole, finite_array, real_array
from metamodel.inference.confidence import HypothesisTest
from metamodel.inference.inputs import read_weights
from metamodel.inference.surface import Surface


@dataclass(frozen=True)
class SCL:
    """The null law of the log likelihood ratio for `n_terms` coefficients and a variance together."""

    n_points: int
    n_terms: int

    def __post_init__(self) -> None:
        check_whole("n_points", self.n_points, check_whole("n_terms", self.n_terms, 1) + 1)

    def cdf(self, value: Any) -> Any:
        """P(SCL ≤ value)."""
        return np.vectorize(self._cdf, otypes=[float])(value)[()]

    def sf(self, value: Any) -> Any:
        """P(SCL > value)."""
        return 1 - self.cdf(value)

    def ppf(self, probability: Any) -> Any:
        """The quantile function."""
        return np.vectorize(self._ppf, otypes=[float])(probability)[()]

    def _cdf(self, value: float) -> float:
        if not -math.inf < value < 0:
            return math.nan if math.isnan(value) else float(value >= 0)
        size, spare, limit = self.n_points, self.n_points - self.n_terms, -2 * value

        # In u = log(x/M), h is M (e^u - 1 - u) and the density of X2 is smooth.
        def slack(u: float) -> float:
            return limit - size * (math.expm1(u) - u)

        def integrand(u: float) -> float:
            log_density = spare / 2 * (u + math.log(size / 2)) - size * math.exp(u) / 2
            return chdtrc(self.n_terms, max(slack(u), 0.0)) * math.exp(log_density - math.lgamma(spare / 2))

        low = brentq(slack, -2 - 2 * limit / size, 0, xtol=1e-15)
        high = brentq(slack, 0, 1 + math.log(2 + 2 * limit / size), xtol=1e-15)
        tails = chdtr(spare, size * math.exp(low)) + chdtrc(spare, size * math.exp(high))
        return min(1.0, tails + quad(integrand, low, high, epsabs=1e-300, epsrel=1e-9, full_output=True)[0])

    def _ppf(self, probability: float) -> float:
        if not 0 < probability < 1:
            return {0.0: -math.inf, 1.0: 0.0}.get(probability, math.nan)
        low = -chdtri(self.n_terms + 1, probability)
        while self._cdf(low) > probability:
            low *= 2
        return brentq(lambda value: self._cdf(value) - probability, low, 0, xtol=1e-13)


def _ratio_test(size: int, terms: int, rss: float, null_rss: float, variance: Any) -> HypothesisTest:
    null_variance = float(finite_array("variance", variance, ()))
    if null_variance <= 0:
        raise FitError(f"variance must be positive, not {null_variance}")
    log_ratio = math.log(rss / size / null_variance) if rss > 0 else -math.inf
    statistic = size / 2 * (log_ratio + 1) - null_rss / (2 * null_variance)
    return HypothesisTest(float(SCL(size, terms).cdf(statistic)), statistic)


def test_coefficients(surface: Surface, null: np.ndarray, variance: float) -> HypothesisTest:
    """The exact test that the standardised coefficients are `null` and that σ² is `variance`."""
    null_rss = float(surface.weights @ (surface.totals - surface.regressors @ null) ** 2)
    return _ratio_test(len(surface.z), len(null), surface.rss, null_rss, variance)


def test_shape(surface: Surface, spread: np.ndarray, null: np.ndarray, variance: float) -> HypothesisTest:
    """The approximate test of all but the intercept, when the slope has the sampling variance `spread`."""
    dimension = surface.dimension
    covariance = surface.unit_covariance[1:, 1:].copy()
    covariance[:dimension, :dimension] += spread / surface.variance
    difference = (surface.coefficients - null)[1:]
    null_rss = surface.rss + float(difference @ np.linalg.solve(covariance, difference))
    return _ratio_test(len(surface.z) - 1, len(difference), surface.rss, null_rss, variance)


def test_replicates(
    log_likelihoods: Any, mean: float, variance: float, weights: Any = None
) -> HypothesisTest:
    """The exact test that replicates at one point are Normal(`mean`, `variance`/weight)."""
    size = real_array("log_likelihoods", log_likelihoods).size
    if size < 2:
        raise FitError(f"the test needs at least 2 replicates, but there are {size}")
    values = finite_array("log_likelihoods", log_likelihoods, (size,))
    precisions = read_weights(weights, size)
    rss = precisions @ (values - np.average(values, weights=precisions)) ** 2
    return _ratio_test(size, 1, rss, precisions @ (values - finite_array("mean", mean, ())) ** 2, variance)
