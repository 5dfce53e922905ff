"""A start or one time's arrivals, laid out state by state: its draws, and the probability of given counts."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy.special import gammaln, xlog1py, xlogy

from abm_models.language.families import FIXED, NEGATIVE_BINOMIAL, ONE_OF, POISSON, SIZED, log_count
from abm_models.support.errors import Overflow

_LARGEST_MEAN = 1e18  # that of a count in 64 bits


def _poisson(means: np.ndarray, shape: Any, rng: np.random.Generator) -> np.ndarray:
    if means.max(initial=0) > _LARGEST_MEAN:
        raise Overflow(
            f"a mean of {means.max():.3g} agents in one state is too many to count; make the mean smaller"
        )
    return np.asarray(rng.poisson(means, shape))


@dataclass(frozen=True, eq=False)
class Source:
    """A start or one time's arrivals, state by state. Each array has one entry for each state.

    `value` is the count, probability or mean, according to `family`. A negative binomial also has a
    `size`. An inflated count is 0 with probability `zero`, and otherwise has the mean `value`.
    `group` numbers the `ONE_OF` groups from 0, and is -1 elsewhere.

    A start from `Exactly` is conditioned on quotas: the states `marked` with q hold `totals[q]` agents in
    all. Each of a quota's groups puts the same probability on its marked states. Whatever reads `value` and
    `group` must impose the totals, and divide by `exp(log_chance_of_totals())`; the sampler does so as exact
    counts.
    """

    family: np.ndarray
    value: np.ndarray
    group: np.ndarray
    marked: np.ndarray = field(default_factory=lambda: np.zeros(0, dtype=np.int64))  # -1: in no quota
    totals: np.ndarray = field(default_factory=lambda: np.zeros(0, dtype=np.int64))
    size: Any = 1.0
    zero: Any = 0.0

    def __post_init__(self) -> None:
        for name in ("size", "zero"):
            if not np.ndim(number := getattr(self, name)):
                object.__setattr__(self, name, np.full(len(self.value), number))

    @property
    def expected(self) -> np.ndarray:
        """The expected count in each state."""
        return np.asarray(self.value * (1 - self.zero))

    @classmethod
    def empty(cls, size: int) -> "Source":
        """No agents."""
        return cls(np.full(size, FIXED), np.zeros(size), np.full(size, -1))

    def bounds(self) -> tuple[np.ndarray, np.ndarray]:
        """The least and the greatest possible count in each state, as floats: Poisson has no greatest."""
        unbounded = (self.family == POISSON) | (self.family >= NEGATIVE_BINOMIAL)
        lower = np.where(unbounded, 0.0, np.floor(self.value))
        upper = np.where(unbounded & (self.value > 0), np.inf, np.ceil(self.value))
        return lower, upper

    def draw(self, size: int, rng: np.random.Generator) -> np.ndarray:
        """Independent draws of the counts, shape (size, states)."""
        counts = np.zeros((size, len(self.value)), dtype=np.int64)
        fixed, coin, poisson, grouped = (np.flatnonzero(self.family == family) for family in range(4))
        counts[:, fixed] = self.value[fixed]
        counts[:, coin] = rng.random((size, len(coin))) < self.value[coin]
        counts[:, poisson] = _poisson(self.value[poisson], (size, len(poisson)), rng)
        if len(clumped := np.flatnonzero(self.family >= NEGATIVE_BINOMIAL)):
            counts[:, clumped] = _poisson(self._rates(clumped, size, rng), None, rng)
        grouped = grouped[self.value[grouped] > 0]
        if len(grouped):
            # The first of competing exponential clocks is a categorical draw.
            grouped = grouped[np.argsort(self.group[grouped], kind="stable")]
            with np.errstate(over="ignore"):  # the clock of a vanishing probability never rings
                clocks = rng.exponential(size=(size, len(grouped))) / self.value[grouped]
            if len(self.totals):
                picked = self._pick(size, rng)[:, self.group[grouped]]
                clocks[picked != (self.marked[grouped] >= 0)] = np.inf
            first = np.minimum.reduceat(
                clocks, np.flatnonzero(np.diff(self.group[grouped], prepend=-1)), axis=1
            )
            counts[:, grouped] = clocks == first[:, self.group[grouped]]
        return counts

    def _rates(self, states: np.ndarray, n: int, rng: np.random.Generator) -> np.ndarray:
        """(n, states): draws of the means, given which the counts are Poisson."""
        rates = self.value[states] * (rng.random((n, len(states))) >= self.zero[states])
        sized = np.isin(self.family[states], SIZED)
        size = self.size[states[sized]]
        rates[:, sized] *= rng.gamma(size, size=(n, len(size))) / size
        return np.asarray(rates)

    def _members(self) -> tuple[np.ndarray, np.ndarray]:
        """The groups that are in a quota, and the quota of each, in the order of the quotas."""
        quotas, groups = np.unique(np.stack([self.marked, self.group])[:, self.marked >= 0], axis=1)
        return groups, quotas

    def _pick(self, size: int, rng: np.random.Generator) -> np.ndarray:
        """(size, groups): those whose agent is in a marked state."""
        (groups, quotas), picked = self._members(), np.zeros((size, self.group.max() + 1), dtype=bool)
        shuffled = np.argsort(quotas + rng.random((size, len(groups))) / 2, axis=1)
        leading = np.arange(len(groups)) - np.searchsorted(quotas, quotas) < self.totals[quotas]
        np.put_along_axis(picked, groups[shuffled[:, leading]], True, axis=1)
        return picked

    def log_chance_of_totals(self) -> float:
        """The log-probability that independent groups would meet the quotas."""
        if not len(self.totals):
            return 0.0
        k, n = self.totals, np.bincount(self._members()[1])
        ways = gammaln(n + 1) - gammaln(k + 1) - gammaln(n - k + 1)
        return float(np.sum(ways + xlogy(k, k / n) + xlog1py(n - k, -k / n)))

    def log_probability(self, counts: np.ndarray) -> float:
        """The exact log-probability of one count for each state."""
        lower, upper = self.bounds()
        grouped = self.family == ONE_OF
        totals = np.bincount(self.group[grouped], counts[grouped])
        if np.any((counts < lower) | (counts > upper)) or np.any(totals != 1):
            return -np.inf
        if len(self.totals) and np.any(np.bincount(self.marked + 1, counts)[1:] != self.totals):
            return -np.inf
        total = -self.log_chance_of_totals()
        with np.errstate(divide="ignore"):
            for family in np.flatnonzero(np.bincount(self.family)).tolist():
                own = self.family == family
                total += log_count(family, counts[own], self.value[own], self.size[own], self.zero[own]).sum()
        return float(total)
