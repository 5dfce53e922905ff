"""Directions in which a parameter and a vector of effects make up for each other.

In exp(intercept + slope × x + effect), the effects can undo any change in the intercept or the slope. Data
that pin the sum leave each of them alone no room to move. The directions are read off the model's numbers by
finite differences, and only steer moves: a wrong one costs nothing but speed.
"""

from collections.abc import Sequence

import numpy as np

from polyabm.sampler.target import Target
from polyabm.sampler.target.sources import ARGUMENTS, sources_by_time

_STEP = 1e-5
_MOST_NUMBERS = 2_000_000  # of the rule


def _numbers(target: Target, free: np.ndarray) -> np.ndarray:
    """The logs of all that the parameters act through."""
    (model, named), layout = target.setting(free), target.layout
    sources = sources_by_time(model, target.structure.space, target.steps).values()
    parts = [np.array(list(named.values())), *(getattr(s, name) for s in sources for name in ARGUMENTS)]
    if target.steps:
        n_times = min(target.steps, _MOST_NUMBERS // (5 * layout.n_states * layout.n_actions) + 1)
        parts += [rule.ravel() for rule in target.unknowns.rules_at(model, target.steps, n_times)]
    if target.sensing.varies:
        parts.append(target.sensing.weights(model))
    return np.asarray(np.log(np.concatenate(parts)))


def _slopes(target: Target, direction: np.ndarray) -> np.ndarray:
    step = _STEP / np.abs(direction).max()
    above, below = (_numbers(target, target.first_free + sign * step * direction) for sign in (1, -1))
    return np.asarray(np.nan_to_num((above - below) / (2 * step), nan=0, posinf=0, neginf=0))


def _leaders(target: Target) -> list[tuple[int, np.ndarray]]:
    """Each parameter that is no effect; a mean of effects takes them along."""
    unknowns, found = target.unknowns, []
    effects = np.concatenate([group.entries for group in unknowns.effects])
    for index in np.setdiff1d(np.arange(len(unknowns)), effects).tolist():
        direction = 1.0 * (np.arange(len(unknowns)) == index)
        for group in unknowns.effects:
            if group.mean >= 0 and direction[group.mean]:
                direction[group.entries] = 1
        found.append((index, direction))
    return found


def _found(target: Target, vectors: Sequence[np.ndarray]) -> list[tuple[int, np.ndarray]]:
    leaders, shifts = [(*each, _slopes(target, each[1])) for each in _leaders(target)], []
    for entries in vectors:
        together, graded = np.zeros((2, len(target.unknowns)))
        together[entries], graded[entries] = 1, np.arange(1, len(entries) + 1)
        slopes = _slopes(target, together)
        # The ratio of the two slopes tells which entry each number depends on.
        owner = np.nan_to_num(np.rint(_slopes(target, graded) / slopes) - 1).clip(0, len(entries) - 1)
        owner = owner.astype(int)
        for index, direction, own in leaders:
            squares = np.maximum(np.bincount(owner, slopes**2, len(entries)), 1e-300)
            undoing = -np.bincount(owner, slopes * own, len(entries)) / squares
            left = (own + undoing[owner] * slopes)[slopes != 0]
            if not direction[entries].any() and left @ left < own @ (own * (slopes != 0)) / 2:
                shifts.append((index, direction.copy()))
                shifts[-1][1][entries] = undoing
    return shifts


def shifts(target: Target, vectors: Sequence[np.ndarray]) -> list[tuple[int, np.ndarray]]:
    """Parameters, each with a direction in which one of the `vectors` undoes most of what it does there."""
    try:
        with np.errstate(all="ignore"):
            return _found(target, vectors) if vectors else []
    except ValueError:  # the model refuses values right beside the first
        return []
