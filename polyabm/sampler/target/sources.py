"""The start and the arrivals, as odds and quotas on the roots.

Every family has the same form. Up to a constant, r roots in a cell have probability odds^r / r!, and the
roots of each quota (one cell, or one `OneOf` group) must total between its bounds.

A negative binomial or zero-inflated cell has `clumps` as well: beside n roots, the odds of one more are
multiplied by 1 + n × crowding, and those of the first by exp(first). Both are 0 in any other cell.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from abm_models import Model
from abm_models.language.families import BERNOULLI, FIXED, NEGATIVE_BINOMIAL, ONE_OF, SIZED
from abm_models.language.source import Source
from abm_models.language.states import StateSpace
from abm_models.language.structure import source_of

# Far into a vague prior, a probability rounds to 0 or 1. It then keeps this distance, and the roots' support.
_NEVER, _NEARLY_ALWAYS = 1e-100, 1e-30
ARGUMENTS = ("value", "size", "zero")


class RootWeights(NamedTuple):
    """For each cell in which an agent can start or arrive."""

    odds: np.ndarray
    clumps: np.ndarray  # (2, cells): crowding, and first


def plain_odds(value: np.ndarray, coin: np.ndarray) -> np.ndarray:
    """Those of probabilities, where there is a `coin`, and elsewhere of means."""
    return np.asarray(np.maximum(value, _NEVER) / np.maximum(1 - coin * value, _NEARLY_ALWAYS))


def root_weights(family: np.ndarray, value: np.ndarray, size: np.ndarray, zero: np.ndarray) -> RootWeights:
    """From the arguments of some cells."""
    odds, clumps = (
        plain_odds(value * (family != FIXED) + (family == FIXED), family == BERNOULLI),
        np.zeros((2, len(value))),
    )
    if (own := family >= NEGATIVE_BINOMIAL).any():
        sized, mean, size = np.isin(family[own], SIZED), odds[own], np.maximum(size[own], _NEVER)
        with np.errstate(divide="ignore", over="ignore"):
            present = np.log(np.maximum(1 - zero[own], _NEVER))
            present -= np.where(sized, size * np.log1p(mean / size), mean)  # and yet empty
            clumps[:, own] = sized / size, -np.logaddexp(0, np.log(zero[own]) - present)
        odds[own] = 1 / (1 / mean + sized / size)
    return RootWeights(odds, clumps)


def log_clumping(clumps: np.ndarray, length: int) -> np.ndarray:
    """(cells, length): the log of the factor that the clumps give to each number of roots."""
    rises = np.log1p(clumps[0][:, None] * np.arange(length - 1))
    rises[:, :1] += clumps[1][:, None]
    return np.hstack([np.zeros((len(rises), 1)), np.cumsum(rises, axis=1)])


@dataclass(frozen=True, eq=False)
class Sources:
    """One entry for each cell in which an agent can start or arrive, in order."""

    cells: np.ndarray
    mean: np.ndarray
    odds: np.ndarray
    quota: np.ndarray  # its index in the two arrays below
    quota_lower: np.ndarray
    quota_upper: np.ndarray  # floats: Poisson has no bound
    family: np.ndarray  # `FIXED` for any count that is certain
    clumps: np.ndarray
    by_time: dict[int, Source]  # from which they were gathered

    @property
    def free(self) -> np.ndarray:
        """Whether a root may be added or removed on its own."""
        return (self.quota_lower < self.quota_upper)[self.quota]

    @property
    def clumped(self) -> np.ndarray:
        """Whether each is negative binomial or zero-inflated."""
        return self.family >= NEGATIVE_BINOMIAL

    def lower(self) -> np.ndarray:
        """The least number of roots in each of the cells."""
        return np.where(np.bincount(self.quota)[self.quota] == 1, self.quota_lower[self.quota], 0)

    def same_support(self, other: "Sources") -> bool:
        """Whether the two allow the same roots."""
        names = ("cells", "quota", "quota_lower", "quota_upper", "clumped")
        return all(np.array_equal(getattr(self, name), getattr(other, name)) for name in names)

    def arguments(self, by_time: dict[int, Source], name: str) -> np.ndarray:
        """One of the arrays of some sources at the same times, in these cells."""
        return np.concatenate([getattr(by_time[t], name)[own.value > 0] for t, own in self.by_time.items()])

    def weights_under(self, by_time: dict[int, Source]) -> RootWeights | None:
        """At other parameters; `None` if those allow any roots that these do not."""
        if list(by_time) != list(self.by_time) or any(
            by_time[time].value[own.value == 0].any() for time, own in self.by_time.items()
        ):
            return None
        family, (value, size, zero) = (
            self.arguments(by_time, "family"),
            (self.arguments(by_time, name) for name in ARGUMENTS),
        )
        certain, grouped = self.family == FIXED, self.family == ONE_OF
        if (
            np.any(certain & ((value != self.mean) | ~np.isin(family, (FIXED, BERNOULLI, ONE_OF))))
            or np.any(~certain & (value > 0) & (family != self.family))
            or np.any(grouped & (np.abs(np.bincount(self.quota, value)[self.quota] - 1) > 1e-6))
        ):
            return None
        return root_weights(self.family, value, size, zero)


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
        lower, upper = (bound[states] for bound in source.bounds())
        grouped = source.family[states] == ONE_OF
        family = np.where((lower > 0) & ~grouped, FIXED, source.family[states])
        key = 2 * time * n_states + np.where(grouped, n_states + source.group[states], states)
        arguments = (getattr(source, name)[states] for name in ARGUMENTS)
        parts.append((time * n_states + states, key, np.where(grouped, 1, lower), upper, family, *arguments))
    cells, key, lower, upper, family, value, size, zero = map(np.concatenate, zip(*parts, strict=True))
    _, first, quota = np.unique(key, return_index=True, return_inverse=True)
    odds, clumps = root_weights(family, value, size, zero)
    bounds = lower[first].astype(np.int64), upper[first]
    return Sources(cells, value * (1 - zero), odds, quota, *bounds, family, clumps, by_time)
