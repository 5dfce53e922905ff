"""Checks of what users hand to a fit: points, log-likelihoods, weights, names and null values."""

from collections.abc import Mapping, Sequence
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from metamodel.errors import FitError, finite_array, real_array


def read_points(points: Any, names: Sequence[str] | None) -> tuple[np.ndarray, tuple[str, ...]]:
    """The (M, d) points and their names, which default to a DataFrame's columns."""
    array = real_array("points", points)
    array = array[:, None] if array.ndim == 1 else array
    if array.ndim != 2 or array.shape[1] == 0:
        raise FitError(f"points must have shape (points, parameters), not {array.shape}")
    _require(np.isfinite(array).all(axis=1), "points must be finite", "remove them")
    if names is None and isinstance(points, pd.DataFrame):
        names = list(points.columns)
    if names is None:
        names = [f"theta{index + 1}" for index in range(array.shape[1])]
    labels = (names,) if isinstance(names, str) else tuple(map(str, names))
    if len(labels) != array.shape[1] or len(set(labels)) != len(labels):
        raise FitError(f"there must be {array.shape[1]} different names, one for each column, not {labels}")
    return array, labels


def read_table(log_likelihoods: Any, n_points: int) -> np.ndarray:
    """The (M, n) log-likelihoods. Totals alone make one column."""
    table = real_array("log_likelihoods", log_likelihoods)
    table = table[:, None] if table.ndim == 1 else table
    if table.ndim != 2 or len(table) != n_points or table.shape[1] == 0:
        raise FitError(
            f"log_likelihoods must have one row for each of the {n_points} points and one column for each "
            f"observation, but its shape is {table.shape}"
        )
    if not np.isfinite(table).all():
        _require((table < np.inf).all(axis=1), "log-likelihoods cannot be NaN or +inf", "mend the simulator")
        _require(
            np.isfinite(table).all(axis=1),
            "log-likelihoods cannot be minus infinity",
            "use more particles or a narrower design, since leaving such points out biases the fit",
        )
    return table


def read_weights(weights: Any, n_points: int) -> np.ndarray:
    """The (M,) precisions."""
    if weights is None:
        return np.ones(n_points)
    array = finite_array("weights", weights, (n_points,))
    _require(array > 0, "weights must be positive", "remove those points")
    return array


def _require(sound: Any, rule: str, remedy: str) -> None:
    rows = np.flatnonzero(~sound)
    if len(rows):
        listed = ", ".join(map(str, rows[:5])) + (", ..." if len(rows) > 5 else "")
        raise FitError(f"{rule}, but {len(rows)} of {len(sound)} rows fail ({listed}, from 0); {remedy}")


def index_of(parameter: str | int | None, names: Sequence[str]) -> int:
    """The column of a parameter given by name or position. With one parameter it need not be given."""
    if parameter is None and len(names) == 1:
        return 0
    if isinstance(parameter, str) and parameter in names:
        return names.index(parameter)
    if isinstance(parameter, Integral) and 0 <= int(parameter) < len(names):
        return int(parameter)
    problem = "say which parameter" if parameter is None else f"there is no parameter {parameter!r}"
    raise FitError(f"{problem}: choose from {', '.join(map(repr, names))}")


def read_nulls(null: Any, names: Sequence[str]) -> tuple[list[int], np.ndarray, bool]:
    """The columns that a null fixes, its values with one row for each null, and whether there is just one."""
    if isinstance(null, Mapping | pd.DataFrame):
        fixed = [index_of(name, names) for name in null]
        if not fixed or len(set(fixed)) < len(fixed):
            raise FitError("a null must name at least one parameter, and each only once")
        columns = [real_array("null", null[name]) for name in null]
        if len({column.shape for column in columns} - {()}) > 1:
            raise FitError("the values in a null must be numbers, or arrays of one length")
        values = np.stack(np.broadcast_arrays(*columns), axis=-1)
    else:
        fixed, values = list(range(len(names))), np.atleast_1d(real_array("null", null))
        if len(names) == 1 and values.ndim == 1 and len(values) > 1:
            values = values[:, None]
    if values.ndim > 2 or values.shape[-1] != len(fixed) or not np.isfinite(values).all():
        raise FitError(
            f"a null must be {len(fixed)} finite number(s), rows of them, or a dict from names to values"
        )
    return fixed, np.atleast_2d(values), values.ndim == 1
