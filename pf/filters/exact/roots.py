"""The start and the arrivals: quotas of roots that are independent of each other, and their terms."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.special import gammaln

from abm_models.language.families import BERNOULLI, CLUMPED, ONE_OF, POISSON, SIZED, log_count
from abm_models.language.source import Source
from pf.filters.exact.counting import distinct
from pf.filters.exact.factors import FactorList
from pf.kernels.products import COMPLEMENT, DECAY, PLAIN, POISSON_TAIL


@dataclass(frozen=True, eq=False)
class Quota:
    """From `low` to `high` agents in one state, or one agent among several."""

    states: np.ndarray
    low: int
    high: float

    def least(self, weights: np.ndarray) -> np.ndarray:
        """The least that its roots add to each row of `weights` (bound, state)."""
        lightest = weights[:, self.states].min(axis=1)
        return np.where(lightest < 0, self.high, self.low) * lightest


def quotas_of(source: Source, states: np.ndarray) -> list[Quota]:
    """Those of a component, whose `states` they number from 0."""
    low, high = (bound[states] for bound in source.bounds())
    present, group = source.value[states] > 0, source.group[states]
    alone = [Quota(np.array([s]), int(low[s]), high[s]) for s in np.flatnonzero(present & (group < 0))]
    groups = np.unique(group[present & (group >= 0)])
    return alone + [Quota(np.flatnonzero(present & (group == each)), 1, 1) for each in groups]


def _log_clumped(
    family: int, k: np.ndarray, mean: np.ndarray, size: np.ndarray, zero: np.ndarray
) -> np.ndarray:
    """The log-probability of k; or, for negative k, a bound on that of −k or more, by a geometric series."""
    logs, least = log_count(family, np.abs(k), mean, size, zero), np.abs(k) + 1
    ratio = (
        np.maximum((least - 1 + size) / least, 1) * mean / (mean + size) if family in SIZED else mean / least
    )
    return np.where(k >= 0, logs, np.where(ratio < 1, np.minimum(logs - np.log1p(-ratio), 0), 0))


class Roots:
    """`classes` (time, state) are equal where the counts have the same distribution at any parameters."""

    def __init__(self, sources: Sequence[Source], entries: np.ndarray) -> None:
        families = np.array([source.family for source in sources])
        described = np.dstack([families, entries.transpose(0, 2, 1)]).reshape(families.size, -1)
        first, which = distinct(described)
        self.classes, self._described = which.reshape(families.shape), described[first]

    def add(self, factors: FactorList, terms: np.ndarray, classes: np.ndarray, k: np.ndarray) -> None:
        """The terms for k roots of some classes. A negative k stands for −k or more."""
        family, *entries = self._described[classes].T
        counted, poisson = (k >= 0) & np.isin(family, (BERNOULLI, POISSON, ONE_OF)), family == POISSON
        factors.add(terms, PLAIN, entries[0], k * counted)
        factors.add(terms, COMPLEMENT, entries[0], (1 - k) * (family == BERNOULLI))
        factors.add(terms, DECAY, entries[0], poisson & counted)
        factors.add(terms, POISSON_TAIL, entries[0], poisson & ~counted, least=-k)
        factors.multiply(terms, -gammaln(k * counted + 1))
        for each in CLUMPED:
            own = np.flatnonzero(family == each)
            factors.add_curve(terms[own], partial(_log_clumped, each, k[own]), [e[own] for e in entries])
