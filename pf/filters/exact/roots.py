"""The start and the arrivals, as quotas of roots that are independent of each other."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import gammaln

from abm_models import Model, ModelError
from abm_models.language.starts import BERNOULLI, FIXED, ONE_OF, POISSON, Source
from abm_models.language.structure import source_of, structure_of
from abm_models.language.symbols import with_symbols


class Outgrown(ModelError):
    """Some parameter values allow more than a graph holds. The message says what they change."""


@dataclass(frozen=True, eq=False)
class Quota:
    """From `low` to `high` agents in one state, or one agent among several.

    With k agents in a state, its chance is the product of (the state's factor)^k / k!, times one more factor.
    """

    family: int
    states: np.ndarray
    low: int
    high: float

    def least(self, weights: np.ndarray) -> np.ndarray:
        """The least that its roots add to each row of `weights` (bound, state)."""
        lightest = weights[:, self.states].min(axis=1)
        return np.where(lightest < 0, self.high, self.low) * lightest

    def powers(self, counts: np.ndarray) -> np.ndarray:
        """Those of its factors, given the `counts` (n, state)."""
        last = 1 - counts[:, 0] if self.family == BERNOULLI else np.ones(len(counts), dtype=np.int64)
        return np.column_stack([counts, last])


def _quotas(source: Source) -> list[Quota]:
    (low, high), present = source.bounds(), source.value > 0
    alone = np.flatnonzero(present & (source.family != ONE_OF))
    groups = (np.flatnonzero(present & (source.group == group)) for group in range(source.group.max() + 1))
    return [Quota(source.family[s], np.array([s]), int(low[s]), high[s]) for s in alone] + [
        Quota(ONE_OF, states, 1, 1) for states in groups if len(states)
    ]


def _allows(first: Source, source: Source) -> bool:
    (low, high), (least, most) = first.bounds(), source.bounds()
    alike = (source.family == first.family) | (source.value == 0)
    same_totals = np.array_equal(first.marked, source.marked) and np.array_equal(first.totals, source.totals)
    return same_totals and bool(
        np.all(alike & (source.group == first.group) & (low <= least) & (most <= high))
    )


class Roots:
    """The `quotas` at each time, and their factors in order. `names` are the parameters that vary."""

    def __init__(self, model: Model, names: Sequence[str], steps: int) -> None:
        self._space = structure_of(model).space
        last = steps if type(model).arrivals is not Model.arrivals else 0
        self._sources = [self._source(model, time) for time in range(last + 1)]
        self.quotas = [_quotas(source) for source in self._sources] + [[]] * (steps - last)
        self.log_chance_of_totals = self._sources[0].log_chance_of_totals()
        self._varying = [time for time in range(last + 1) if names and self._varies(model, names, time)]
        # For each factor: its state or -1; and its place among those that `_logs` gives.
        states, places, size = list[int](), list[int](), self._space.size
        for time, quotas in enumerate(self.quotas):
            for quota in quotas:
                states += [*quota.states, -1]
                places += [*(2 * time * size + quota.states), (2 * time + 1) * size + quota.states[0]]
        self.states, self._places = np.array(states, dtype=np.int64), np.array(places, dtype=np.int64)
        self._first = np.array([self._logs(source, source) for source in self._sources])

    def _source(self, model: Model, time: int) -> Source:
        return source_of(model, self._space, time) or Source.empty(self._space.size)

    def _varies(self, model: Model, names: Sequence[str], time: int) -> bool:
        """Whatever can be laid out while the parameters are symbols does not depend on them."""
        try:
            self._source(with_symbols(model, names), time)
        except Exception:  # the model's code may raise anything when it meets a symbol
            return True
        return False

    @staticmethod
    def _logs(first: Source, source: Source) -> np.ndarray:
        """(2, state): the factor of each agent, and the one more."""
        family, value = first.family, source.value
        with np.errstate(divide="ignore", invalid="ignore"):
            each = np.where(family == FIXED, 0, np.log(value))
            once = np.select(
                [family == FIXED, family == BERNOULLI, family == POISSON],
                [gammaln(value + 1), np.log1p(-value), -value],
            )
        return np.stack([each, once])

    def log_factors(self, model: Model) -> np.ndarray:
        """For a model that differs only in the parameters."""
        logs = self._first.copy()
        for time in self._varying:
            if not _allows(self._sources[time], source := self._source(model, time)):
                raise Outgrown("which agents can start or arrive")
            logs[time] = self._logs(self._sources[time], source)
        return np.asarray(logs.ravel()[self._places])
