"""The real trajectory, in whichever form it comes, lined up with a posterior's times and states."""

import os
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from abm_models import Agents, Fixed, Model, Trajectory, read_observations
from abm_models.language.states import StateSpace
from abm_models.support.errors import InputError
from polyabm.results.reading import AgentView


@dataclass(frozen=True)
class _StatesOnly(Model):
    """All that a saved posterior knows of its model, which is all that reading a table needs."""

    space: StateSpace

    def states(self) -> dict[str, Any]:
        return self.space.coordinates

    def actions(self, agents: Agents) -> dict[str, Any]:
        return {"stay": agents, "leave": []}  # for agents that never change, a table would need no times

    def rule(self, agents: Agents, sensed: Any) -> dict[str, float]:
        return {"stay": 1.0}

    def start(self, agents: Agents) -> Fixed:
        return Fixed(0)


def _from_table(table: Any, space: StateSpace) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The time, state and count of each row."""
    rows = read_observations(table, _StatesOnly(space))
    if not len(rows):
        raise InputError("the table of the truth has no rows; list the occupied states, or leave it out")
    plain = np.array([row.noise.count is not None and not row.actions for row in rows])
    several = np.flatnonzero((np.diff(rows.weights.indptr) != 1) | ~plain)
    if len(several):
        raise InputError(
            f"{rows.source(int(several[0]))}: each row of the truth must count one state; "
            f"give a count, and one value for each of {', '.join(space.names)}"
        )
    return rows.times, rows.weights.indices, np.array([row.noise.count for row in rows], dtype=float)


def _from_array(truth: Any, agents: AgentView) -> tuple[int, np.ndarray]:
    """The first time, and the (time, states) counts from then on."""
    space = agents.space
    if isinstance(truth, Trajectory):
        if truth.space != space:
            raise InputError(f"the truth is of another model: it has {truth.space}, not {space}")
        return 0, truth.occupancy.reshape(-1, space.size)
    counts = np.asarray(truth)
    if counts.dtype.kind not in "biuf" or counts.shape[1:] not in (space.shape, (space.size,)):
        raise InputError(
            "the truth must be a Trajectory, a table, or an array of shape (time, "
            f"{', '.join(map(str, space.shape))}); this {type(truth).__name__} has shape {counts.shape}"
        )
    first = agents.times[0] if len(counts) == len(agents.times) else 0
    return int(first), counts.reshape(-1, space.size)


def align_truth(truth: Any, agents: AgentView) -> np.ndarray:
    """The true (time, states) counts at the posterior's times, with NaN at times where they are unknown.

    A table lists the occupied states, and covers the times from its first to its last.
    """
    times = agents.times
    aligned = np.full((len(times), agents.space.size), np.nan)
    if truth is None:
        return aligned
    if isinstance(truth, pd.DataFrame | str | os.PathLike):
        when, states, counts = _from_table(truth, agents.space)
        first, last = when.min(), when.max()
        aligned[(times >= first) & (times <= last)] = 0
        wanted = (when >= times[0]) & (when <= times[-1])
        aligned[when[wanted] - times[0], states[wanted]] = counts[wanted]
    else:
        first, counts = _from_array(truth, agents)
        last = first + len(counts) - 1
        known = (times >= first) & (times <= last)
        aligned[known] = counts[times[known] - first]
    if last < times[0] or first > times[-1]:
        raise InputError(
            f"the truth covers times {first} to {last}, and the posterior {times[0]} to {times[-1]}; "
            "give a truth that overlaps it"
        )
    return aligned
