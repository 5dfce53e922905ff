"""Running a model forward, and the exact probability of what it did."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import gammaln, xlogy

from abm_models.language.compiled.rule import kept_rule
from abm_models.language.model import Model
from abm_models.language.starts import Source
from abm_models.language.states import StateSpace
from abm_models.language.structure import (
    Structure,
    action_probabilities,
    source_of,
    structure_at,
    structure_of,
)
from abm_models.support.errors import InputError, ModelError, whole_number
from abm_models.support.limits import check_limit
from abm_models.support.parallel import Seed, seed_sequence

_MOST_AGENTS = 2**31 - 1
_WORTH_COMPILING = 30_000  # situations in one step, for which NumPy takes about 5 ms


@dataclass(frozen=True, eq=False)
class Trajectory:
    """One history of a model.

    `occupancy[t, ...]` counts the agents in each state at time t, for t from 0 to `steps`.
    `actions[t, ..., a]` counts those that take action a in step t. The middle axes are the coordinates.
    """

    model: Model
    occupancy: np.ndarray
    actions: np.ndarray

    @property
    def steps(self) -> int:
        """The number of steps taken."""
        return len(self.actions)

    @property
    def space(self) -> StateSpace:
        """The model's states."""
        return structure_of(self.model).space

    def to_frame(self) -> pd.DataFrame:
        """The occupied states, with columns `time`, the coordinates and `count`."""
        time, *codes = np.nonzero(self.occupancy)
        labels = {n: values[c] for (n, values), c in zip(self.space.labels.items(), codes, strict=True)}
        return pd.DataFrame({"time": time, **labels, "count": self.occupancy[time, *codes]})

    def __repr__(self) -> str:
        first, last = self.occupancy[0].sum(), self.occupancy[-1].sum()
        return f"<Trajectory of {type(self.model).__name__}: {self.steps} steps, {first} to {last} agents>"


def probabilities_reached(
    model: Model, structure: Structure, states: np.ndarray, sensed: np.ndarray, time: int | None
) -> np.ndarray:
    """`action_probabilities` for situations that arose in one step, by the compiled rule if they are many.

    The choice rests on this call alone, so that not even the rounding depends on what ran before.
    """
    if len(states) >= _WORTH_COMPILING and time is not None and (rule := kept_rule(model, time)):
        probabilities = rule.probabilities(np.zeros(0), states, sensed, time)
        if not np.isnan(probabilities[:, 0]).any():
            return probabilities
    return action_probabilities(model, structure, states, sensed, time, reached=True)


def advance(
    model: Model,
    structure: Structure,
    occupancy: np.ndarray,
    arrivals: Source | None,
    rng: np.random.Generator,
    time: int | None = None,
) -> tuple[np.ndarray, tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """Take one step from each row of `occupancy` (B, S), evaluating the rule at occupied states only.

    `time` is the step's index, which a model that changes with time must be given.
    Returns the next occupancy, and the events as rows (n,), states (n,) and counts of each action (n, A).
    """
    batch, states = np.nonzero(occupancy)
    if time is None and structure.timed_sensors:
        raise ModelError("this method cannot use sensors that change with time; use polyabm.sample")
    sensed = structure_at(model, structure, time or 0).sense(occupancy, batch, states)
    probabilities = probabilities_reached(model, structure, states, sensed, time)
    counts = rng.multinomial(occupancy[batch, states], probabilities)
    actor, action = np.nonzero(counts)
    children = structure.children[states[actor], action]
    event, slot = np.nonzero(children >= 0)
    cells = batch[actor[event]] * occupancy.shape[1] + children[event, slot]
    following = np.bincount(cells, counts[actor, action][event], occupancy.size).reshape(occupancy.shape)
    if arrivals is not None:
        following = following + arrivals.draw(len(occupancy), rng)
    if following.max(initial=0) > _MOST_AGENTS:
        raise ModelError("the population exploded past 2 billion in one state; use fewer steps or births")
    return following.astype(np.int64), (batch, states, counts)


def simulate(model: Model, steps: int, seed: Seed = None) -> Trajectory:
    """Draw a trajectory from the model, exactly."""
    steps, rng = whole_number("steps", steps), np.random.default_rng(seed_sequence(seed))
    structure = structure_of(model)
    space, n_actions = structure.space, len(structure.actions)
    size = 4.0 * (steps + 1) * space.size * (n_actions + 1)
    check_limit("memory_bytes", size, "the simulation", "use fewer steps or states")
    occupancy = np.zeros((steps + 1, space.size), dtype=np.int32)
    actions = np.zeros((steps, space.size, n_actions), dtype=np.int32)
    occupancy[0] = (source_of(model, space, 0) or Source.empty(space.size)).draw(1, rng)
    for t in range(steps):
        following, (_, states, counts) = advance(
            model, structure, occupancy[t : t + 1], source_of(model, space, t + 1), rng, t
        )
        occupancy[t + 1], actions[t, states] = following[0], counts
    return Trajectory(
        model, occupancy.reshape(steps + 1, *space.shape), actions.reshape(steps, *space.shape, n_actions)
    )


def sense_history(
    model: Model, structure: Structure, occupancy: np.ndarray, times: np.ndarray, states: np.ndarray
) -> np.ndarray:
    """Capped readings (n, K) of the agents in `states` at `times`, in a history's occupancy (times, S)."""
    if not structure.timed_sensors:
        return structure.sense(occupancy, times, states)
    sensed = np.zeros((len(states), len(structure.sensors)), dtype=structure.caps.dtype)
    for t in np.unique(times).tolist():
        rows = np.flatnonzero(times == t)
        sensed[rows] = structure_at(model, structure, t).sense(occupancy[t : t + 1], 0 * rows, states[rows])
    return sensed


def log_probability(model: Model, trajectory: Trajectory) -> float:
    """The exact log-probability of a trajectory (Tang and Malleson 2022, equation 11); -inf if impossible."""
    structure = structure_of(model)
    space, steps, n_actions = structure.space, trajectory.steps, len(structure.actions)
    shapes = (steps + 1, *space.shape), (steps, *space.shape, n_actions)
    if (trajectory.occupancy.shape, trajectory.actions.shape) != shapes:
        raise InputError(f"the trajectory does not fit this model; its arrays must have shapes {shapes}")
    occupancy = trajectory.occupancy.reshape(steps + 1, space.size).astype(np.int64)
    actions = trajectory.actions.reshape(steps, space.size, n_actions)
    if np.any(actions < 0) or np.any(actions.sum(axis=2) != occupancy[:-1]):
        return -np.inf
    newcomers = occupancy.copy()
    newcomers[1:] -= actions.reshape(steps, space.size * n_actions) @ structure.outcomes
    total = sum(
        (source_of(model, space, t) or Source.empty(space.size)).log_probability(newcomers[t])
        for t in range(steps + 1)
    )
    times, states = np.nonzero(occupancy[:-1])
    sensed = sense_history(model, structure, occupancy, times, states)
    probabilities = action_probabilities(model, structure, states, sensed, times, reached=True)
    counts = actions[times, states]
    orderings = gammaln(occupancy[times, states] + 1).sum() - gammaln(counts + 1).sum()
    return float(total + orderings + xlogy(counts, probabilities).sum())
