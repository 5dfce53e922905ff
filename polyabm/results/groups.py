"""ArviZ's groups that are about the observations: what was seen, its log-likelihood, and its replicates."""

import numpy as np
import pandas as pd
import xarray as xr

from polyabm.results.naming import SAMPLE, Namer, label_array, text
from polyabm.results.record import Pointwise, Record

REPORT = "count"  # the variable of each group, by which ArviZ pairs them
_TIES, _NUDGE = 5, 1e-10
_MEANINGS = {
    "component": "the exact log-likelihood of each independent component, with its trajectory summed out",
    "observation": "the log-likelihood of each observation given the draw's trajectory",
}


def _observed(table: pd.DataFrame) -> xr.Dataset:
    namer, variables = Namer(["observation"]), {}
    for label, column in table.infer_objects().items():
        if pd.api.types.is_numeric_dtype(column):
            values = (
                column.to_numpy(float, na_value=np.nan) if column.hasnans else label_array(column.tolist())
            )
        else:
            values = np.array([text(value) for value in column.astype(object).where(column.notna(), "")], str)
        variables[namer(label)] = ("observation", values, {"label": text(label)})
    return xr.Dataset(variables, {"observation": np.arange(len(table))})


def _draws(values: np.ndarray, dim: str, labels: np.ndarray, attrs: dict[str, str]) -> xr.Dataset:
    coords = dict(zip((*SAMPLE, dim), (*map(np.arange, values.shape[:2]), labels), strict=True))
    return xr.Dataset({REPORT: ((*SAMPLE, dim), values)}, coords, attrs)


def _untied(values: np.ndarray) -> np.ndarray:
    """ArviZ 1 refuses a part whose lowest values are all equal, as those of a count of few agents are."""
    tied = (values == values.min(axis=(0, 1))).sum(axis=(0, 1)) >= _TIES
    nudges = np.random.default_rng(0).random((*values.shape[:2], 1))
    return values - _NUDGE * nudges * tied if tied.any() else values


def _log_likelihood(found: Pointwise) -> xr.Dataset:
    attrs = {"by": found.by, "meaning": _MEANINGS[found.by]}
    return _draws(_untied(found.values), found.by, label_array(found.labels), attrs)


def observation_nodes(record: Record) -> dict[str, xr.Dataset]:
    """Those of the groups that the record has."""
    if record.observations is None:
        return {}
    nodes, table, pointwise = {}, record.observations, record.log_likelihood
    if pointwise is not None:
        nodes["log_likelihood"] = _log_likelihood(pointwise)
        if pointwise.component_of is not None:
            labels = np.append(label_array(pointwise.labels).astype(str), "")
            table = table.assign(**{Namer(table)("component"): labels[pointwise.component_of]})
    observed = _observed(table)
    if record.replicates is not None:
        # ArviZ's plots pair every variable with its replicates, and cannot draw what is missing.
        rows, dim = np.flatnonzero(table[REPORT].notna()), "observation"
        reports = label_array(table[REPORT].iloc[rows].tolist())
        if len(rows) < len(table):
            dim = Namer(map(str, observed.variables))("counted")
        observed = observed.drop_vars(REPORT).set_coords([n for n in observed.data_vars if n != REPORT])
        observed[REPORT] = xr.DataArray(reports, {dim: rows}, dim, attrs={"label": REPORT})
        meaning = "new reports of the draw's own trajectory, through each observation's noise"
        nodes["posterior_predictive"] = _draws(record.replicates[..., rows], dim, rows, {"meaning": meaning})
    return nodes | {"observed_data": observed}
