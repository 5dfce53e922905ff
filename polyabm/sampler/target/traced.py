"""How a model depends on its parameters, where tracing can prove it.

The start, the arrivals and the arguments of the noise become formulas, as the rule and the sensors' weights
do. Kernels can then change a parameter without calling the model.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from abm_models import Model
from abm_models.language.compiled.formulas import Formulas, formulas_of
from abm_models.language.compiled.programs import Program
from abm_models.language.starts import BERNOULLI, POISSON, Bernoulli, Distribution, OneOf, Poisson, Source
from abm_models.language.states import StateSpace, flat_states
from abm_models.language.structure import Structure, declared_sensors, sensor_entries
from abm_models.language.symbols import Symbol, Untraceable, with_symbols
from abm_models.observations.arguments import Arguments
from abm_models.support.parameters import split_name
from polyabm.sampler.target.problem import Setting
from polyabm.sampler.target.sources import Sources, sources_by_time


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


def _symbolic_parts(declared: Any) -> Iterator[Any]:
    """The distributions within a start that depend on parameters."""
    for part in vars(declared).values():
        if isinstance(part, Distribution):
            yield from _symbolic_parts(part)
        elif isinstance(part, Symbol):
            if type(declared) not in (Bernoulli, Poisson, OneOf):
                raise Untraceable(f"{type(declared).__name__} has no compiled form")
            yield declared
        elif isinstance(part, list | tuple) and any(isinstance(each, Symbol) for each in part):
            raise Untraceable("a list of symbols")


def _source_values(declared: Any, space: StateSpace, resolved: np.ndarray) -> Any:
    """A symbol for each state's probability or mean, or `None` if the parameters play no part."""
    if not (parts := list(_symbolic_parts(declared))):
        return None
    total: Any = np.zeros(space.size)
    for part in parts:
        value = part.mean if isinstance(part, Poisson) else part.probability
        total = total + (value if value.ndim < 2 else (value + np.zeros(space.shape)).ravel())
    return np.where(total.support(), total, resolved)


@dataclass(frozen=True, eq=False)
class Traced:
    """Formulas for the sources at those times at which they vary, and for some names that the noise uses."""

    formulas: Formulas
    of_sources: dict[int, np.ndarray]  # for each such time, each state's entry among the formulas
    of_names: dict[str, int]
    first: np.ndarray  # the formulas at the first parameters
    whole: bool  # whether the model was traced; if not, this has only the observations' own parameters

    @cached_property
    def named_entries(self) -> np.ndarray:
        """The values of `of_names`."""
        return np.array(list(self.of_names.values()), dtype=int)


def _own_symbols(model: Model, arguments: Arguments, names: Sequence[str]) -> dict[str, Symbol]:
    """A symbol for each sampled parameter that only the observations have."""
    own = [name for name in arguments.plain if name in names and not hasattr(model, split_name(name)[0])]
    return {name: Symbol("value", (), (), float, np.array(names.index(name))) for name in own}


def _table(formulas: Formulas, values: np.ndarray) -> np.ndarray:
    if (table := formulas.table(values)) is None:
        raise Untraceable("a formula is invalid")
    return table


def _trace_model(
    model: Model, arguments: Arguments, first: np.ndarray, space: StateSpace, names: Sequence[str], steps: int
) -> Traced:
    twin, arrays = with_symbols(model, names), {}
    for time, source in sources_by_time(model, space, steps).items():
        declared = twin.arrivals(space.agents(), time) if time else twin.start(space.agents())
        if (values := _source_values(declared, space, source.value)) is not None:
            arrays[time] = values
    if type(model).arrivals is not Model.arrivals:  # this raises if a parameter decides whether any arrive
        for time in range(1, steps + 1):
            twin.arrivals(space.agents(), time)
    blocks = arguments.blocks(twin, _own_symbols(model, arguments, names))
    sizes = [space.size] * len(arrays) + [len(positions) for positions, _ in blocks]
    formulas, which = formulas_of([*arrays.values(), *(values for _, values in blocks)], sizes)
    of_names = {
        arguments.names[position]: entry
        for (positions, _), entries in zip(blocks, which[len(arrays) :], strict=True)
        for position, entry in zip(positions.tolist(), entries.tolist(), strict=True)
    }
    return Traced(formulas, dict(zip(arrays, which, strict=False)), of_names, _table(formulas, first), True)


def _agrees(traced: Traced, setting: Setting, values: np.ndarray, space: StateSpace, steps: int) -> bool:
    table = _table(traced.formulas, values)
    sources = sources_by_time(setting[0], space, steps) if traced.of_sources else {}
    pairs: list[tuple[Any, Any]] = [
        (table[which], sources[time].value) for time, which in traced.of_sources.items()
    ]
    pairs.append((table[traced.named_entries], [setting[1][name] for name in traced.of_names]))
    return all(np.allclose(found, expected, rtol=2e-8, atol=0) for found, expected in pairs)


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
    own = _own_symbols(settings[0][0], arguments, names)
    formulas, which = formulas_of(list(own.values()), [1] * len(own))
    of_names = {name: int(entry[0]) for name, entry in zip(own, which, strict=True)}
    return Traced(formulas, {}, of_names, _table(formulas, probes[0]), False)


class Odds:
    """The sources' odds from a table of the formulas."""

    def __init__(self, traced: Traced, by_time: dict[int, Source], sources: Sources) -> None:
        n_states, self._first = len(by_time[0].value), sources.odds
        entry, coin = np.full(len(sources.cells), -1), np.zeros(len(sources.cells))
        upper = np.full(len(traced.first), np.nan)
        for time, which in traced.of_sources.items():
            cells = sources.cells // n_states == time
            states, family = sources.cells[cells] % n_states, by_time[time].family
            entry[cells], coin[cells] = which[states], family[states] == BERNOULLI
            np.fmin.at(upper, which, np.where(family == POISSON, np.inf, 1))
        inside, unused = (traced.first > 0) & (traced.first < upper), np.isnan(upper)
        self._lower = np.select([unused, inside], [-np.inf, 0], np.nextafter(traced.first, -np.inf))
        self._upper = np.select([unused, inside], [np.inf, upper], np.nextafter(traced.first, np.inf))
        self._cells = np.flatnonzero(np.append(inside, False)[entry])
        self._entry, self._coin = entry[self._cells], coin[self._cells]

    def at(self, table: np.ndarray) -> np.ndarray | None:
        """`None` if a probability has reached or left 0 or 1, which changes who can start or arrive."""
        if not ((self._lower < table) & (table < self._upper)).all():
            return None
        odds, values = self._first.copy(), table[self._entry]
        odds[self._cells] = values / (1 - self._coin * values)
        return odds
