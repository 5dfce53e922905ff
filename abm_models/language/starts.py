"""Where agents come from: the distribution of the start, and of arrivals at later times."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import gammaln, xlog1py, xlogy

from abm_models.language.states import StateSpace
from abm_models.support.errors import ModelError, suggest

FIXED, BERNOULLI, POISSON, ONE_OF = range(4)


@dataclass(frozen=True, eq=False)
class Source:
    """A start or one time's arrivals, state by state. Each array has one entry for each state.

    `value` is the count, probability or mean, according to `family`. It is also the expected count.
    `group` numbers the `ONE_OF` groups from 0, and is -1 elsewhere.

    A start from `Exactly` is `ONE_OF` groups conditioned on totals. That will reach a sampler as exact counts
    at time 0 among the problem's tallies, so a move that honours those needs nothing more.
    """

    family: np.ndarray
    value: np.ndarray
    group: np.ndarray

    @classmethod
    def empty(cls, size: int) -> "Source":
        """No agents."""
        return cls(np.full(size, FIXED), np.zeros(size), np.full(size, -1))

    def bounds(self) -> tuple[np.ndarray, np.ndarray]:
        """The least and the greatest possible count in each state, as floats: Poisson has no greatest."""
        lower = np.where(self.family == POISSON, 0.0, np.floor(self.value))
        upper = np.where((self.family == POISSON) & (self.value > 0), np.inf, np.ceil(self.value))
        return lower, upper

    def draw(self, size: int, rng: np.random.Generator) -> np.ndarray:
        """Independent draws of the counts, shape (size, states)."""
        counts = np.zeros((size, len(self.value)), dtype=np.int64)
        fixed, coin, poisson, grouped = (np.flatnonzero(self.family == family) for family in range(4))
        counts[:, fixed] = self.value[fixed]
        counts[:, coin] = rng.random((size, len(coin))) < self.value[coin]
        counts[:, poisson] = rng.poisson(self.value[poisson], (size, len(poisson)))
        grouped = grouped[self.value[grouped] > 0]
        if len(grouped):
            # The first of competing exponential clocks is a categorical draw.
            grouped = grouped[np.argsort(self.group[grouped], kind="stable")]
            with np.errstate(over="ignore"):  # the clock of a vanishing probability never rings
                clocks = rng.exponential(size=(size, len(grouped))) / self.value[grouped]
            first = np.minimum.reduceat(
                clocks, np.flatnonzero(np.diff(self.group[grouped], prepend=-1)), axis=1
            )
            counts[:, grouped] = clocks == first[:, self.group[grouped]]
        return counts

    def log_probability(self, counts: np.ndarray) -> float:
        """The exact log-probability of one count for each state."""
        lower, upper = self.bounds()
        coin, poisson, grouped = (self.family == family for family in (BERNOULLI, POISSON, ONE_OF))
        totals = np.bincount(self.group[grouped], counts[grouped])
        if np.any((counts < lower) | (counts > upper)) or np.any(totals != 1):
            return -np.inf
        return float(
            xlogy(counts, self.value)[self.family != FIXED].sum()
            + xlog1py(1 - counts[coin], -self.value[coin]).sum()
            - (self.value[poisson] + gammaln(counts[poisson] + 1)).sum()
        )


class Distribution:
    """What `start` and `arrivals` return. Distributions over different states can be added with `+`."""

    def resolve(self, space: StateSpace) -> Source:
        """Check the distribution against a state space, and lay it out state by state."""
        raise NotImplementedError

    def __add__(self, other: "Distribution") -> "Distribution":
        return _Sum(self, other)


def _checked(space: StateSpace, values: Any, what: str, upper: float, whole: bool = False) -> np.ndarray:
    array = space.per_state(values, what)
    good = np.isfinite(array) & (array >= 0) & (array <= upper) & ((array == np.round(array)) | (not whole))
    if not good.all():
        state = int(np.argmin(good))
        wanted = "between 0 and 1" if upper == 1 else f"a {'whole' if whole else 'finite'} number, 0 or more"
        raise ModelError(f"{what} is {array[state]:g} for ({space.describe(state)}); it must be {wanted}")
    return array


def _independent(family: int, values: np.ndarray) -> Source:
    return Source(np.full(len(values), family), values, np.full(len(values), -1))


@dataclass(frozen=True, eq=False)
class Bernoulli(Distribution):
    """Each state holds one agent with this probability, independently."""

    probability: Any

    def resolve(self, space: StateSpace) -> Source:
        return _independent(BERNOULLI, _checked(space, self.probability, "the Bernoulli probability", 1))


@dataclass(frozen=True, eq=False)
class Poisson(Distribution):
    """Each state holds a Poisson number of agents with this mean, independently."""

    mean: Any

    def resolve(self, space: StateSpace) -> Source:
        return _independent(POISSON, _checked(space, self.mean, "the Poisson mean", np.inf))


@dataclass(frozen=True, eq=False)
class Fixed(Distribution):
    """Each state holds exactly this many agents."""

    counts: Any

    def resolve(self, space: StateSpace) -> Source:
        return _independent(FIXED, _checked(space, self.counts, "the fixed count", np.inf, whole=True))


@dataclass(frozen=True, eq=False)
class OneOf(Distribution):
    """Exactly one agent in each group of states, placed with these probabilities.

    A group is the states that share the coordinates named in `by`: with states agent × status, `by="agent"`
    gives each agent one status. A group's probabilities sum to 1, or are all 0 to leave it empty.
    """

    probability: Any
    by: str | Sequence[str] = ()

    def resolve(self, space: StateSpace) -> Source:
        values = _checked(space, self.probability, "the OneOf probability", 1)
        group, codes = np.zeros(space.size, dtype=np.int64), space.agents().codes
        for name in [self.by] if isinstance(self.by, str) else self.by:
            if name not in codes:
                raise ModelError(f"OneOf groups by {name!r}, which is no coordinate; {suggest(name, codes)}")
            group = group * len(space.labels[name]) + codes[name]
        total = np.bincount(group, values)[group]
        wrong = (total > 0) & (np.abs(total - 1) > 1e-8)
        if wrong.any():
            state = int(np.argmax(wrong))
            raise ModelError(
                f"the OneOf probabilities in the group of ({space.describe(state)}) sum to "
                f"{total[state]:.9g}; make them sum to 1"
            )
        used = total > 0
        numbered = np.full(space.size, -1)
        numbered[used] = np.unique(group[used], return_inverse=True)[1]
        return Source(np.where(used, ONE_OF, FIXED), values / np.where(used, total, 1), numbered)


@dataclass(frozen=True, eq=False)
class _Sum(Distribution):
    first: Distribution
    second: Distribution

    def resolve(self, space: StateSpace) -> Source:
        first, second = self.first.resolve(space), self.second.resolve(space)
        clash = (first.value > 0) & (second.value > 0)
        if clash.any():
            raise ModelError(
                f"two added distributions both place agents in ({space.describe(int(np.argmax(clash)))}); "
                "give each state to one of them"
            )
        later = second.value > 0
        shifted = np.where(second.group >= 0, second.group + first.group.max() + 1, -1)
        return Source(
            np.where(later, second.family, first.family),
            first.value + second.value,
            np.where(later, shifted, first.group),
        )
