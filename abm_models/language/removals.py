"""Animals that people took out, by trap or gun: an action of the model, and evidence that they were there.

With a known effort e, each agent there is taken with probability 1 - exp(-catchability × e) before it does
anything else, and the catch is an exact count of that action.

With none, the catch k is simply given: k of the N agents there go, chosen at random, and all that is learnt
is that N ≥ k. Agents act independently, so this is written as a trial probability p for each, an exact count
of k, and a factor 1 / Binomial(k; N, p) that takes p out again. So p affects speed alone.
"""

import dataclasses
import math
from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from abm_models.language.states import Agents, flat_states
from abm_models.language.structure import action_probabilities, structure_of
from abm_models.language.symbols import Symbol
from abm_models.support.errors import InputError, ModelError


class Take(NamedTuple):
    """What was done in one step to the agents in some states. It has an `effort`, or else a `trial`."""

    time: int
    states: tuple[int, ...]
    effort: float = 0.0
    trial: float = 0.0


@dataclass(frozen=True)
class Given:
    """The log of the factor that makes a catch of `count` certain, among as many agents or more."""

    count: int
    trial: float

    def __call__(self, agents: int) -> float:
        if (left := agents - self.count) < 0:
            return -math.inf
        ways = math.lgamma(agents + 1) - math.lgamma(self.count + 1) - math.lgamma(left + 1)
        return -(ways + self.count * math.log(self.trial) + left * math.log1p(-self.trial))


@dataclass(frozen=True)
class Removals:
    """Where and when agents are taken out. It is a field of a model, which `read_removals` fills.

    The model has an `action` with no outcome, such as `"removed": []`, and its rule returns `before(...)`.
    """

    action: str = "removed"
    takes: tuple[Take, ...] = field(default=(), repr=False)
    n_states: int = field(default=0, repr=False)

    def before(
        self, usual: Mapping[str, Any], agents: Agents, time: int, catchability: Any = None
    ) -> dict[str, Any]:
        """The probabilities of a rule in which agents are removed first, and the rest act as `usual`.

        `catchability` is the hazard for each unit of effort: a number, or one for each agent.
        """
        if self.action in usual:
            raise ModelError(f"the removals give {self.action!r} its probability; leave it out of the others")
        if self.takes and agents.space.size != self.n_states:
            raise ModelError("the removals were read for a model with other states; read them for this one")
        if catchability is None and any(take.effort for take in self.takes):
            raise ModelError("the removals have an effort, so give before() a catchability, as in self.q")
        rate = 0.0 if catchability is None else catchability
        if not isinstance(rate, Symbol) and not np.all(np.asarray(rate) >= 0):
            raise ModelError(f"a catchability must be 0 or more, not {np.min(rate):g}")
        done, now = np.zeros((2, agents.space.size)), int(time)
        for take in self.takes:
            if take.time == now:
                done[:, take.states] = [[take.effort], [take.trial]]
        effort, trial = done[:, flat_states(agents)[0]]
        spared = np.exp(-rate * effort) * (1 - trial)
        return {name: p * spared for name, p in usual.items()} | {
            self.action: trial - np.expm1(-rate * effort)
        }


def removals_of(model: Any) -> dict[str, Removals]:
    """The model's fields that hold removals."""
    fields = dataclasses.fields(model) if dataclasses.is_dataclass(model) else ()
    return {
        each.name: value for each in fields if isinstance(value := getattr(model, each.name, None), Removals)
    }


def check_trials(model: Any) -> None:
    """Refuse a rule that does not give a catch with no effort the probability that is taken out again."""
    for name, removals in removals_of(model).items():
        if not removals.takes:
            continue
        structure = structure_of(model)
        trials = [
            (take.time, state, take.trial) for take in removals.takes if take.trial for state in take.states
        ]
        agrees = structure.timed_rule
        if agrees and trials:
            times, states, expected = map(np.array, zip(*trials, strict=True))
            sensed = np.zeros((len(states), len(structure.sensors)), dtype=np.int64)
            found = action_probabilities(model, structure, states, sensed, times, lenient=True)
            taken = found[:, structure.actions.index(removals.action)]
            agrees = bool(np.all(np.isclose(taken, expected, rtol=1e-7, atol=0) | ~found.any(axis=1)))
        if not agrees:
            raise ModelError(
                f"the rule must be rule(self, agents, sensed, time), and return self.{name}.before(usual, "
                "agents, time) unchanged; of several removals, any with no effort goes outermost"
            )


def check_removals(model: Any, observations: Iterable[Any], first: int, end: int) -> None:
    """Refuse to run the steps from `first` up to `end` unless each catch with no effort is observed, once.

    Without its observation, the trial probability would pass for a real one.
    """
    takes = [take for removals in removals_of(model).values() for take in removals.takes if take.trial]
    if not (needed := Counter((take.time, take.trial) for take in takes if first <= take.time < end)):
        return
    check_trials(model)
    factors = ((item.time, item.noise.function) for item in observations if first <= item.time < end)
    given = Counter((time, factor.trial) for time, factor in factors if isinstance(factor, Given))
    if lacking := needed - given:
        raise InputError(
            f"a catch with no effort in step {min(lacking)[0]} can only be conditioned on, not simulated; "
            "sample through that step with the observations from read_removals, or give the catch an effort"
        )
    if given - needed:
        raise InputError("the observations hold a catch twice, or one of another model; add each set once")
