"""What a posterior says of single agents: their statuses, and when they first enter each."""

import numpy as np
import pandas as pd
import xarray as xr

from abm_models.support.errors import InputError, suggest
from polyabm.results.reading import label

NEVER = "never"


def _dimensions(tree: xr.DataTree, purpose: str) -> tuple[list[str], str]:
    """The dimensions that name an individual, and that of its status."""
    if "individuals" not in tree.children:
        raise InputError(
            f"{purpose} needs agents that can be told apart, and this posterior records none; sample a model "
            "with a status, and a coordinate that no action changes and that has one agent for each label"
        )
    *names, status = map(str, tree["individuals"]["present"].dims)
    return names, status


def status_probabilities(tree: xr.DataTree) -> xr.DataArray:
    """(time, *individual, status)."""
    names, status = _dimensions(tree, "the probability of a status")
    mean = tree["occupancy"]["mean"]
    others = [dim for dim in mean.dims if dim not in ("time", *names, status)]
    return mean.sum(others, skipna=False).transpose("time", *names, status).rename("probability")


def has_entries(tree: xr.DataTree) -> bool:
    """Whether `entry_times` has an answer."""
    return "individuals" in tree.children and "first_entry" in tree["individuals"].data_vars


def statuses(tree: xr.DataTree) -> list:
    """The labels of the individuals' status."""
    return list(tree["individuals"][_dimensions(tree, "a status")[1]].to_numpy().tolist())


def entry_times(tree: xr.DataTree, status: object) -> pd.DataFrame:
    """A row for each individual that ever exists; a column for each time, and one for never."""
    names, dimension = _dimensions(tree, "a time of entry")
    if not has_entries(tree):
        raise InputError("times of entry need the whole past, so only `sample` and `fit` record them")
    node = tree["individuals"].dataset
    if status not in (known := statuses(tree)):
        raise InputError(f"there is no {label(node[dimension])} {status!r}; {suggest(status, known)}")
    first = node["first_entry"].isel({dimension: known.index(status)}).to_numpy()
    index = pd.MultiIndex.from_product(
        [node[n].to_numpy() for n in names], names=[label(node[n]) for n in names]
    )
    table = pd.DataFrame(
        first.reshape(len(first), -1).T,
        index if len(names) > 1 else index.get_level_values(0),
        pd.Index(node["time"].to_numpy().tolist(), dtype=object, name="time"),
    )
    table[NEVER] = np.maximum(1 - table.sum(axis=1), 0).round(12)
    return table[node["present"].to_numpy().any(axis=-1).ravel()]
