"""Proofs that data are impossible, by carrying bounds on the counts forward in time.

The bounds hold for every history, so a proof is never wrong; but some impossible data have no such proof.
"""

import contextlib
import math
from collections.abc import Mapping

import numpy as np

from abm_models.language.model import Model
from abm_models.language.starts import Source
from abm_models.language.structure import Structure, action_probabilities, source_of, structure_of
from abm_models.observations.observations import Observations
from abm_models.support.errors import ModelError
from pf.kernels.epidemic import Dynamics

_MOST_SITUATIONS = 1_000_000
_MANY = 1e15  # stands for no bound, since infinity times zero is not a number


def _allowed(observations: Observations, row: int, noise: Mapping[str, float]) -> tuple[float, float]:
    """The range of true counts that an observation allows; it is empty if none does."""
    if observations[row].is_detector:
        return 0, math.inf
    reported = observations[row].noise
    low, high = reported.support(noise)
    blind = reported.is_report and reported.log_likelihood(low, noise) == -np.inf
    return (math.inf, 0) if blind else (low, high)


def _conflict(observations: Observations, row: int, low: float, high: float) -> tuple[int, str]:
    item = observations[row]
    counts = f"be {low:.0f}" if low == high else f"lie from {low:.0f} to {high:.0f}"
    counts = f"be at least {low:.0f}" if high >= _MANY else counts
    reason = f"{observations.source(row)}, {item!r}, cannot arise from a true count that must {counts}"
    return item.time + bool(item.actions), reason


def _possible_actions(model: Model, structure: Structure, most: np.ndarray) -> np.ndarray:
    """(state, action): whether it has any probability at readings that these occupancies allow."""
    states = np.flatnonzero(most)
    possible = np.zeros(structure.leaves_space.shape, dtype=bool)
    tops = np.append(np.minimum(structure.forms @ most, structure.caps), 0)[structure.form_of[states]]
    if not structure.untabulable and (tops + 1).prod(axis=1).sum() <= _MOST_SITUATIONS:
        sizes = (tops + 1).astype(np.int64)
        cases = sizes.prod(axis=1)
        owner = np.repeat(np.arange(len(states)), cases)
        number = np.arange(len(owner)) - (np.cumsum(cases) - cases)[owner]
        readings = number[:, None] // (np.cumprod(sizes, axis=1) // sizes)[owner] % sizes[owner]
        with contextlib.suppress(ModelError, IndexError):  # the rule may not cover readings that never occur
            chances = action_probabilities(model, structure, states[owner], readings)
            np.logical_or.at(possible, states[owner], chances > 0)
            return possible
    possible[states] = True
    return possible


def _arrivals(source: Source) -> tuple[np.ndarray, float, float]:
    """The most agents in each state, and the least and most in all."""
    lower, upper = source.bounds()
    free, groups = source.group < 0, source.group.max() + 1
    return np.minimum(upper, _MANY), lower[free].sum() + groups, min(upper[free].sum() + groups, _MANY)


def refute_by_states(
    model: Model, observations: Observations, noise: Mapping[str, float]
) -> tuple[int, str] | None:
    """For any model: bound each state's occupancy from above, and the whole population from both sides."""
    structure, weights, mask = structure_of(model), observations.weights, observations.action_mask()
    space, brood = structure.space, (structure.children >= 0).sum(axis=2)
    most, fewest_in_all, most_in_all = np.zeros(space.size), 0.0, 0.0
    for time in range(observations.times.max(initial=-1) + 1):
        arriving, low, high = _arrivals(source_of(model, space, time) or Source.empty(space.size))
        fewest_in_all, most_in_all = fewest_in_all + low, most_in_all + high
        most = np.minimum(most + arriving, most_in_all)
        rows = np.flatnonzero(observations.times == time)
        possible = _possible_actions(model, structure, most) if mask[rows].any() else None
        seen: dict[bytes, tuple[float, float]] = {}
        for row in rows.tolist():
            span = slice(*weights.indptr[row : row + 2])
            states, factors, of_agents = weights.indices[span], weights.data[span], not mask[row].any()
            able = most[states] * (
                1 if of_agents or possible is None else possible[states][:, mask[row]].any(axis=1)
            )
            covers_all = of_agents and np.count_nonzero(able) == np.count_nonzero(most)
            key = states.tobytes() + factors.tobytes() + mask[row].tobytes()
            ceiling = min(factors @ able, factors.max(initial=0) * most_in_all)
            low, high = seen.get(key, (fewest_in_all * covers_all, ceiling))
            allowed = _allowed(observations, row, noise)
            seen[key] = max(low, allowed[0]), min(high, allowed[1])
            if seen[key][0] > (seen[key][1] if seen[key][1] < _MANY else _MANY):
                return _conflict(observations, row, low, high)
            if of_agents:
                most[states] = np.minimum(most[states], seen[key][1] // factors)
        possible = _possible_actions(model, structure, most)
        fewest_in_all *= brood[possible].min(initial=brood.max())
        most_in_all = min(min(most_in_all, most.sum()) * brood[possible].max(initial=0), _MANY)
        fewest_in_all = min(fewest_in_all, most_in_all)
        most = structure.outcomes.T @ (possible * most[:, None]).ravel()
    return None


def refute_by_totals(
    initial: np.ndarray,
    dynamics: Dynamics,
    observations: Observations,
    statuses: np.ndarray,
    noise: Mapping[str, float],
) -> tuple[int, str] | None:
    """For SIS and SIR: bound the total of each status. `statuses` is the one that each row totals, or -1."""
    size = len(initial)
    reach = np.sort(np.diff(dynamics.first))[::-1] if len(dynamics.first) else np.array([size])
    reach = np.append(0, np.cumsum(reach))  # the most agents that so many infected ones can expose
    can_catch, can_recover = np.count_nonzero(dynamics.exposure), np.count_nonzero(dynamics.recovery)
    low, high = np.array([0, np.sum(initial == 1), 0]), np.array([size, np.count_nonzero(initial), 0])

    def balance() -> None:
        high[:] = np.minimum(high, size - low.sum() + low)
        low[:] = np.maximum(low, size - high.sum() + high)

    for time in range(observations.times.max(initial=-1) + 1):
        balance()
        for row in np.flatnonzero((observations.times == time) & (statuses >= 0)).tolist():
            status, allowed = statuses[row], _allowed(observations, row, noise)
            if max(low[status], allowed[0]) > min(high[status], allowed[1]):
                return _conflict(observations, row, low[status], high[status])
            low[status], high[status] = max(low[status], allowed[0]), min(high[status], allowed[1])
            balance()
        caught = min(reach[min(high[1], len(reach) - 1)], can_catch, high[0])
        recovered = min(high[1], can_recover)
        low[:2] = np.maximum(low[:2] - [caught, recovered], 0)
        high[1] += caught
        high[2 if dynamics.immune else 0] += recovered
    return None
