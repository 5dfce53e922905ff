"""Sums of Bernoulli variables, and the variables given their sum (Ju, Heng and Jacob 2021, section 2).

Log-probabilities keep their accuracy however far into the tails, to about 1e-14 × the number of variables.
"""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np
from scipy.special import gammaln, xlog1py, xlogy

from abm_models.support.errors import InputError, one_of, whole_number
from abm_models.support.limits import check_limit
from abm_models.support.parallel import Seed, seed_sequence
from pf.kernels import sums
from pf.kernels.stream import new_stream

__all__ = ["ConditionalBernoulli", "PoissonBinomial", "SumOfBinomials", "TranslatedPoisson"]


def as_probabilities(name: str, values: Any) -> np.ndarray:
    """A checked vector of probabilities, with those too small to work with rounded to zero."""
    try:
        p = np.asarray(values, dtype=float)
    except (TypeError, ValueError):
        p = np.array(np.nan)
    if p.ndim != 1 or not np.all((p >= 0) & (p <= 1)):
        raise InputError(f"{name} must be a list of numbers between 0 and 1")
    return np.where(p < sums.SMALLEST, 0.0, p)


def log_binomial(k: Any, n: Any, p: Any) -> np.ndarray:
    """The binomial log-probability, for whole k of at least 0. Arguments broadcast."""
    factorials = gammaln(np.arange(max(np.max(k), np.max(n)) + 1) + 1)
    missed = np.maximum(n - k, 0)
    ways = factorials[n] - factorials[k] - factorials[missed]
    return np.where(k <= n, ways + xlogy(k, p) + xlog1py(missed, -p), -np.inf)


def translation(mean: Any, variance: Any) -> tuple[np.ndarray, np.ndarray]:
    """The shift and the rate of the translated Poisson distribution (equation 12)."""
    shift = np.floor(mean - variance + 1e-9)  # a difference that should be whole may round to just below
    return shift, np.maximum(mean - shift, 0.0)


def log_translated_poisson(k: Any, mean: Any, variance: Any) -> np.ndarray:
    """Its log-probability, for whole k. Arguments broadcast."""
    shift, rate = translation(mean, variance)
    above = np.maximum(k - shift, 0)
    return np.where(k >= shift, xlogy(above, rate) - rate - gammaln(above + 1), -np.inf)


class _Count(ABC):
    """The distribution of a count. The methods are named as in `scipy.stats`."""

    @abstractmethod
    def _log_pmf(self, counts: np.ndarray) -> np.ndarray:
        """For increasing whole numbers."""

    @abstractmethod
    def _draw(self, size: int, rng: np.random.Generator) -> np.ndarray: ...

    def logpmf(self, count: Any) -> Any:
        """The log-probability of a count, or of each in an array."""
        counts = np.asarray(count, dtype=float)
        whole = (counts == np.round(counts)) & (np.abs(counts) < 2**53)
        distinct, inverse = np.unique(counts[whole].astype(np.int64), return_inverse=True)
        result = np.where(np.isnan(counts), np.nan, -np.inf)
        result[whole] = self._log_pmf(distinct)[inverse]
        return result[()]

    def pmf(self, count: Any) -> Any:
        """The probability of a count, or of each in an array."""
        return np.exp(self.logpmf(count))

    def rvs(self, size: int = 1, seed: Seed = None) -> np.ndarray:
        """Independent draws."""
        return self._draw(whole_number("size", size), np.random.default_rng(seed_sequence(seed)))


class PoissonBinomial(_Count):
    """The sum of independent Bernoulli variables (equation 9). Exact; one probability costs O(N)."""

    def __init__(self, probabilities: Any) -> None:
        self.probabilities = as_probabilities("probabilities", probabilities)

    def mean(self) -> float:
        return float(self.probabilities.sum())

    def var(self) -> float:
        return float((self.probabilities * (1 - self.probabilities)).sum())

    def _log_pmf(self, counts: np.ndarray) -> np.ndarray:
        return sums.log_probabilities(self.probabilities, 1 - self.probabilities, counts)

    def _draw(self, size: int, rng: np.random.Generator) -> np.ndarray:
        values, numbers = np.unique(self.probabilities, return_counts=True)
        total = np.zeros(size, dtype=np.int64)
        for p, n in zip(values, numbers, strict=True):
            total += rng.binomial(n, p, size)
        return total


class SumOfBinomials(PoissonBinomial):
    """Binomial(n1, p1) + Binomial(n2, p2), as in equation (32). Exact."""

    def __init__(self, n1: int, p1: float, n2: int, p2: float) -> None:
        sizes = [whole_number("n1", n1), whole_number("n2", n2)]
        check_limit("memory_bytes", 64 * sum(sizes), "the sum of binomials", "use TranslatedPoisson")
        super().__init__(np.repeat(as_probabilities("p1 and p2", [p1, p2]), sizes))


class TranslatedPoisson(_Count):
    """A shifted Poisson variable with this mean, and a variance up to 1 above this one (equation 12).

    It approximates a Poisson-binomial. It gives nothing below its shift and something above N.
    """

    def __init__(self, mean: float, variance: float) -> None:
        if not (np.isfinite(mean) and 0 <= variance < np.inf):
            raise InputError(
                f"the mean must be finite and the variance 0 or more, not {mean!r} and {variance!r}"
            )
        self._moments = float(mean), float(variance)
        self.shift, self.rate = map(float, translation(*self._moments))

    def mean(self) -> float:
        return self.shift + self.rate

    def var(self) -> float:
        return self.rate

    def _log_pmf(self, counts: np.ndarray) -> np.ndarray:
        return log_translated_poisson(counts, *self._moments)

    def _draw(self, size: int, rng: np.random.Generator) -> np.ndarray:
        return int(self.shift) + rng.poisson(self.rate, size)


class ConditionalBernoulli:
    """Independent Bernoulli variables, given that `count` of them are 1 (equation 15)."""

    def __init__(self, probabilities: Any, count: int) -> None:
        self.probabilities = p = as_probabilities("probabilities", probabilities)
        self.count = whole_number("count", count)
        least, most = int(np.sum(p == 1)), int(np.sum(p > 0))
        if not least <= self.count <= most:
            raise InputError(f"these variables cannot sum to {count}; their sum runs from {least} to {most}")

    def logpmf(self, values: Any) -> Any:
        """The exact log-probability of a vector of 0 and 1, or of each row of an array."""
        x, p = np.asarray(values), self.probabilities
        if x.shape[-1:] != p.shape or not np.isin(x, (0, 1)).all():
            raise InputError(f"values must be rows of {len(p)} zeros and ones")
        free = (xlogy(x, p) + xlog1py(1 - x.astype(float), -p)).sum(axis=-1)
        total = PoissonBinomial(p).logpmf(self.count)
        return np.where(x.sum(axis=-1) == self.count, free - total, -np.inf)[()]

    def rvs(
        self, size: int = 1, seed: Seed = None, method: str = "exact", swaps: int | None = None
    ) -> np.ndarray:
        """Independent draws, shape (size, N).

        `"exact"` costs O(N) a draw. `"swap"` is approximate: each draw ends a Metropolis chain of `swaps`
        steps, by default 4 N log N + 50, from a uniform start (Heng, Jacob and Ju 2020).
        """
        one_of("method", method, ("exact", "swap"))
        size, p = whole_number("size", size), self.probabilities
        check_limit("memory_bytes", size * len(p), "the draws", "ask for fewer")
        rng = np.random.default_rng(seed_sequence(seed))
        stream = new_stream(rng)
        if method == "exact":
            return sums.draw_given_sums(p, 1 - p, np.full(size, self.count), stream)
        free, draws = np.flatnonzero((p > 0) & (p < 1)), np.tile((p == 1).astype(np.uint8), (size, 1))
        log_odds, count = np.log(p[free]) - np.log1p(-p[free]), self.count - int(np.sum(p == 1))
        steps = int(4 * xlogy(len(free), len(free))) + 50 if swaps is None else whole_number("swaps", swaps)
        for row in draws:
            order = rng.permutation(len(free))
            sums.swap_given_sum(log_odds, order, count, steps, stream)
            row[free[order[:count]]] = 1
        return draws
