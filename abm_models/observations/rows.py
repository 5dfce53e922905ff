"""The rows of a table of observations, as a method of the model is given them."""

import copy
import dataclasses
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from numbers import Real
from typing import Any

import numpy as np

from abm_models.language.model import Model
from abm_models.language.states import StateSpace
from abm_models.observations.observation import Observation
from abm_models.support.errors import ChangesShape, InputError, LimitError, ModelError, suggest
from abm_models.support.vectors import labels_of, numbers_of, shaped_like

Call = Callable[[Model, "Rows"], np.ndarray]  # its result has a first axis for the rows
_TRIED = 4  # values in place of a missing one


class Rows:
    """Columns by name, as `rows.wind` or `rows["wind"]`. Each is a NumPy array with one entry for each row.

    They are `time`, `action`, `effort`, the model's coordinates, and the observations' covariates.
    """

    def __init__(self, length: int, columns: Mapping[str, np.ndarray]) -> None:
        self._length, self._columns = length, columns

    def __len__(self) -> int:
        return self._length

    def __contains__(self, name: str) -> bool:
        return name in self._columns

    def __iter__(self) -> Iterator[str]:
        return iter(self._columns)

    def __getitem__(self, name: str) -> np.ndarray:
        if name not in self._columns:
            raise ChangesShape(
                f"a method reads the column {name!r} at some values of the parameters only; read it always"
            )
        return self._columns[name].copy()

    def __getattr__(self, name: str) -> np.ndarray:
        if name.startswith("_"):
            raise AttributeError(name)
        return self[name]

    def __repr__(self) -> str:
        return f"<{len(self)} rows with {', '.join(self._columns)}>"


def _array(cells: Sequence[Any]) -> np.ndarray:
    """A missing number is NaN, a missing date NaT, and missing text is empty."""
    if any(isinstance(cell, str) for cell in cells):
        return np.array(["" if cell is None else str(cell) for cell in cells])
    if any(isinstance(cell, np.datetime64) for cell in cells):
        return np.array(cells, dtype="datetime64[s]")
    return np.array([np.nan if cell is None else cell for cell in cells])


def _text(column: str, cell: Any) -> str:
    return f"{column}={cell!r}" if isinstance(cell, str) else f"{column}={cell}"


def _label(selection: Any) -> Any:
    """The one label that a selection holds, if it does."""
    if isinstance(selection, str):
        return None if selection == "*" else str(selection)
    labels = np.unique(list(selection)) if np.iterable(selection) else np.array([selection])
    return labels[0].item() if len(labels) == 1 else None


class Table(Mapping[str, np.ndarray]):
    """The columns of some observations. Each is made when it is first read, and is then among the `cells`."""

    def __init__(self, items: Sequence[Observation], space: StateSpace, first_time: int) -> None:
        self._items, self.space, self._first_time = items, space, first_time
        self._covariates = dict.fromkeys(name for item in items for name in item.covariates)
        self._own = ("time", "action", "effort", *space.names)
        self.cells: dict[str, list[Any]] = {}

    def __iter__(self) -> Iterator[str]:
        return iter(dict.fromkeys([*self._own, *self._covariates]))

    def __len__(self) -> int:
        return len(list(iter(self)))

    def __contains__(self, name: object) -> bool:
        return name in self._own or name in self._covariates

    def _cell(self, item: Observation, name: str) -> Any:
        if name in self.space.names:
            labels = self.space.labels[name]
            label = labels[0].item() if len(labels) == 1 else _label(item.coordinates.get(name, "*"))
            return int(label) if isinstance(label, float) else label
        if name == "time":
            return item.time + self._first_time
        if name == "action":
            return "|".join(item.actions)
        return item.effort if name == "effort" else item.covariates.get(name)

    def __getitem__(self, name: str) -> np.ndarray:
        if name not in self:
            raise InputError(f"the rows have no column {name!r}; {suggest(str(name), list(self))}")
        if name in self._own and name in self._covariates:
            raise InputError(f"{name!r} has another use and cannot name a covariate; rename it")
        if name not in self.cells:
            self.cells[name] = [self._cell(item, name) for item in self._items]
        return _array(self.cells[name])


class _Watched(Rows):
    """Some rows of a `Table`, which notes the columns that are read."""

    def __init__(self, table: Table, chosen: np.ndarray) -> None:
        super().__init__(len(chosen), table)
        self._chosen = chosen

    def __getitem__(self, name: str) -> np.ndarray:
        return np.asarray(self._columns[name][self._chosen])


def _without_zeros(model: Model) -> Model:
    """A copy whose real fields have no zeros, since a coefficient of 0 hides what a method depends on."""
    twin = copy.copy(model)
    fields: Any = dataclasses.fields(model) if dataclasses.is_dataclass(model) else ()
    for field in fields:
        value = getattr(model, field.name, None)
        if isinstance(value, Real | tuple | list | np.ndarray) or labels_of(value) is not None:
            with suppress(TypeError, ValueError):
                whole = isinstance(value, Real | np.ndarray) and np.asarray(value).dtype.kind != "f"
                array = numbers_of(value)
                if ("float" in str(field.type) or not whole) and not array.all():
                    filled = np.where(
                        array == 0, np.linspace(0.1, 0.3, array.size).reshape(array.shape), array
                    )
                    object.__setattr__(
                        twin, field.name, shaped_like(value, filled) if array.ndim else filled[()]
                    )
    return twin


def _differs(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    same = np.isclose(first, second, rtol=1e-9, atol=1e-300, equal_nan=True)
    return np.asarray(~same.reshape(len(same), -1).all(axis=1))


class Reading:
    """What one method reads of some observations: their distinct `rows`, and `which` each observation has.

    Observations that agree in the columns that it reads share a row, and so one of the `names`.
    `sources` are the observations' places, for messages.
    """

    def __init__(self, model: Model, method: str, table: Table, call: Call, sources: Sequence[str]) -> None:
        self._method, self._table, self._call, self._sources = method, table, call, sources
        self._who = f"{type(model).__name__}.{method}()"
        columns: list[str] | None = None
        with np.errstate(all="ignore"):
            while columns != sorted(table.cells):  # more distinct rows may make it read more columns
                columns = sorted(table.cells)
                keys = list(zip(*(table.cells[name] for name in columns), strict=True))
                numbers: dict[tuple[Any, ...], int] = {}
                self.which = np.array(
                    [numbers.setdefault(k, len(numbers)) for k in keys or [()] * len(sources)]
                )
                self.first = np.unique(self.which, return_index=True)[1]
                results = self._first_results(model, columns)
            self.names = [f"{method}({', '.join(map(_text, columns or [], key))})" for key in numbers]
            self._columns = {name: table[name][self.first] for name in columns or []}
            self.rows = Rows(len(self.first), self._columns)
            for each, result in results:
                self._check_missing(each, result)
                self._check_independent(each, result)

    def _first_results(self, model: Model, columns: list[str]) -> list[tuple[Model, np.ndarray]]:
        rows = _Watched(self._table, self.first)
        try:
            results = [(model, self._call(model, rows))]
        except LimitError:
            raise
        except Exception as error:
            if columns != sorted(self._table.cells):
                return []
            if not isinstance(error, InputError):
                for name, cells in self._table.cells.items():
                    if None in cells:
                        raise self._missing(name, cells.index(None)) from error
            kind = InputError if type(error) is InputError else ModelError
            raise kind(f"{self._sources[0]}: {self._who} failed on the rows: {error}") from error
        with suppress(Exception):  # the model's code may raise anything at values that it never agreed to
            results.append((other := _without_zeros(model), self._call(other, rows)))
        return results

    def _missing(self, name: str, index: int) -> InputError:
        if name in self._table.space.names:
            problem, remedy = f"this row has no single {name}", "give it one, or another detection"
        else:
            problem, remedy = f"{name} is missing", "fill it in, or leave out the count"
        return InputError(f"{self._sources[index]}: {problem}, but {self._who} needs it; {remedy}")

    def _check_missing(self, model: Model, result: np.ndarray) -> None:
        """Refuse a missing cell if another value in its place changes the row's result."""
        for name, column in self._columns.items():
            missing = np.array([self._table.cells[name][index] is None for index in self.first])
            if not missing.any():
                continue
            known = np.unique(column[~missing])
            spread = known[np.linspace(0, len(known) - 1, min(len(known), _TRIED)).astype(int)]
            needed = missing & np.isnan(result).reshape(len(result), -1).any(axis=1)
            others = [other for other in self._columns if other != name and None in self._table.cells[other]]
            for other in others:  # then NaN may be another column's doing
                needed &= np.array([self._table.cells[other][index] is not None for index in self.first])
            labels = self._table.space.labels.get(name, [0, 1, -1e3, 1e3] * (column.dtype.kind == "f"))
            for value in [*spread, *labels[:_TRIED]]:
                with suppress(Exception):
                    filled = self._columns | {name: np.where(missing, value, column)}
                    needed |= missing & _differs(self._call(model, Rows(len(column), filled)), result)
            if needed.any():
                raise self._missing(name, self.first[np.argmax(needed)])

    def _check_independent(self, model: Model, result: np.ndarray) -> None:
        """Rows are merged, split into windows and held back, which must not change their values."""
        n = len(self.first)
        for some in (np.arange(n)[::-1], np.array([0]), np.array([n - 1, n - 1])):
            rows = Rows(len(some), {name: column[some] for name, column in self._columns.items()})
            with suppress(Exception):
                if not _differs(self._call(model, rows), result[some]).any():
                    continue
            raise ModelError(
                f"{self._who} gives a row another value when the rows around it change; compute each value "
                "from its own row alone, and centre or scale a covariate in the table or by fixed numbers"
            )
