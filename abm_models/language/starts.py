"""Where agents come from: the distribution of the start, and of arrivals at later times."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy.special import gammaln, xlog1py, xlogy

from abm_models.language.states import StateSpace
from abm_models.support.errors import ModelError

FIXED, BERNOULLI, POISSON, ONE_OF = range(4)


@dataclass(frozen=True, eq=False)
class Source:
    """A start or one time's arrivals, state by state. Each array has one entry for each state.

    `value` is the count, probability or mean, according to `family`. It is also the expected count.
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
            if len(self.totals):
                picked = self._pick(size, rng)[:, self.group[grouped]]
                clocks[picked != (self.marked[grouped] >= 0)] = np.inf
            first = np.minimum.reduceat(
                clocks, np.flatnonzero(np.diff(self.group[grouped], prepend=-1)), axis=1
            )
            counts[:, grouped] = clocks == first[:, self.group[grouped]]
        return counts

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
        coin, poisson, grouped = (self.family == family for family in (BERNOULLI, POISSON, ONE_OF))
        totals = np.bincount(self.group[grouped], counts[grouped])
        if np.any((counts < lower) | (counts > upper)) or np.any(totals != 1):
            return -np.inf
        if len(self.totals) and np.any(np.bincount(self.marked + 1, counts)[1:] != self.totals):
            return -np.inf
        return float(
            xlogy(counts, self.value)[self.family != FIXED].sum()
            + xlog1py(1 - counts[coin], -self.value[coin]).sum()
            - (self.value[poisson] + gammaln(counts[poisson] + 1)).sum()
            - self.log_chance_of_totals()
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
        group = space.groups(self.by, "OneOf")[0]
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
class Exactly(Distribution):
    """One agent for each member, of whom exactly `count` are in a `chosen` state, picked uniformly.

    The members are the labels of `among`, within each group of the coordinates `by`. So with states pen ×
    animal × status, `Exactly(1, ill, rest=healthy, among="animal", by="pen")` has one ill animal in each pen.
    `chosen` and `rest` are arrays over the states, which mark one state of a member or give probabilities
    over several. A member with no `chosen` state is never picked. `count` may be an array that differs by
    group.
    """

    count: Any
    chosen: Any
    rest: Any
    among: str | Sequence[str]
    by: str | Sequence[str] = ()

    def resolve(self, space: StateSpace) -> Source:
        names = [n for part in (self.by, self.among) for n in ([part] if isinstance(part, str) else part)]
        names = list(dict.fromkeys(names))
        group, member = (space.groups(over, "Exactly")[0] for over in (self.by, names))
        chosen, rest = (_shares(space, getattr(self, side), member, side) for side in ("chosen", "rest"))
        count = _checked(space, self.count, "the count of Exactly", np.inf, whole=True)
        able, covered = (np.bincount(member, side)[member] > 0 for side in (chosen, rest))
        size, wanted = np.rint(np.bincount(group, chosen))[group], np.zeros(group.max() + 1)
        np.maximum.at(wanted, group[able | covered], count[able | covered])
        faults = {
            "marks it as both chosen and rest": (chosen > 0) & (rest > 0),
            "gives its member no state in `rest`": able & ~covered & (count < size),
            "has several counts for its group": (able | covered) & (count != wanted[group]),
            "asks for more than its group has members with a chosen state": wanted[group] > size,
        }
        for fault, states in faults.items():
            if states.any():
                raise ModelError(
                    f"for ({space.describe(int(np.argmax(states)))}), Exactly {fault}; mend that"
                )
        share = np.where(able, wanted[group] / np.maximum(size, 1), 0)
        free = OneOf(share * chosen + (1 - share) * rest, names).resolve(space)
        counted, marked = (chosen > 0) & (share > 0) & (share < 1), np.full(space.size, -1)
        groups, marked[counted] = np.unique(group[counted], return_inverse=True)
        return Source(free.family, free.value, free.group, marked, wanted[groups].astype(np.int64))


def _shares(space: StateSpace, values: Any, member: np.ndarray, side: str) -> np.ndarray:
    shares = _checked(space, values, f"`{side}` of Exactly", 1)
    total = np.bincount(member, shares)[member]
    if len(wrong := np.flatnonzero((total > 0) & (np.abs(total - 1) > 1e-8))):
        raise ModelError(
            f"`{side}` of Exactly sums to {total[wrong[0]]:.9g} for the member of "
            f"({space.describe(wrong[0])}); "
            "mark one state of each member, and name in `among` and `by` all that tells members apart"
        )
    return shares / np.where(total > 0, total, 1)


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
        marked = np.full(space.size, -1)
        for part, offset in ((first, 0), (second, len(first.totals))):
            marked[np.flatnonzero(part.marked >= 0)] = offset + part.marked[part.marked >= 0]
        return Source(
            np.where(later, second.family, first.family),
            first.value + second.value,
            np.where(later, shifted, first.group),
            marked,
            np.append(first.totals, second.totals),
        )
