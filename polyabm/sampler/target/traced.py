"""How a model depends on its parameters, where tracing can prove it.

The start, the arrivals and the arguments of the noise become formulas, as the rule and the sensors' weights
do. Kernels can then change a parameter without calling the model.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from abm_models import Model
from abm_models.language.compiled.formulas import Formulas, formulas_of
from abm_models.language.compiled.programs import Program
from abm_models.language.families import BERNOULLI, FIXED, NEGATIVE_BINOMIAL, UNBOUNDED
from abm_models.language.starts import source_arguments
from abm_models.language.states import StateSpace, flat_states
from abm_models.language.structure import Structure, declared_sensors, sensor_entries
from abm_models.language.symbols import Symbol, Untraceable, with_symbols
from abm_models.observations.arguments import Arguments
from polyabm.sampler.target.problem import Setting
from polyabm.sampler.target.sources import (
    ARGUMENTS,
    RootWeights,
    Sources,
    plain_odds,
    root_weights,
    sources_by_time,
)


def dependence(program: Program, constants: np.ndarray, n_parameters: int) -> np.ndarray:
    """(rows, parameters): whether each row of constants makes the program read each parameter."""
    found = np.zeros((len(constants), n_parameters), dtype=bool)
    for number, branch in enumerate(program.branches):
        rows = np.flatnonzero(constants[:, 0] == number)
        for op, datum, *_ in branch.code:
            if op in ("value", "value_at") and len(rows):
                found[rows, datum if op == "value" else constants[rows, datum].astype(int)] = True
    return found


def keeps_shape(model: Model, structure: Structure, names: Sequence[str], steps: int) -> bool:
    """Whether the parameters provably leave the states and outcomes, and all but real weights, alone."""
    try:
        twin = with_symbols(model, names)
        if StateSpace(twin.states(), type(model).kind) != structure.space:
            return False
        for result in twin.actions(structure.space.agents()).values():
            for child in result if isinstance(result, list | tuple) else [result]:
                flat_states(child)
        for time in range(steps if structure.timed_sensors else 1):
            sensor_entries(declared_sensors(twin, structure.space, time), structure.space)
    except Exception:  # the model's code may raise anything when it meets a symbol
        return False
    return True


@dataclass(frozen=True, eq=False)
class Traced:
    """Formulas for the sources at those times at which they vary, and for some names that the noise uses.

    A source has a formula for its `value`; and if any of its states is clumped, for all its `ARGUMENTS`.
    """

    formulas: Formulas
    of_sources: dict[int, np.ndarray]  # for each such time, (argument, state): entries among the formulas
    of_names: dict[str, int]
    first: np.ndarray  # the formulas at the first parameters
    whole: bool  # whether the model was traced; if not, this has only the observations' own parameters

    @cached_property
    def named_entries(self) -> np.ndarray:
        """The values of `of_names`."""
        return np.array(list(self.of_names.values()), dtype=int)


def _table(formulas: Formulas, values: np.ndarray) -> np.ndarray:
    if (table := formulas.table(values)) is None:
        raise Untraceable("a formula is invalid")
    return table


def _trace_model(
    model: Model, arguments: Arguments, first: np.ndarray, space: StateSpace, names: Sequence[str], steps: int
) -> Traced:
    twin, arrays, spans = with_symbols(model, names), list[Any](), {}
    for time, source in sources_by_time(model, space, steps).items():
        declared = twin.arrivals(space.agents(), time) if time else twin.start(space.agents())
        found = source_arguments(declared, space, source)
        if any(isinstance(each, Symbol) for each in found.values()):
            own = ARGUMENTS if np.any(source.family >= NEGATIVE_BINOMIAL) else ARGUMENTS[:1]
            spans[time] = slice(len(arrays), len(arrays) + len(own))
            arrays += [found[name] for name in own]
    if type(model).arrivals is not Model.arrivals:  # this raises if a parameter decides whether any arrive
        for time in range(1, steps + 1):
            twin.arrivals(space.agents(), time)
    blocks = arguments.blocks(twin, arguments.own_symbols(model, names))
    sizes = [space.size] * len(arrays) + [len(positions) for positions, _ in blocks]
    formulas, which = formulas_of([*arrays, *(values for _, values in blocks)], sizes)
    of_names = {
        arguments.names[position]: entry
        for (positions, _), entries in zip(blocks, which[len(arrays) :], strict=True)
        for position, entry in zip(positions.tolist(), entries.tolist(), strict=True)
    }
    of_sources = {time: np.array(which[span]) for time, span in spans.items()}
    return Traced(formulas, of_sources, of_names, _table(formulas, first), True)


def _agrees(traced: Traced, setting: Setting, values: np.ndarray, space: StateSpace, steps: int) -> bool:
    table = _table(traced.formulas, values)
    sources = sources_by_time(setting[0], space, steps) if traced.of_sources else {}
    pairs: list[tuple[Any, Any]] = [
        (table[entries][used], getattr(sources[time], name)[used])
        for time, which in traced.of_sources.items()
        for name, entries in zip(ARGUMENTS, which, strict=False)
        for used in [(sources[time].value > 0) | (name == "value")]
    ]
    pairs.append((table[traced.named_entries], [setting[1][name] for name in traced.of_names]))
    return all(np.allclose(found, expected, rtol=2e-8, atol=1e-290) for found, expected in pairs)


def trace(
    settings: Sequence[Setting],
    probes: Sequence[np.ndarray],
    space: StateSpace,
    names: Sequence[str],
    steps: int,
    arguments: Arguments,
) -> Traced:
    """Trace what can be, and check it against NumPy at the `settings`, which have the values `probes`."""
    try:
        traced = _trace_model(settings[0][0], arguments, probes[0], space, names, steps)
        if all(_agrees(traced, *pair, space, steps) for pair in zip(settings, probes, strict=True)):
            return traced
    except Exception:  # the model's code may raise anything when it meets a symbol
        pass
    own = arguments.own_symbols(settings[0][0], names)
    formulas, which = formulas_of(list(own.values()), [1] * len(own))
    of_names = {name: int(entry[0]) for name, entry in zip(own, which, strict=True)}
    return Traced(formulas, {}, of_names, _table(formulas, probes[0]), False)


class Odds:
    """The sources' weights from a table of the formulas."""

    def __init__(self, traced: Traced, sources: Sources) -> None:
        n_states, self._first = len(sources.by_time[0].value), RootWeights(sources.odds, sources.clumps)
        entries = np.full((len(ARGUMENTS), len(sources.cells)), -1)
        self._lower, self._upper = np.zeros(len(traced.first)), np.full(len(traced.first), np.inf)
        for time, which in traced.of_sources.items():
            cells, source = sources.cells // n_states == time, sources.by_time[time]
            entries[: len(which), cells] = which[:, sources.cells[cells] % n_states]
            np.minimum.at(self._upper, which[0], np.where(np.isin(source.family, UNBOUNDED), np.inf, 1))
            certain = which[0, np.equal(*source.bounds())]
            self._lower[certain] = self._upper[certain] = traced.first[certain]
        varies = (entries[0] >= 0) & (sources.family != FIXED)
        self._cells, self._clumped = (np.flatnonzero(varies & (sources.clumped == c)) for c in (False, True))
        self._entry, self._coin = entries[0, self._cells], 1.0 * (sources.family[self._cells] == BERNOULLI)
        self._arguments, self._family = entries[:, self._clumped], sources.family[self._clumped]

    def at(self, table: np.ndarray) -> RootWeights | None:
        """`None` if a count that was certain no longer is, which changes who can start or arrive."""
        if not ((self._lower <= table) & (table <= self._upper)).all():
            return None
        odds, clumps = self._first.odds.copy(), self._first.clumps
        odds[self._cells] = plain_odds(table[self._entry], self._coin)
        if len(self._clumped):
            clumps = clumps.copy()
            odds[self._clumped], clumps[:, self._clumped] = root_weights(
                self._family, *table[self._arguments]
            )
        return RootWeights(odds, clumps)
