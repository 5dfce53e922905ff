"""The arguments of the noise that are names, and their values at some parameters.

A `Noise` holds numbers and names, and whatever reads it is given the value of each name. So an argument that
differs between rows gets a name for each, which says what it is made from:

- `p(date=0.31)` is the result of the model's method `p` on a row of which it reads only the date;
- `rate × 2.5` is a rate times an effort, and `p over 2.5` is the chance 1 − (1 − p)^2.5.

A row therefore has the same name in any set of observations, and equal rows share one.
"""

import copy
import dataclasses
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from functools import cache, partial
from typing import Any

import numpy as np

from abm_models.language.model import Model
from abm_models.language.states import StateSpace
from abm_models.language.symbols import Symbol
from abm_models.observations.families import BY_CHANCE
from abm_models.observations.noise import NO_PARAMETERS, Limits, Noise
from abm_models.observations.observation import Observation
from abm_models.observations.rows import Reading, Rows, Table
from abm_models.support.errors import InputError, ModelError
from abm_models.support.parameters import get_value, has_value, held_value, split_name

Block = tuple[np.ndarray, Any]  # positions among the names, and an array or a symbol with their values
Argument = float | str


def with_effort(value: Any, effort: Any, chance: bool) -> Any:
    """A rate times an effort, or the chance of at least one success in so many tries."""
    if not chance:
        return value * effort
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where(effort > 0, -np.expm1(effort * np.log1p(-value)), 0.0)


def _per_row(method: str, model: Model, rows: Rows) -> Any:
    result = getattr(model, method)(rows)
    result = result if isinstance(result, Symbol) else np.asarray(result, dtype=float)
    if result.shape not in ((), (len(rows),)):
        raise ModelError(
            f"it must return one number for each row that it is given, not {result.shape} for {len(rows)}"
        )
    return result if result.shape else result + np.zeros(len(rows))


def _plain(model: Model, name: str, given: Mapping[str, Any]) -> Any:
    if name in given:
        return given[name]
    if not has_value(model, name):
        raise InputError(
            f"the observations name the parameter {name!r}, which {type(model).__name__} does not "
            "have; give a number in its place, or a prior for it"
        )
    value = held_value(model, name)
    return value if isinstance(value, Symbol) and not value.shape else get_value(model, name)


class Arguments:
    """The `names` that some observations' noise holds. The first are `plain`: fields, properties and others.

    It replaces each of the `items` that names a method or has an effort by a copy with its row's own names.
    """

    def __init__(
        self, model: Model, space: StateSpace, items: list[Observation], source: Callable[[int], str]
    ) -> None:
        self._uses: dict[tuple[str, str], int] = {}  # for a name and its kind of argument, the first row
        self._rows: dict[str, Rows] = {}
        self._of_method: dict[str, tuple[str, int]] = {}  # for a name, its method and its row
        self._scaled: dict[str, tuple[Argument, Argument, bool]] = {}
        self._bind(model, space, items, source)
        self._places = {index: source(index) for index in self._uses.values()}
        derived = [*self._of_method, *self._scaled]
        self.plain = sorted({name for name, _ in self._uses}.difference(derived))
        self.names = self.plain + derived
        self._position = {name: position for position, name in enumerate(self.names)}
        self._groups = self._group_scaled()
        self.limits = Limits([(self._position[name], kind) for name, kind in self._uses])
        if self._rows:
            self.values(model, dict.fromkeys(self.plain, np.nan))

    def _read_methods(
        self, model: Model, space: StateSpace, items: list[Observation], source: Callable[[int], str]
    ) -> dict[tuple[Any, int], str]:
        """The name of each method's result for each observation that has it."""
        users, found = defaultdict[str, list[int]](list), dict[tuple[Any, int], str]()
        is_method = cache(lambda name: callable(getattr(model, name, None)) and not hasattr(Model, name))
        for index, item in enumerate(items):
            for name in dict.fromkeys([*item.stated.parameter_names, item.effort]):
                if isinstance(name, str) and is_method(name):
                    users[name].append(index)
        for method, own in users.items():
            table = Table([items[index] for index in own], space, getattr(model, "_first_time", 0))
            reading = Reading(model, method, table, partial(_per_row, method), [source(i) for i in own])
            self._rows[method] = reading.rows
            self._of_method |= {name: (method, row) for row, name in enumerate(reading.names)}
            found |= {(method, i): reading.names[row] for i, row in zip(own, reading.which, strict=True)}
        return found

    def _bind(
        self, model: Model, space: StateSpace, items: list[Observation], source: Callable[[int], str]
    ) -> None:
        of_rows, seen = self._read_methods(model, space, items, source), set[Noise]()
        for index, item in enumerate(items):
            if item.effort != 1 or item.stated.parameter_names:
                own = self._own(item, of_rows, index)
                noise = getattr(item.noise, "original", item.noise)
                if any(getattr(noise, role) != value for role, value in own.items()):
                    items[index] = item = copy.copy(item)
                    item.noise = dataclasses.replace(item.noise, **own)
            if item.noise.parameter_names and item.noise not in seen:
                seen.add(noise := getattr(item.noise, "original", item.noise))
                for role in noise.roles:
                    self._use(getattr(noise, role), noise.kind(role), index)

    def _use(self, value: Argument, kind: str, index: int) -> None:
        if isinstance(value, str):
            self._uses.setdefault((value, kind), index)

    def _own(self, item: Observation, of_rows: Mapping[tuple[Any, int], str], index: int) -> dict[str, Any]:
        """One observation's arguments, with its row and its effort taken in."""
        stated, effort = item.stated, of_rows.get((item.effort, index), item.effort)
        given = {role: getattr(stated, role) for role in stated.roles}
        own: dict[str, Any] = {role: of_rows.get((value, index), value) for role, value in given.items()}
        self._use(effort, "effort", index)
        for role in ("detection", "background") if effort != 1 else ():
            value, chance = own[role], stated.family in BY_CHANCE
            self._use(value, stated.kind(role), index)
            if value == 0 or effort == 0:
                own[role] = 0.0
            elif isinstance(value, str) or isinstance(effort, str):
                own[role] = name = f"{value} {'over' if chance else '×'} {effort}"
                self._scaled[name] = value, effort, chance
            else:
                own[role] = float(with_effort(value, effort, chance))
        return own

    def _origin(self, value: Argument) -> tuple[str | None, float]:
        """The method or plain name that gives a value, and the row; or else `None` and the number."""
        return self._of_method.get(value, (value, 0)) if isinstance(value, str) else (None, value)

    def _group_scaled(self) -> dict[tuple[str | None, str | None, bool], np.ndarray]:
        """For values and efforts of the same origins: the positions, and where each comes from in those."""
        groups = defaultdict(list)
        for name, (value, effort, chance) in self._scaled.items():
            (first, at), (second, to) = self._origin(value), self._origin(effort)
            groups[first, second, chance].append((self._position[name], at, to))
        return {key: np.array(entries).T for key, entries in groups.items()}

    def own_symbols(self, model: Model, sampled: Sequence[str]) -> dict[str, Symbol]:
        """For `blocks`: a symbol for each of the sampled parameters that only the observations have."""
        own = [name for name in self.plain if name in sampled and not hasattr(model, split_name(name)[0])]
        return {name: Symbol("value", (), (), float, np.array(sampled.index(name))) for name in own}

    def blocks(self, model: Any, given: Mapping[str, Any] = NO_PARAMETERS) -> list[Block]:
        """The values of all the names, unchecked. The model may be a twin, and `given` may hold symbols."""
        found = {name: _plain(model, name, given) + np.zeros(1) for name in self.plain}
        found |= {method: _per_row(method, model, rows) for method, rows in self._rows.items()}
        ends = np.cumsum([len(values) for values in found.values()], dtype=int)
        blocks = [(np.arange(end - len(v), end), v) for end, v in zip(ends, found.values(), strict=True)]
        for (*origins, chance), (positions, *picks) in self._groups.items():
            value, effort = (
                pick if origin is None else found[origin][pick.astype(int)]
                for origin, pick in zip(origins, picks, strict=True)
            )
            blocks.append((positions.astype(int), with_effort(value, effort, chance)))
        return blocks

    def values(self, model: Model, given: Mapping[str, float] = NO_PARAMETERS) -> np.ndarray:
        """The same as one vector, checked. NaN in `given` stands for a value that is not known yet."""
        values = np.empty(len(self.names))
        with np.errstate(all="ignore"):
            for positions, block in self.blocks(model, given):
                values[positions] = block
        for position, kind in self.limits.broken(values):
            name, value = self.names[position], values[position]
            if value == value or not (name in given or name in self._scaled):
                shown = f"{self._of_method[name][0]}()" if name in self._of_method else name
                place = self._places[self._uses[name, kind]]
                raise InputError(f"{place}: {Limits.complaint(kind, value, shown)}")
        return values

    @property
    def columns_read(self) -> set[str]:
        """The columns of the rows that the model's methods read."""
        return {name for rows in self._rows.values() for name in rows}

    def check_prior(self, name: str, lower: float, upper: float) -> None:
        """Refuse a prior that reaches beyond what an argument of the noise can be."""
        for used, kind in self._uses if name in self.plain else ():
            if used == name and (lower < 0 or upper > Limits.top(kind)):
                top = Limits.top(kind)
                raise InputError(f"{name} is a {kind}, so its prior must lie between 0 and {top:g}")
