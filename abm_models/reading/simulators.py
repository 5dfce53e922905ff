"""Tables for simulators: data about their named series, and the tables that their runs give."""

import os
from collections.abc import Iterable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from abm_models.language.series import SERIES, NamedSeries, counted_as
from abm_models.language.simulator import Simulator, has_log_density
from abm_models.observations.observations import Observation, Observations
from abm_models.reading.cells import Cell, Numbers, is_missing
from abm_models.reading.numeric import read_series
from abm_models.reading.observations import read_observations
from abm_models.reading.table import read_table
from abm_models.reading.text import fold
from abm_models.support.errors import InputError, ModelError, suggest

_CLOCKS = ("time", "step", "[step]", "tick", "ticks")  # what programs call their column of times
_OF_ANY_TABLE = {"columns", "start", "step", "day_first", "decimal", "encoding", "sheet"}


def takes_observations(model: Simulator, options: Iterable[str]) -> bool:
    """Whether its table is read as a model's is. If not, it is a row of numbers for its own log-density."""
    return not (has_log_density(model) and _OF_ANY_TABLE.issuperset(options))


def as_data(model: Simulator, data: Any) -> Any:
    """Whatever a user passed as a simulator's data: checked `Observations`, or what its log-density takes."""
    if isinstance(data, str | os.PathLike) or (isinstance(data, pd.DataFrame) and not has_log_density(model)):
        data = read_series(data) if has_log_density(model) else read_observations(data, counted_as(model))
    listed = isinstance(data, list | tuple) and data and all(isinstance(each, Observation) for each in data)
    return _counts_of(model, data) if listed or isinstance(data, Observations) else data


def _counts_of(model: Simulator, data: Iterable[Observation]) -> Observations:
    made_for = getattr(data, "model", None)
    ours = isinstance(made_for, NamedSeries) and made_for._owner is model
    observations = Observations.of(made_for if ours else counted_as(model), data)  # type: ignore[arg-type]
    names = observations.space.labels[SERIES].tolist()
    for index, item in enumerate(observations):
        if item.is_detector or item.actions:
            raise InputError(
                f"{observations.source(index)}: a simulator has no actions or detectors; give it a series "
                "that holds what is counted"
            )
        # Unlike kinds of agent, series seldom add up to anything.
        if len(names) > 1 and item.weights is None and item.coordinates.get(SERIES, "*") == "*":
            raise InputError(
                f"{observations.source(index)}: nothing says which series is counted; name the column after "
                f"it, such as {names[0]!r}, or 'series={names[0]}|{names[1]}' for a sum"
            )
    return observations


def _number(numbers: Numbers, cell: Cell) -> float:
    return np.nan if is_missing(cell) else numbers.real(cell)


def read_run(path: Any, names: Sequence[str]) -> dict[str, list[float]]:
    """The series and any times in the table that a program wrote. Lines above its heading are passed over."""
    table = read_table(path, [*names, *_CLOCKS])
    columns = {name: table.need(name) for name in names}
    if (clock := table.find(*_CLOCKS)) and clock not in columns.values():
        columns["time"] = clock
    rows, convert = range(len(table.row_numbers)), partial(_number, table.numbers)
    return {name: table.read(column, convert, rows) for name, column in columns.items()}


def _columns(table: Any, names: Sequence[str]) -> Mapping[Any, Any]:
    if isinstance(table, pd.Series):
        table = table.to_frame(names[0] if len(names) == 1 else table.name)
    if isinstance(table, pd.DataFrame):
        return {table.index.name: table.index, **dict(table.items())}
    if isinstance(table, Mapping):
        return table
    if isinstance(table, str | os.PathLike):
        return read_run(table, names)
    array = np.asarray(table, dtype=float)
    if array.shape[1:] != (len(names),) and (array.ndim != 1 or len(names) > 1):
        raise ValueError(f"its shape is {array.shape}")
    return dict(zip(names, array.reshape(len(array), -1).T, strict=True))


def run_as_array(table: Any, names: Sequence[str], steps: int) -> np.ndarray:
    """A run's table as (time, name), up to `steps`. With no column of times, they run from 0."""
    try:
        columns = _columns(table, names)
        if absent := [name for name in names if name not in columns]:
            hint = suggest(absent[0], filter(None, columns))
            raise ModelError(f"the run's table has no column {absent[0]!r}; {hint}")
        values = np.column_stack([np.asarray(columns[name], dtype=float) for name in names])
        clocks = {fold(key): key for key in columns if isinstance(key, str) and key not in names}
        clock = next((clocks[key] for key in map(fold, _CLOCKS) if key in clocks), None)
        times = np.arange(len(values)) if clock is None else np.asarray(columns[clock], dtype=float)
        if values.shape != (len(times), len(names)):
            raise ValueError("its columns differ in shape")
    except InputError:
        raise
    except (TypeError, ValueError) as error:
        raise ModelError(
            f"a run must give a table of numbers, with a row for each time and the columns "
            f"{', '.join(names)}, not {table!r:.60} ({error})"
        ) from None
    if not ((times >= 0) & (times % 1 == 0)).all() or len(np.unique(times)) < len(times):
        raise ModelError(
            f"the run's column {clock!r} must hold different whole numbers, 0 or more: the steps"
        )
    result = np.full((steps + 1, len(names)), np.nan)
    result[times[times <= steps].astype(int)] = values[times <= steps]
    return result
