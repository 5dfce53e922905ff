"""Linear bounds on the counts at each time, from the observations at that time and later. None cuts any mass.

Add up some observations that have upper bounds. Whatever an agent and its descendants do, they add at least
some amount to that sum, which depends on its state and time and is found backwards. So a weighted total of
the agents is bounded at every earlier time: if nobody is ill at the end, no more can be ill than are yet to
be removed. Lower bounds work alike, with the signs changed.

The sums that are tried are a count of agents, or several at one time, with the counts of actions before it.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pf.filters.exact.components import Form

_MOST_CARRIED = 48  # to earlier times: those from the nearest observations
_MOST_SERIES = 4  # of counts of the same actions, that are also tried one at a time
_HEAVIEST = 1e6  # weight, so that the sums stay whole numbers in floating point
_NONE, _ALL = -1, -2  # in place of a series


@dataclass(frozen=True, eq=False)
class Bounds:
    """Each of `weights` (bound, ...), times some counts, totals at most its limit."""

    weights: np.ndarray
    limits: np.ndarray


@dataclass(frozen=True, eq=False)
class _Sum:
    weights: np.ndarray  # over the states, or over states and actions
    limit: float
    sign: int
    series: int = _NONE  # of the counts of actions that join it


def _gathered(sums: Sequence[_Sum], shape: tuple[int, ...]) -> Bounds:
    weights = np.array([each.weights for each in sums], dtype=float).reshape(len(sums), *shape)
    return Bounds(weights, np.array([each.limit for each in sums], dtype=float))


def _signed(weights: np.ndarray, support: np.ndarray, series: int = _NONE) -> list[_Sum]:
    both = [(support[1] < np.inf, 1, support[1]), (support[0] > 0, -1, support[0])]
    return [_Sum(sign * weights, sign * limit, sign, series) for known, sign, limit in both if known]


def _joined(sums: Sequence[_Sum]) -> list[_Sum]:
    """The total of the upper bounds, and that of those that are 0."""
    upper = [each for each in sums if each.sign > 0]
    groups = [group for group in (upper, [each for each in upper if each.limit == 0]) if len(group) > 1]
    return [_Sum(np.sum([s.weights for s in g], axis=0), sum(s.limit for s in g), 1) for g in groups]


def _tightest(sums: Sequence[_Sum]) -> list[_Sum]:
    """The first few distinct sums that can still bind."""
    best: dict[tuple[bytes, int, int], _Sum] = {}
    for each in sums:
        usable = each.limit < np.inf and np.abs(each.weights).max() <= _HEAVIEST
        key = (each.weights + 0.0).tobytes(), each.sign, each.series
        if usable and each.weights.any() and (key not in best or each.limit < best[key].limit):
            best[key] = each
    return list(best.values())[:_MOST_CARRIED]


def _with_actions(each: _Sum, outcomes: np.ndarray, counts: Sequence[_Sum], taken: float) -> _Sum:
    """A bound on the agents at one time, as one on the actions before it. Roots have `taken` some."""
    joining = [c for c in counts if c.sign == each.sign and each.series in (c.series, _ALL)]
    weights = outcomes @ each.weights + sum(count.weights for count in joining)
    return _Sum(weights, each.limit - taken + sum(count.limit for count in joining), each.sign, each.series)


def _direct(form: Form, steps: int) -> tuple[list[list[_Sum]], list[list[_Sum]], list[int]]:
    """The bounds on agents at each time, those on actions in each step, and the series to try."""
    agents: list[list[_Sum]] = [[] for _ in range(steps + 1)]
    actions: list[list[_Sum]] = [[] for _ in range(steps + 1)]
    series: dict[bytes, int] = {}
    for time, weights, mask, bounds in zip(form.times, form.weights, form.mask, form.support, strict=True):
        if not mask.any():
            agents[time] += _signed(1.0 * weights, bounds)
        elif bounds[0] > 0 or bounds[1] < np.inf:
            weights = np.outer(1.0 * weights, mask)
            actions[time] += _signed(weights, bounds, series.setdefault(weights.tobytes(), len(series)))
    singly = range(len(series)) if len(series) <= _MOST_SERIES else ()
    return agents, actions, [_NONE, *singly] + [_ALL] * (len(series) > 1)


def bounds_by_time(form: Form, fermionic: bool) -> tuple[list[Bounds], list[Bounds]]:
    """Bounds on the agents (state) at each time, and on the actions (state, action) in each step."""
    quotas, possible, outcomes = form.quotas, form.possible, form.outcomes.astype(float)
    steps, n_states = len(quotas) - 1, len(possible)
    agents, actions, series = _direct(form, steps)
    crowds = [_Sum(one, n, 1) for one, n in zip(np.eye(n_states), possible.sum(axis=1), strict=True)]
    on_agents, on_actions, carried = list[Bounds](), list[Bounds](), list[_Sum]()
    for time in range(steps, -1, -1):
        seen = _joined(agents[time]) + agents[time]
        fresh = [_Sum(each.weights, each.limit, each.sign, joins) for each in seen for joins in series]
        carried = _tightest(fresh[: _MOST_CARRIED // 2] + carried + fresh[_MOST_CARRIED // 2 :])
        here = carried + agents[time] + crowds * (fermionic and time < steps)
        on_agents.append(bounds := _gathered(here, (n_states,)))
        if time > 0:
            taken = sum((quota.least(bounds.weights) for quota in quotas[time]), np.zeros(len(here)))
            acting = [
                _with_actions(each, outcomes, actions[time - 1], amount)
                for each, amount in zip(here, taken, strict=True)
            ]
            on_actions.append(_gathered(acting + actions[time - 1], possible.shape))
            carried = [
                _Sum(np.where(possible, each.weights, np.inf).min(axis=1), each.limit, each.sign, each.series)
                for each in acting[: len(carried)]
            ]
    return on_agents[::-1], on_actions[::-1]
