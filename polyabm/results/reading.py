"""Reading a posterior's tree: its named quantities, its verdict, its agents and tables of them."""

import itertools
import json
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from abm_models.language.states import StateSpace
from abm_models.runtime.convergence.verdict import FinalMap, Quantities, Targets, Verdict, judge
from abm_models.support.errors import InputError, check_level, whole_number
from polyabm.results.places import saved_landscape, saved_sites
from polyabm.results.record import AgentDraws, History, SparseTrajectories
from polyabm.results.tree import AGENT_VARIABLES, ENTRY_COLUMNS, MOVE_COLUMNS, OWN_ATTRIBUTES, entries_of


def label(variable: xr.DataArray) -> str:
    """The name that the user gave a variable or coordinate."""
    return str(variable.attrs.get("label", variable.name))


def with_role(tree: xr.DataTree, role: str, node: str = "posterior") -> list[xr.DataArray]:
    """The variables whose role is "parameter", "derived" or "statistic"."""
    return [variable for variable in tree[node].data_vars.values() if variable.attrs.get("role") == role]


class Parameters(dict[str, np.ndarray]):
    """The draws of each real parameter. A labelled vector also answers to `beta[0]`, and whole to `beta`."""

    def __init__(self, variables: Iterable[xr.DataArray]) -> None:
        self._other_names: dict[str, np.ndarray] = {}
        for variable in variables:
            name, draws, entries = label(variable), variable.to_numpy(), entries_of(variable)
            (self._other_names if entries else self)[name] = draws
            for column, (entry, position) in enumerate(entries.items()):
                self[entry] = self._other_names[f"{name}[{position}]"] = draws[..., column]

    def __missing__(self, name: str) -> np.ndarray:
        return self._other_names[name]

    def __reduce__(self) -> Any:
        return Parameters, ((),), vars(self), None, iter(self.items())


def agent_variable(tree: xr.DataTree, name: str) -> xr.DataArray | None:
    """`final_occupancy` or `population`, unless the result has no agents."""
    variable = tree["posterior"].data_vars.get(name)
    return None if variable is None or "role" in variable.attrs else variable


def settings(tree: xr.DataTree) -> dict[str, Any]:
    """What the sampler recorded about its run."""
    return {str(key): value for key, value in tree.attrs.items() if key not in OWN_ATTRIBUTES}


def describe(tree: xr.DataTree) -> str:
    """The method and the size of the run, in a few words."""
    sizes, attributes = tree["posterior"].sizes, tree.attrs
    chains = f"{sizes['chain']:,} chain{'' if sizes['chain'] == 1 else 's'}"
    return f"{attributes['method']} ({attributes['exactness']}), {chains} of {sizes['draw']:,} draws"


def moves(tree: xr.DataTree) -> pd.DataFrame:
    """The table that `Record.moves` gave, or one with no rows."""
    if "moves" not in tree.children:
        return pd.DataFrame(columns=list(MOVE_COLUMNS)).astype(MOVE_COLUMNS).rename_axis("move")
    table = tree["moves"].to_dataset().to_dataframe()[list(MOVE_COLUMNS)]
    table.attrs["why"] = tree.attrs.get("why_moves", "")
    return table


def describe_moves(tree: xr.DataTree) -> str:
    """The moves that ran and their shares, in one line. It is empty if none are recorded."""
    parts = []
    for name, time, changes, _ in moves(tree).itertuples():
        shares = {"time": time, "changes": changes}
        known = [f"{share:.0%} of the {noun}" for noun, share in shares.items() if not np.isnan(share)]
        parts.append(f"{name} ({', '.join(known)})" if known else name)
    return f"Moves: {'; '.join(parts)}. {tree.attrs.get('why_moves', '')}".strip() if parts else ""


def _fixed(tree: xr.DataTree, variable: xr.DataArray) -> np.ndarray:
    if "fixed" in tree.children and variable.name in tree["fixed"].data_vars:
        return tree["fixed"].data_vars[variable.name].to_numpy().astype(bool).ravel()
    return np.zeros(variable.shape[2:], dtype=bool).ravel()


def _quantities(tree: xr.DataTree, variable: xr.DataArray, name: str) -> Quantities:
    entries = itertools.product(*(variable[dim].to_numpy().tolist() for dim in variable.dims[2:]))
    names = [f"{name}[{', '.join(map(str, entry))}]" if entry else name for entry in entries]
    names = list(entries_of(variable)) or names
    draws = variable.to_numpy().reshape(*variable.shape[:2], -1)
    return Quantities(names, draws, _fixed(tree, variable), variable.attrs.get("role") == "parameter")


def quantities(tree: xr.DataTree) -> dict[str, list[Quantities]]:
    """Every scalar quantity, by role or under "population". No two share a name."""
    population = agent_variable(tree, "population")
    groups = {
        "parameter": [
            _quantities(tree, variable, label(variable)) for variable in with_role(tree, "parameter")
        ],
        "derived": [],
        "statistic": [],
        "population": [] if population is None else [_quantities(tree, population, "population")],
    }
    taken = {name for found in groups.values() for group in found for name in group.names}
    for variable in with_role(tree, "derived") + with_role(tree, "statistic"):
        name, role = label(variable), variable.attrs["role"]
        while taken.intersection((group := _quantities(tree, variable, name)).names):
            name += f" ({role})"
        taken.update(group.names)
        groups[role].append(group)
    return groups


def final_map(tree: xr.DataTree) -> FinalMap | None:
    """The draws of the final occupancy, with states flattened."""
    variable = agent_variable(tree, "final_occupancy")
    if variable is None:
        return None
    axes = [(label(variable[dim]), variable[dim].to_numpy()) for dim in variable.dims[2:]]

    def name_of(state: int) -> str:
        places = np.unravel_index(state, variable.shape[2:])
        return ", ".join(
            f"{name}={labels[place]}" for (name, labels), place in zip(axes, places, strict=True)
        )

    return FinalMap(variable.to_numpy().reshape(*variable.shape[:2], -1), _fixed(tree, variable), name_of)


def targets(tree: xr.DataTree) -> Targets:
    """What the run was asked to reach."""
    return Targets(float(tree.attrs["target_r_hat"]), float(tree.attrs["target_ess"]))


def notes(tree: xr.DataTree) -> list[str]:
    """The sampler's remarks."""
    return list(json.loads(tree.attrs["notes"]))


def verdict(tree: xr.DataTree) -> Verdict:
    """Judge the draws in a tree."""
    remarks = notes(tree)
    if tree.attrs["exactness"] != "exact":
        remarks.insert(0, "The method is approximate: even converged draws differ from the exact posterior.")
    if tree.attrs["interrupted"]:
        remarks.insert(0, "The run was interrupted. These are the draws that it had made by then.")
    return judge(
        [group for groups in quantities(tree).values() for group in groups],
        final_map(tree),
        targets(tree),
        json.loads(tree.attrs["warnings"]),
        remarks,
    )


@dataclass(frozen=True)
class AgentView:
    """A posterior's agents as plain arrays again, with states flattened."""

    space: StateSpace
    times: np.ndarray
    draws: AgentDraws
    fixed_population: np.ndarray
    forecast_from: int | None

    @property
    def kinds(self) -> list[str]:
        """The name of each population."""
        return ["agents"] if self.draws.kind is None else list(map(str, self.space.labels[self.draws.kind]))

    @property
    def population(self) -> np.ndarray:
        """(chain, draw, time, kind), with one kind if the model has none."""
        return self.draws.population.reshape(*self.draws.population.shape[:3], -1)


def _sparse(tree: xr.DataTree, first_time: int) -> SparseTrajectories | None:
    if "trajectories" not in tree.children:
        return None
    node = tree["trajectories"].dataset
    columns = {name: node[f"entry_{name}"].to_numpy() for name in ENTRY_COLUMNS}
    columns["time"] = columns["time"] - first_time
    return SparseTrajectories(
        node["action"].to_numpy().tolist(), **columns, kept=node["draw"].to_numpy().tolist()
    )


def _history(tree: xr.DataTree, first_time: int) -> History | None:
    if "history" not in tree.children:
        return None
    kept = tree["history"].dataset["count"]
    counts = kept.to_numpy().reshape(*kept.shape[:3], -1)
    return History(kept["draw"].to_numpy(), counts, int(kept["time"][0]) - first_time)


def agents(tree: xr.DataTree, purpose: str) -> AgentView:
    """The part of a tree that is about agents, or an error that says what it was needed for."""
    final, population = (agent_variable(tree, name) for name in AGENT_VARIABLES)
    if final is None or population is None:
        raise InputError(f"{purpose} needs draws of the agents' states, and this posterior holds none")
    kind = label(population[population.dims[3]]) if population.ndim > 3 else None
    labels, landscape = (
        {label(final[d]): final[d].to_numpy().tolist() for d in final.dims[2:]},
        saved_landscape(tree),
    )
    space = StateSpace(labels | (landscape.coordinates if landscape else {}), kind)
    times = population["time"].to_numpy()
    stored = tree["occupancy"].data_vars if "occupancy" in tree.children else {}
    mean, sd, presence = (
        stored[name].to_numpy().reshape(len(times), -1) if name in stored else None
        for name in ("mean", "sd", "presence")
    )
    graph = None
    if "graph" in tree.children:
        graph = label(final[tree["graph"].attrs["nodes"]]), tree["graph"]["edges"].to_numpy()
    draws = AgentDraws(
        space.coordinates,
        kind,
        final.to_numpy().reshape(*final.shape[:2], -1),
        population.to_numpy(),
        mean,
        sd,
        int(times[0]),
        _sparse(tree, int(times[0])),
        graph,
        presence=presence,
        history=_history(tree, int(times[0])),
        sites=saved_sites(tree),
    )
    fixed = _fixed(tree, population).reshape(population.shape[2:])
    return AgentView(space, times, draws, fixed, tree.attrs.get("forecast_from"))


def central_interval(counts: np.ndarray, level: float) -> np.ndarray:
    """The lower end, median and upper end over the first axis. Each is a value that occurred."""
    check_level(level)
    return np.quantile(counts, [(1 - level) / 2, 0.5, (1 + level) / 2], axis=0, method="inverted_cdf")


def population_bands(agents: AgentView, level: float) -> pd.DataFrame:
    """One row for each time and kind."""
    counts = agents.population.reshape(-1, len(agents.times) * len(agents.kinds))
    lower, median, upper = central_interval(counts, level)
    index = pd.Index(agents.times, name="time")
    if (kind := agents.draws.kind) is not None:
        index = pd.MultiIndex.from_product([agents.times, agents.space.labels[kind]], names=["time", kind])
    return pd.DataFrame(
        {"mean": counts.mean(axis=0), "lower": lower, "median": median, "upper": upper}, index
    )


def trajectory_table(agents: AgentView, chain: int, draw: int) -> pd.DataFrame:
    """One kept trajectory, with a row for each time, state and action that has any agents."""
    sparse, n_chains = agents.draws.trajectories, len(agents.population)
    if sparse is None or sparse.kept is None:
        raise InputError("this posterior holds no whole trajectories; sample with keep_trajectories=True")
    if whole_number("chain", chain) >= n_chains:
        raise InputError(f"there is no chain {chain}: the chains are 0 to {n_chains - 1}")
    if whole_number("draw", draw) not in sparse.kept:
        shown = ", ".join(map(str, sparse.kept[:5])) + (", ..." if len(sparse.kept) > 5 else "")
        raise InputError(f"the trajectory of draw {draw} was not kept; choose from {shown}")
    rows = np.flatnonzero((sparse.chain == chain) & (sparse.draw == draw))
    rows = rows[np.lexsort((sparse.action[rows], sparse.state[rows], sparse.time[rows]))]
    states = agents.space.agents(sparse.state[rows])
    return pd.DataFrame(
        {
            "time": agents.times[sparse.time[rows]],
            **{name: getattr(states, name) for name in agents.space.names},
            "action": pd.Categorical.from_codes(sparse.action[rows], list(sparse.actions)),
            "count": sparse.count[rows],
        }
    )
