"""The plain record that a sampler fills in, and from which a `Posterior` is built.

States are numbered in C order over the coordinates: the last coordinate varies fastest.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np
import pandas as pd

from abm_models.runtime.convergence import Targets


@dataclass(frozen=True)
class SparseTrajectories:
    """Whole trajectories as their non-zero counts. Each array has one entry for each count.

    `count` agents in `state` take `action` in step `time`, counted from the first time. Action
    -1 stands for agents that are present with no action recorded, as all are at the final time. Summing over
    actions therefore gives the occupancy at every time. Trajectories may be kept for only some of the draws:
    `kept` lists those, and `None` means all.
    """

    actions: Sequence[str]
    chain: np.ndarray
    draw: np.ndarray
    time: np.ndarray
    state: np.ndarray
    action: np.ndarray
    count: np.ndarray
    kept: Sequence[int] | None = None


@dataclass(frozen=True)
class AgentDraws:
    """What was drawn of a model's agents."""

    coords: Mapping[str, Any]  # the labels of each of the model's coordinates, in order
    kind: str | None  # the coordinate that populations are counted by
    final_occupancy: np.ndarray  # (chain, draw, states)
    population: np.ndarray  # (chain, draw, time, kind), or (chain, draw, time) if there is no kind
    occupancy_mean: np.ndarray | None = None  # (time, states)
    occupancy_sd: np.ndarray | None = None  # (time, states)
    first_time: int = 0  # the label of the first time, for a window that starts later
    trajectories: SparseTrajectories | None = None
    # For agents that move on a graph: the coordinate of its nodes, and (edges, 2) positions along it.
    graph: tuple[str, np.ndarray] | None = None


@dataclass(frozen=True)
class Record:
    """Everything that a run produced. At least one of `agents`, `parameters` and `statistics` is needed."""

    method: str  # in words, such as "polyhedral sampler" or "particle MCMC"
    exactness: Literal["exact", "approximate"] = "exact"
    agents: AgentDraws | None = None
    # Real parameters, (chain, draw). One that never varies is taken to be stuck.
    parameters: Mapping[str, np.ndarray] = field(default_factory=dict)
    # Any other named quantities, (chain, draw) or (chain, draw, ...).
    statistics: Mapping[str, np.ndarray] = field(default_factory=dict)
    # What the model and observations provably fix: a flag or mask, shaped like one draw, under the name of a
    # statistic or under "population" or "final_occupancy".
    fixed: Mapping[str, Any] = field(default_factory=dict)
    # (chain, draw) or (chain,), with ArviZ's names where there is one: "lp", "acceptance_rate".
    sample_stats: Mapping[str, np.ndarray] = field(default_factory=dict)
    sampling_cpu_seconds: float = float("nan")  # all chains, after warm-up
    # Settings worth keeping, as text or numbers: the model's name, the seed, thinning and so on.
    attributes: Mapping[str, Any] = field(default_factory=dict)
    observations: pd.DataFrame | None = None
    warnings: Sequence[str] = ()  # sentences; any one of them spoils the verdict
    notes: Sequence[str] = ()  # sentences that are only shown
    interrupted: bool = False  # shown beside the verdict, which judges the draws that there are
    targets: Targets = field(default_factory=Targets)
