"""A simulator's data, by time."""

import warnings
from collections.abc import Mapping
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from abm_models.support.errors import InputError

_CLOCKS = ("time", "times", "t", "step", "date", "dates", "datetime", "timestamp", "day", "week", "year")


def is_gap(observation: Any) -> bool:
    if isinstance(observation, Mapping):
        return all(map(is_gap, observation.values()))
    if isinstance(observation, list | tuple):
        return bool(observation) and all(map(is_gap, observation))
    missing = np.asarray(pd.isna(observation))
    return observation is np.ma.masked or bool(missing.size and missing.all())


def _means_time(name: Any) -> bool:
    return str(name).strip().lower() == "time"


def _is_dated(values: Any) -> bool:
    kinds = ("date", "datetime", "datetime64", "period", "timedelta", "timedelta64")
    return pd.api.types.infer_dtype(values) in kinds


def _rises_evenly(numbers: Any) -> bool:
    rises = np.diff(np.asarray(numbers, dtype=float))
    return bool((rises > 0).all() and np.allclose(rises, rises[:1], rtol=1e-4, atol=0))


def _is_regular(clock: pd.Index) -> bool:
    """Whether times rise evenly, on the clock or by the calendar. Labels that are no times pass."""
    if isinstance(clock, pd.PeriodIndex | pd.TimedeltaIndex):
        return _rises_evenly(clock.astype("int64"))
    if pd.api.types.is_numeric_dtype(clock):
        return _rises_evenly(clock.to_numpy(float, na_value=np.nan))
    try:
        with warnings.catch_warnings(action="ignore"):
            dates = pd.DatetimeIndex(pd.to_datetime(clock))
    except (ValueError, TypeError):
        return True
    local = dates.tz_localize(None)
    scales = dates.astype("int64"), local.astype("int64"), 12 * local.year + local.month
    return any(map(_rises_evenly, scales))


def _warn_of_gaps(table: pd.DataFrame | pd.Series) -> None:
    """Rows are about to be taken as consecutive steps. Speak up if the table's own labels say otherwise."""
    index = table.index
    labels = [(name, index.get_level_values(level)) for level, name in enumerate(index.names)]
    labels += list(table.items()) if isinstance(table, pd.DataFrame) else []
    clocks = {
        f"its {name or 'index'} values": _is_regular(pd.Index(values))
        for name, values in labels
        if str(name).strip().lower() in _CLOCKS or _is_dated(values)
    }
    if not clocks and index.nlevels == 1:  # whole numbers that skip may mark rows that were dropped
        counted = pd.api.types.is_integer_dtype(index)
        clocks["its index values"] = bool((np.diff(index) == 1).all()) if counted else _is_regular(index)
    if clocks and not any(clocks.values()):
        warnings.warn(
            f"the rows of the data are taken as times 0, 1, 2 and so on, but {next(iter(clocks))} have gaps "
            "or are out of order. Give each row's step in a column or index called time (0, 1, 2 and so on "
            "if that is meant), or read dates with read_series(table, start=, step=)",
            stacklevel=2,
        )


def _rows_by_time(table: pd.DataFrame | pd.Series) -> dict[int, Any]:
    """A column or an index called time gives the times. Without one, the rows are the times from 0."""
    if isinstance(table, pd.DataFrame) and (named := list(filter(_means_time, table.columns))):
        table = table.set_index(named[0])
    rows = list(table) if isinstance(table, pd.Series) else [row for _, row in table.iterrows()]
    if not _means_time(table.index.name):
        _warn_of_gaps(table)
        return dict(enumerate(rows))
    dated = table.index.dtype.kind in "mM"  # these would turn into nanoseconds
    times = pd.to_numeric(table.index, errors="coerce")
    if dated or not (times.is_unique and (times >= 0).all() and (times % 1 == 0).all()):
        raise InputError("the time column must hold different whole numbers, 0 or more: the steps")
    return dict(zip(map(int, times), rows, strict=True))


def by_time(data: Any) -> dict[int, Any]:
    if isinstance(data, Mapping):
        if not all(isinstance(time, Integral) and int(time) >= 0 for time in data):
            raise InputError("the keys of data must be times: whole numbers, 0 or more")
        return {int(time): observation for time, observation in data.items()}
    if isinstance(data, pd.DataFrame | pd.Series):
        return _rows_by_time(data)
    if isinstance(data, bytes) or not np.iterable(data):
        raise InputError("a simulator's data must be a list or array with one entry for each time, from 0")
    if isinstance(data, np.ndarray) and data.ndim == 1 and (names := data.dtype.names):
        _warn_of_gaps(pd.DataFrame({name: data[name] for name in names if data[name].ndim == 1}))
    elif dims := getattr(data, "dims", None):  # an xarray
        labelled: Any = data
        _warn_of_gaps(pd.DataFrame(index=labelled.get_index(dims[0])))
    return dict(enumerate(data))
