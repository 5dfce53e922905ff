"""Tables drawn from a posterior's agents."""

import numpy as np
import pandas as pd

from abm_models.support.errors import InputError, check_level, whole_number
from polyabm.results.reading import AgentView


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
