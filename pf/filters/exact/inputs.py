"""The distinct numbers behind the start, the arrivals and the noise, at any parameter values.

They are compiled formulas where the model can be traced, and then equal ones are known to be equal. Otherwise
the model is called. It is also called wherever the formulas go out of range, since it gives the reason.
"""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

from abm_models import Model, Observations
from abm_models.language.compiled.formulas import Formulas, formulas_of
from abm_models.language.families import BERNOULLI, ONE_OF
from abm_models.language.source import Source
from abm_models.language.starts import source_arguments
from abm_models.language.structure import source_of, structure_of
from abm_models.language.symbols import Symbol, with_symbols
from abm_models.support.bundle import Bundle
from abm_models.support.jit import kernel
from abm_models.support.parameters import has_parameter, with_parameters
from pf.filters.exact.counting import Outgrown

ARGUMENTS = ("value", "size", "zero")  # of a source


def model_at(model: Model, names: Sequence[str], values: np.ndarray) -> Model:
    """The model with those of the parameters that are its own."""
    given = zip(names, values.tolist(), strict=True)
    return with_parameters(model, {name: value for name, value in given if has_parameter(model, name)})


@dataclass(frozen=True, eq=False)
class _Ranges(Bundle):
    """Bounds on each entry of a table, and groups of entries that must sum to 1."""

    least: np.ndarray
    most: np.ndarray
    group_start: np.ndarray
    grouped: np.ndarray


@kernel(lean=True)
def _is_valid(ranges: _Ranges, table: np.ndarray) -> bool:
    valid = True
    for entry in range(len(ranges.least)):
        valid &= ranges.least[entry] <= table[entry] <= ranges.most[entry]
    for group in range(len(ranges.group_start) - 1):
        total = 0.0
        for i in range(ranges.group_start[group], ranges.group_start[group + 1]):
            total += table[ranges.grouped[i]]
        valid &= abs(total - 1) <= 1e-12
    return valid


def _allows(first: Source, source: Source) -> bool:
    (low, high), (least, most) = first.bounds(), source.bounds()
    alike = (source.family == first.family) | (source.value == 0)
    same_totals = np.array_equal(first.marked, source.marked) and np.array_equal(first.totals, source.totals)
    return same_totals and bool(
        np.all(alike & (source.group == first.group) & (low <= least) & (most <= high))
    )


class Inputs:
    """The model has the values `trials[0]`.

    `of_sources` (time, argument, state) and `entry` say where each number is in a table. Times after the last
    of the `sources` have none.
    """

    def __init__(
        self, model: Model, observations: Observations, steps: int, names: Sequence[str], trials: np.ndarray
    ) -> None:
        self.model, self.names, self._named = model, list(names), observations.arguments
        self._space, last = structure_of(model).space, steps * (type(model).arrivals is not Model.arrivals)
        self.sources = [self._source(model, time) for time in range(last + 1)]
        traced = [self._symbolic(time) for time in range(last + 1)]
        self._varying = [
            (time, argument)
            for time, found in enumerate(traced)
            for argument in ARGUMENTS
            if found is None or isinstance(found[argument], Symbol)
        ]
        self.formulas: Formulas | None = None
        places = np.arange(len(self._named.names) + len(self._varying) * self._space.size)
        with suppress(Exception):  # the model's code may raise anything when it meets a symbol
            self.formulas, places = self._compiled(traced, trials)
        self._n_varying = int(places.max(initial=-1)) + 1
        self._representatives = np.unique(places, return_index=True)[1]
        self._lay_out(places, {item.noise for item in observations})

    def _source(self, model: Model, time: int) -> Source:
        return source_of(model, self._space, time) or Source.empty(self._space.size)

    def _symbolic(self, time: int) -> dict[str, Any] | None:
        """A source's arguments, with the parameters as symbols; `None` if they cannot be."""
        plain = {argument: getattr(self.sources[time], argument) for argument in ARGUMENTS}
        with suppress(Exception), np.errstate(all="ignore"):
            twin, agents = with_symbols(self.model, self.names), self._space.agents()
            declared = twin.arrivals(agents, time) if time else twin.start(agents)
            if declared is None or twin is self.model:
                return plain
            return source_arguments(declared, self._space, self.sources[time])
        return None

    def _compiled(self, traced: list[Any], trials: np.ndarray) -> tuple[Formulas, np.ndarray]:
        given = {name: Symbol("value", (), (), float, np.array(i)) for i, name in enumerate(self.names)}
        with np.errstate(all="ignore"):
            blocks = self._named.blocks(with_symbols(self.model, self.names), given)
        arrays = [array for _, array in blocks] + [traced[time][name] for time, name in self._varying]
        formulas, which = formulas_of(arrays, list(map(len, arrays)))
        places = np.concatenate([np.zeros(len(self._named.names), dtype=int), *which[len(blocks) :]])
        for (positions, _), own in zip(blocks, which, strict=False):
            places[positions] = own
        for values in trials[[0, -1]]:
            table: Any = formulas.table(values)
            np.testing.assert_allclose(table[places], self._called(values), rtol=2e-8)
        return formulas, places

    def _called(self, values: np.ndarray, model: Model | None = None) -> np.ndarray:
        """All the numbers that vary, with repeats, from the model itself."""
        model = model or model_at(self.model, self.names, values)
        sources = {time: self._source(model, time) for time in dict.fromkeys(t for t, _ in self._varying)}
        if not all(_allows(self.sources[time], source) for time, source in sources.items()):
            raise Outgrown("which agents can start or arrive")
        named = self._named.values(model, dict(zip(self.names, values.tolist(), strict=True)))
        return np.concatenate([named, *(getattr(sources[time], name) for time, name in self._varying)])

    def _lay_out(self, places: np.ndarray, noises: set[Any]) -> None:
        """The numbers that never change follow the others."""
        held = np.array([[getattr(source, name) for name in ARGUMENTS] for source in self.sources], float)
        numbers = {getattr(noise, role) for noise in noises for role in noise.roles}
        self._fixed = np.unique(np.append(held, [n for n in numbers if not isinstance(n, str)]))
        self.of_sources = self._n_varying + np.searchsorted(self._fixed, held)
        self._of_names = dict(zip(self._named.names, places.tolist(), strict=False))
        varying = places[len(self._of_names) :].reshape(-1, self._space.size)
        for (time, argument), own in zip(self._varying, varying, strict=True):
            self.of_sources[time, ARGUMENTS.index(argument)] = own
        self.size = self._n_varying + len(self._fixed)
        self.varying = np.arange(self.size) < self._n_varying * bool(self.names)
        self._least, self._most = np.zeros(self.size), np.full(self.size, np.inf)
        positions, least, most = self._named.limits.ranges()
        self._limit(places[positions], least, most)
        groups = sorted({group for time in range(len(self.sources)) for group in self._limit_source(time)})
        grouped = np.array([entry for group in groups for entry in group], dtype=int)
        self._ranges = _Ranges(self._least, self._most, np.cumsum([0, *map(len, groups)]), grouped)

    def _limit(self, entries: Any, least: Any, most: Any) -> None:
        np.maximum.at(self._least, entries, least)
        np.minimum.at(self._most, entries, most)

    def _limit_source(self, time: int) -> list[tuple[int, ...]]:
        """Keep one source to what the graphs allow. Returns the groups of entries that must sum to 1."""
        source, (value, size, zero) = self.sources[time], self.of_sources[time]
        (low, high), chance = source.bounds(), np.isin(source.family, (BERNOULLI, ONE_OF))
        self._limit(value, low, np.where(chance, np.minimum(high, 1), high))
        self._limit(size, np.where(source.value > 0, 1e-300, 0), np.inf)
        self._limit(zero, 0, 1)
        members: dict[int, list[int]] = {}
        for state in np.flatnonzero((source.group >= 0) & ((time, "value") in self._varying)).tolist():
            members.setdefault(source.group[state], []).append(value[state])
        return [tuple(entries) for entries in members.values()]

    def entry(self, argument: float | str) -> int:
        """Where an argument of the noise is."""
        if isinstance(argument, str):
            return self._of_names[argument]
        return self._n_varying + int(np.searchsorted(self._fixed, argument))

    def fill(self, table: np.ndarray, values: np.ndarray, model: Model | None) -> None:
        """Write the first `size` numbers. `model` has these values, if it is at hand. A refusal raises."""
        table[self._n_varying : self.size], varying = self._fixed, table[: self._n_varying]
        if not (self.formulas and self.formulas.fill(values, varying) and _is_valid(self._ranges, table)):
            varying[:] = self._called(values, model)[self._representatives]
