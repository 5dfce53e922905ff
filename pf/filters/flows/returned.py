"""Checks on what a user's simulator returns."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from abm_models.language.simulator import Simulator
from abm_models.support.errors import ModelError
from pf.filters.particles import arrays_of, each, take


def checked_states(states: Any, n_particles: int, what: str) -> Any:
    """The states as arrays of our own, since a simulator may write to its arrays again."""
    wanted = f"an array, or a dict or tuple of arrays, with one row for each of the {n_particles} particles"
    if states is None:
        raise ModelError(f"{what} must return {wanted}, even if it works in place; it gave None")
    try:
        states = each(np.array, states)
    except ValueError:
        raise ModelError(
            f"{what} gave rows of unequal lengths; return {wanted}, using np.empty(n, object) to hold lists"
        ) from None
    shapes = [array.shape for array in arrays_of(states)]
    if not shapes or any(shape[:1] != (n_particles,) for shape in shapes):
        raise ModelError(f"{what} must return {wanted}; it gave the shapes {shapes}")
    return states


def row_shapes(states: Any) -> list[tuple[int, ...]]:
    return [array.shape[1:] for array in arrays_of(states)]


def check_rows_apart(states: Any, n_particles: int, what: str, again: Callable[[int], Any]) -> None:
    """Refuse rows as long as the number of particles, unless trials with fewer show that to be chance."""
    if n_particles <= 3 or not any(n_particles in shape for shape in row_shapes(states)):
        return
    trials = [row_shapes(checked_states(again(n), n, what)) for n in (2, 3)]
    for shapes in zip(row_shapes(states), *trials, strict=False):
        if (n_particles, 2, 3) in zip(*shapes, strict=False):
            raise ModelError(
                f"{what} gave each of the {n_particles} particles a state of shape {shapes[0]}, which "
                "grows with their number; look for an array of shape (n, 1) combined with one of shape (n,)"
            )


def ordered_like(states: Any, before: Any) -> Any:
    """With the keys of each dict in their earlier order, and new keys last."""
    if isinstance(states, Mapping) and isinstance(before, Mapping):
        return {key: ordered_like(states[key], before[key]) for key in before if key in states} | {
            key: part for key, part in states.items() if key not in before
        }
    if isinstance(states, tuple) and isinstance(before, tuple) and len(states) == len(before):
        parts = list(map(ordered_like, states, before))
        return states._make(parts) if hasattr(states, "_make") else tuple(parts)
    return states


def keeps_parts(states: Any, before: Any) -> bool:
    """Whether every array of `before` still has its place in `states`."""
    if isinstance(before, Mapping):
        return isinstance(states, Mapping) and all(
            key in states and keeps_parts(states[key], part) for key, part in before.items()
        )
    if isinstance(before, tuple):
        return (
            isinstance(states, tuple) and len(states) == len(before) and all(map(keeps_parts, states, before))
        )
    return isinstance(states, np.ndarray)


def _numbers(returned: Any, time: int) -> np.ndarray:
    try:
        if returned is not None and np.asarray(returned).dtype.kind in "iufO":
            return np.array(returned, dtype=float)
    except (TypeError, ValueError):
        pass
    raise ModelError(
        f"log_density gave {returned!r:.60} at time {time}; return a real number for each particle: the "
        "log of its density, or -inf where the observation is impossible"
    )


def _is_constant(model: Simulator, states: Any, n: int, observation: Any, time: int, value: float) -> bool:
    """Whether particles that are asked alone get the one number that they were given together."""
    rows = np.unique(np.linspace(0, n - 1, 4 if value > -np.inf else 256).astype(int))
    alone = (_numbers(model.log_density(take(states, [row]), observation, time), time) for row in rows)
    return all(np.allclose(own, value, rtol=1e-9, atol=0) for own in alone)


def log_densities(model: Simulator, states: Any, n: int, observation: Any, time: int) -> np.ndarray:
    """One legal number for each of the n particles."""
    densities = _numbers(model.log_density(states, observation, time), time)
    if densities.shape not in ((n,), (n, 1), ()):
        raise ModelError(
            f"log_density gave the shape {densities.shape} at time {time}; return one number for each of "
            f"the {n} particles, summing over the parts of an observation"
        )
    if not densities.max() < np.inf:
        raise ModelError(
            f"log_density gave {densities.max()} at time {time} (step {time}); return a number, or -inf "
            "where the observation is impossible, and see that start and step give no NaN"
        )
    if densities.ndim:
        return densities.ravel()
    if not _is_constant(model, states, n, observation, time, float(densities)):
        raise ModelError(
            f"log_density gave one number for all {n} particles at time {time}; return one for each, summing "
            "over the parts of an observation (axis=1) and not over the particles"
        )
    return np.full(n, densities)
