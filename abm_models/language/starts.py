"""Where agents come from: the distribution of the start, and of arrivals at later times."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from abm_models.language.families import (
    BERNOULLI,
    FIXED,
    INFLATED_NEGATIVE_BINOMIAL,
    INFLATED_POISSON,
    NEGATIVE_BINOMIAL,
    ONE_OF,
    POISSON,
)
from abm_models.language.source import Source
from abm_models.language.states import StateSpace
from abm_models.language.symbols import Symbol, Untraceable
from abm_models.support.errors import ModelError, Overflow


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
        kind = Overflow if array[state] == np.inf else ModelError
        raise kind(f"{what} is {array[state]:g} for ({space.describe(state)}); it must be {wanted}")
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
class NegativeBinomial(Distribution):
    """Each state holds a number of agents with this mean and the variance mean + mean² / size, independently.

    The smaller the `size`, the more the agents are clumped. As it grows, the counts become Poisson.
    """

    mean: Any
    size: Any

    def resolve(self, space: StateSpace) -> Source:
        mean = _checked(space, self.mean, "the negative binomial's mean", np.inf)
        size = _checked(space, self.size, "the negative binomial's size", np.inf)
        if (wrong := (size == 0) & (mean > 0)).any():
            raise ModelError(
                f"the negative binomial's size is 0 for ({space.describe(int(np.argmax(wrong)))}); "
                "it must be above 0"
            )
        return replace(_independent(NEGATIVE_BINOMIAL, mean), size=np.where(size > 0, size, 1))


@dataclass(frozen=True, eq=False)
class ZeroInflated(Distribution):
    """Each state is empty with the probability `zero`, independently, and otherwise follows `counts`.

    `counts` is a `Poisson` or a `NegativeBinomial`, which may leave the state empty too.
    """

    counts: Poisson | NegativeBinomial
    zero: Any

    def resolve(self, space: StateSpace) -> Source:
        if not isinstance(self.counts, Poisson | NegativeBinomial):
            raise ModelError(
                f"ZeroInflated takes a Poisson or a NegativeBinomial, not {type(self.counts).__name__}; "
                "write it as ZeroInflated(Poisson(mean), zero=0.3)"
            )
        family = INFLATED_POISSON if isinstance(self.counts, Poisson) else INFLATED_NEGATIVE_BINOMIAL
        zero = _checked(space, self.zero, "`zero` of ZeroInflated", 1)
        return replace(self.counts.resolve(space), family=np.full(space.size, family), zero=zero)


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
            np.where(later, second.size, first.size),
            np.where(later, second.zero, first.zero),
        )


def _has_symbols(part: Any) -> bool:
    if isinstance(part, Distribution):
        return any(map(_has_symbols, vars(part).values()))
    return any(map(_has_symbols, part)) if isinstance(part, list | tuple) else isinstance(part, Symbol)


def _symbolic_terms(declared: Any) -> list[dict[str, Any]]:
    """The arguments of each added distribution that depends on parameters, by their names in a `Source`."""
    if not _has_symbols(declared):
        return []
    if isinstance(declared, _Sum):
        return _symbolic_terms(declared.first) + _symbolic_terms(declared.second)
    own = {}
    if type(declared) is ZeroInflated:
        own["zero"], declared = declared.zero, declared.counts
    if type(declared) is NegativeBinomial:
        own["size"] = declared.size
    elif type(declared) not in (Bernoulli, Poisson, OneOf):
        raise Untraceable(f"{type(declared).__name__} has no compiled form")
    own["value"] = declared.probability if isinstance(declared, Bernoulli | OneOf) else declared.mean
    if any(_has_symbols(each) and not isinstance(each, Symbol) for each in own.values()):
        raise Untraceable("a list of symbols")
    return [own]


def source_arguments(declared: Any, space: StateSpace, resolved: Source) -> dict[str, Any]:
    """The `value`, `size` and `zero` of what a twin with symbols declared, each flat over the states.

    One that no parameter enters is the plain array of `resolved`, the same source at some parameter values.
    The caller checks the symbols against that. This may raise `Untraceable`.
    """

    def flat(given: Any) -> Any:
        if not isinstance(given, Symbol):
            return space.per_state(given, "an argument")
        return given + np.zeros(space.size) if given.ndim < 2 else (given + np.zeros(space.shape)).ravel()

    found = {name: getattr(resolved, name) for name in ("value", "size", "zero")}
    terms, total = _symbolic_terms(declared), None
    for term in terms:
        value = flat(term["value"])
        owned = value.support() if isinstance(value, Symbol) else value > 0
        if isinstance(value, Symbol):
            total = value if total is None else total + value
        for name in ("size", "zero"):
            if isinstance(term.get(name), Symbol):
                found[name] = np.where(owned, flat(term[name]), found[name])
    if total is not None:
        found["value"] = np.where(total.support(), total, resolved.value)
    return found
