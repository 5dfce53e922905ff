"""Where the agents are and how many: maps of cells, totals over regions, and the chance that none is left.

Presence and totals are not functions of each state's mean and sd, so they are read from draws: the final map,
the populations, whole trajectories if they were kept, and otherwise the history that the sampler thins.
"""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy import sparse

from abm_models.runtime.convergence import measure
from abm_models.support.errors import InputError, one_of
from polyabm.results.answers.regions import states_in
from polyabm.results.places import arrange, cells_of, landscape_of, place_coordinates, place_shape
from polyabm.results.reading import AgentView, central_interval

MEASURES = ("mean", "sd", "presence")


def positions(agents: AgentView, time: Any, what: str) -> np.ndarray:
    """Where a time, or several, lie among the posterior's. `None` stands for all."""
    times = agents.times.tolist()
    wanted = (
        times if time is None else list(time) if np.iterable(time) and not isinstance(time, str) else [time]
    )
    for each in wanted or [time]:
        if isinstance(each, bool) or not np.isscalar(each) or each not in times:
            raise InputError(f"there is no {what} at time {each!r}; choose from {times[0]} to {times[-1]}")
    return np.array(wanted, dtype=int) - times[0]


def _lacking(agents: AgentView, position: int, what: str) -> InputError:
    first = next(at for at in range(len(agents.times)) if has_draws(agents, at))
    known = f"{agents.times[first]}" + f" to {agents.times[-1]}" * (first < len(agents.times) - 1)
    return InputError(
        f"{what} at time {agents.times[position]} needs draws of the map at that time. This posterior has "
        f"them only at time {known}, as one from fit or an earlier release does; choose such a time, or run "
        "sample again"
    )


def has_draws(agents: AgentView, position: int) -> bool:
    """Whether any draws of the map were kept at one of the times."""
    draws = agents.draws
    if position == len(agents.times) - 1 or (draws.trajectories and draws.trajectories.kept):
        return True
    return agents.space.size == len(agents.kinds) or bool(draws.history and position >= draws.history.first)


def _totals_at(agents: AgentView, forms: sparse.csr_array, position: int) -> np.ndarray:
    """(chain, draw, form): the totals at one time, in as many draws as were kept."""
    draws, n_chains = agents.draws, len(agents.population)
    maps: Any
    if position == len(agents.times) - 1:
        maps = draws.final_occupancy
    elif agents.space.size == len(agents.kinds):
        maps = agents.population[:, :, position]
    elif (whole := draws.trajectories) and whole.kept:
        now = whole.time == position
        rows = whole.chain[now] * len(whole.kept) + np.searchsorted(whole.kept, whole.draw[now])
        shape = n_chains * len(whole.kept), agents.space.size
        maps = sparse.csr_array((whole.count[now], (rows, whole.state[now])), shape)
        return (maps @ forms.T).toarray().reshape(n_chains, len(whole.kept), -1)
    else:
        assert draws.history is not None
        maps = draws.history.counts[:, :, position - draws.history.first]
    return np.stack([(forms @ chain.T).T for chain in maps])


def _forms(groups: np.ndarray, n_groups: int, mask: Any = True) -> sparse.csr_array:
    weights = np.broadcast_to(mask, len(groups)).astype(np.int64)
    return sparse.csr_array((weights, (groups, np.arange(len(groups)))), (n_groups, len(groups)))


def final_cells(agents: AgentView, mask: np.ndarray) -> np.ndarray:
    """(chain, draw, place): the agents in some states at the last time."""
    forms = _forms(*agents.space.groups(place_coordinates(agents.space)), mask)
    return _totals_at(agents, forms, len(agents.times) - 1)


def counts_in(agents: AgentView, mask: np.ndarray, position: int) -> np.ndarray:
    """(chain, draw): the agents in some states at one time."""
    kind_of = agents.space.groups([agents.space.kind] if agents.space.kind else [])[0]
    whole = np.bincount(kind_of[mask], minlength=len(agents.kinds)) > 0
    if np.array_equal(whole[kind_of], mask):
        return np.asarray(agents.population[:, :, position] @ whole.astype(np.int64))
    if not has_draws(agents, position):
        raise _lacking(agents, position, "a total over a region")
    return _totals_at(agents, _forms(0 * kind_of, 1, mask), position)[..., 0]


def cell_maps(agents: AgentView, name: str, at: np.ndarray | None = None) -> np.ndarray:
    """One of the `MEASURES` of each cell, as (time, kind, *places). It is NaN where the file cannot tell."""
    one_of("map of the", name, MEASURES)
    space, draws, (cell_of, n_cells) = agents.space, agents.draws, cells_of(agents.space)
    at = np.arange(len(agents.times)) if at is None else at
    stored = {"mean": draws.occupancy_mean, "sd": draws.occupancy_sd if n_cells == space.size else None}.get(
        name
    )
    maps = np.full((len(at), len(agents.kinds), *place_shape(space)), np.nan)
    if stored is not None:
        maps[:] = arrange(stored[at], space, place_coordinates(space))
    elif name == "presence" and draws.presence is not None:
        maps[:] = draws.presence[at].reshape(maps.shape)
    for row in np.flatnonzero(np.isnan(maps).reshape(len(at), -1).any(axis=1)):
        if has_draws(agents, at[row]):
            counts = _totals_at(agents, _forms(cell_of, n_cells), at[row]).reshape(-1, *maps.shape[1:])
            maps[row] = (
                counts.std(axis=0)
                if name == "sd"
                else (counts > 0 if name == "presence" else counts).mean(axis=0)
            )
    return maps


def known_maps(agents: AgentView, name: str, at: np.ndarray) -> np.ndarray:
    """As `cell_maps`, but a time for which the file cannot tell is an error."""
    maps = cell_maps(agents, name, at)
    if len(unknown := np.flatnonzero(np.isnan(maps).reshape(len(at), -1).any(axis=1))):
        raise _lacking(agents, at[unknown[0]], f"the {name} in each cell")
    return maps


def presence(agents: AgentView, time: Any) -> xr.DataArray:
    """The probability that each cell holds an agent of each kind."""
    space, at = agents.space, positions(agents, time, "map")
    names, maps = [*filter(None, [space.kind]), *place_coordinates(space)], known_maps(agents, "presence", at)
    coords: dict[str, Any] = {"time": agents.times[at]} | {name: space.labels[name] for name in names}
    found = xr.DataArray(maps if space.kind else maps[:, 0], coords, list(coords), name="presence")
    if land := landscape_of(space):
        centres = {"easting": land.x, "northing": land.y}
        found = found.assign_coords({n: (land.coordinate, v) for n, v in centres.items() if n not in names})
    return found.isel(time=0) if np.isscalar(time) else found


def mean_and_error(draws: np.ndarray) -> tuple[Any, Any]:
    """The mean of (chain, draw, ...) draws, and its Monte Carlo error. That of a constant is NaN."""
    found = measure(draws)
    return draws.mean(axis=(0, 1)), found["mcse_mean"]


def _row(counts: np.ndarray, level: float) -> dict[str, Any]:
    lower, median, upper = central_interval(counts.ravel(), level)
    (mean, gone), (error, _) = mean_and_error(np.stack([counts, counts == 0], axis=-1))
    interval = {"lower": lower, "median": median, "upper": upper}
    return {"mean": mean, "error": error, **interval, "gone": gone, "draws": counts.size}


def totals(agents: AgentView, region: Any, kind: Any, time: Any, level: float) -> pd.DataFrame:
    """A row for each time, and for each kind in the region unless some are chosen, which are added up."""
    space, at, masks = agents.space, positions(agents, time, "total"), {}
    mask = states_in(space, region, kind)
    if kind is not None or space.kind is None:
        rows = [_row(counts_in(agents, mask, position), level) for position in at]
        return pd.DataFrame(rows, pd.Index(agents.times[at], name="time"))
    for code, label in enumerate(space.labels[space.kind].tolist()):
        if (own := mask & (space.agents().codes[space.kind] == code)).any():
            masks[label] = own
    rows = [_row(counts_in(agents, own, position), level) for position in at for own in masks.values()]
    return pd.DataFrame(
        rows, pd.MultiIndex.from_product([agents.times[at], masks], names=["time", space.kind])
    )
