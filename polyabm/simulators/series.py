"""A simulator's hidden series in a posterior, and how whole runs stand in for draws of them."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr
from scipy.spatial import KDTree

from abm_models.language.series import SERIES
from metamodel.inference.regression import Ridge
from pf.filters.particles import arrays_of
from polyabm.results import AgentDraws, Posterior

MARK = "hidden_series"  # the attribute of a posterior whose populations are a simulator's series
_NODE = "simulator_state"
_DIRECTIONS = 3  # in which a run must be like what is wanted of it


def as_agents(series: Mapping[str, np.ndarray], last_time: int) -> AgentDraws | None:
    """From each series' (chain, draw, time) draws. They take the place of a model's populations."""
    if not series:
        return None
    values = np.stack(list(series.values()), axis=-1)
    if (values % 1 == 0).all() and np.abs(values).max() < 2**53:
        values = values.astype(np.int64)
    moments = values.mean(axis=(0, 1)), values.std(axis=(0, 1))
    first = last_time + 1 - values.shape[2]
    return AgentDraws({SERIES: list(series)}, SERIES, values[:, :, -1], values, *moments, first_time=first)


def with_states(posterior: Posterior, states: Any) -> Posterior:
    """Add the (chain, draw, ...) arrays of the last state, if a file can hold them, for exact forecasts."""
    arrays = [] if states is None else arrays_of(states)
    if arrays and all(array.dtype.kind in "biuf" and array.size for array in arrays):
        variables = {}
        for index, array in enumerate(arrays):
            dims = "chain", "draw", *(f"part{index}_dim_{axis}" for axis in range(array.ndim - 2))
            stored = array.astype(np.int8) if array.dtype == bool else array
            variables[f"part{index}"] = dims, stored, {"numbers": array.dtype.name}
        posterior.data[_NODE] = xr.DataTree(xr.Dataset(variables))
    return posterior


def saved_states(posterior: Posterior) -> list[np.ndarray]:
    """The arrays that `with_states` added, in order."""
    node = posterior.data[_NODE].data_vars if _NODE in posterior.data.children else {}
    parts = (node[f"part{index}"] for index in range(len(node)))
    return [part.to_numpy().astype(part.attrs["numbers"]) for part in parts]


def are_counts(series: np.ndarray) -> np.ndarray:
    """Which of the (row, time, name) series hold only whole numbers, 0 or more."""
    return ((series >= 0) & (series % 1 == 0)).all(axis=(0, 1))


def steadied(series: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """With the roots of the `counts`, and a row for each run."""
    return np.where(counts, np.sqrt(np.abs(series)), series).reshape(len(series), -1)


def conditioned(
    known: np.ndarray, series: np.ndarray, wanted: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """Approximate draws of the series, one for each row of values `wanted` for what is `known` of each run.

    Each is the linear prediction from those values, plus the residual of a run that is like it (Beaumont,
    Zhang and Balding 2002). That is exact in the limit if everything is normal and linear.
    """
    counts = are_counts(series)
    targets = steadied(series, counts)
    ridge = Ridge.of(known, targets)
    own, predicted, scale = ridge(known), ridge(wanted), targets.std(axis=0) + 1e-12
    directions = np.linalg.svd((own - ridge.means) / scale, full_matrices=False)[2][:_DIRECTIONS].T
    n_alike = min(max(len(known) // 4, 30), len(known), 200)
    alike = KDTree(own / scale @ directions).query(predicted / scale @ directions, range(1, n_alike + 1))[1]
    donors = alike[np.arange(len(wanted)), rng.integers(n_alike, size=len(wanted))]
    drawn = (predicted + (targets - ridge.held_out)[donors]).reshape(len(wanted), *series.shape[1:])
    drawn = np.where(counts, np.rint(np.maximum(drawn, 0) ** 2), drawn)
    return np.clip(drawn, series.min(axis=(0, 1)), series.max(axis=(0, 1)))
