"""The start and the arrivals, as odds and quotas on the roots.

Every family has the same form. Up to a constant, r roots in a cell have probability odds^r / r!, and the
roots of each quota (one cell, or one `OneOf` group) must total between its bounds.
"""

from dataclasses import dataclass

import numpy as np

from abm_models import Model
from abm_models.language.starts import BERNOULLI, FIXED, ONE_OF, Source
from abm_models.language.states import StateSpace
from abm_models.language.structure import source_of


@dataclass(frozen=True, eq=False)
class Sources:
    """One entry for each cell in which an agent can start or arrive, in order."""

    cells: np.ndarray
    mean: np.ndarray
    odds: np.ndarray
    quota: np.ndarray  # its index in the two arrays below
    quota_lower: np.ndarray
    quota_upper: np.ndarray  # floats: Poisson has no bound
    clumped: bool

    @property
    def free(self) -> np.ndarray:
        """Whether a root may be added or removed on its own."""
        return (self.quota_lower < self.quota_upper)[self.quota]

    def lower(self) -> np.ndarray:
        """The least number of roots in each of the cells."""
        return np.where(np.bincount(self.quota)[self.quota] == 1, self.quota_lower[self.quota], 0)

    def same_support(self, other: "Sources") -> bool:
        """Whether the two allow the same roots."""
        names = ("cells", "quota", "quota_lower", "quota_upper")
        return all(np.array_equal(getattr(self, name), getattr(other, name)) for name in names)


def has_arrivals(model: Model) -> bool:
    """Whether agents may enter after the start."""
    return type(model).arrivals is not Model.arrivals


def sources_by_time(model: Model, space: StateSpace, steps: int) -> dict[int, Source]:
    """The start and the arrivals, for the times that have any."""
    last = steps if has_arrivals(model) else 0
    found = {time: source_of(model, space, time) for time in range(last + 1)}
    return {time: source for time, source in found.items() if source is not None}


def gather_sources(by_time: dict[int, Source], n_states: int) -> Sources:
    """Lay the start and the arrivals out over the cells."""
    parts = []
    for time, source in by_time.items():
        states = np.flatnonzero(source.value > 0)
        family, value = source.family[states], source.value[states]
        lower, upper = (bound[states] for bound in source.bounds())
        grouped = family == ONE_OF
        odds = np.where((family == FIXED) | (lower > 0), 1.0, value)
        coin = (family == BERNOULLI) & (value < 1)
        odds[coin] = value[coin] / (1 - value[coin])
        key = 2 * time * n_states + np.where(grouped, n_states + source.group[states], states)
        parts.append((time * n_states + states, value, odds, key, np.where(grouped, 1, lower), upper))
    cells, mean, odds, key, lower, upper = map(np.concatenate, zip(*parts, strict=True))
    _, first, quota = np.unique(key, return_index=True, return_inverse=True)
    return Sources(
        cells,
        mean,
        odds,
        quota,
        lower[first].astype(np.int64),
        upper[first],
        any((s.family[s.value > 0] > ONE_OF).any() for s in by_time.values()),
    )
