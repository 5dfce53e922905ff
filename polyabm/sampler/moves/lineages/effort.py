"""Where a sweep should spend its effort: the chance that it visits each cell.

In a large problem most agents forget their past within a few sweeps, while a few knots, such as a burst of
births that depends on one passing neighbour, take thousands. A knot shows as a neighbourhood whose mean
occupancy differs much between batches of draws, for what it costs to visit. Any fixed effort is exact.
"""

import numpy as np
from scipy import sparse

from polyabm.sampler.target import Problem

_NEAR, _WIDE = 5, 8  # steps of smoothing: for the occupancy, and then for its variance
# With these powers of the old effort and of the need, effort averages the noise of a few stages, and settles
# at the 0.7th power of a place's difficulty. The root would suit totals best, but knots that no chain has yet
# left look easier than they are.
_MEMORY, _RATE = 0.83, 0.4
_LEAST_SHARE = 0.6  # of the median effort
_WIDEST_RANGE = 30.0
_TOP = 0.99  # the share of agents whose effort is below 1


def _averaging(matrix: sparse.sparray) -> sparse.csr_array:
    return sparse.csr_array(sparse.diags_array(1 / np.maximum(matrix.sum(axis=1), 1e-9)) @ matrix, dtype="f4")


def _smoothed(problem: Problem, rule: np.ndarray, fields: np.ndarray, n_steps: int) -> np.ndarray:
    """Average (S, T + 1, ...) values with those of each cell's likely parents and children, repeatedly."""
    layout, links = problem.layout, problem.structure.outcomes.tocoo()
    chances = rule.ravel()[links.row]
    step = sparse.csr_array(
        (chances, (links.row // layout.n_actions, links.col)), shape=2 * (layout.n_states,)
    )
    children, parents = _averaging(step), _averaging(step.T)
    for _ in range(n_steps):
        later, earlier = (
            (m @ fields.reshape(len(fields), -1)).reshape(fields.shape) for m in (children, parents)
        )
        later[:, :-1], earlier[:, 1:] = later[:, 1:], earlier[:, :-1]
        fields = (fields + later + earlier) / 3
    return fields


def _with_the_sensing(problem: Problem, values: np.ndarray) -> np.ndarray:
    """Add to each cell's value that of the cells that sense it: a knot is tied by what its agents sense."""
    forms, form_of = problem.structure.forms, problem.structure.form_of
    state, sensor = np.nonzero(problem.table.stride)
    watching = sparse.csr_array((np.ones(len(state)), (form_of[state, sensor], state)), shape=forms.shape)
    return values + _averaging(forms.T) @ (_averaging(watching) @ values)


def refocused(
    problem: Problem,
    rule: np.ndarray,
    effort: np.ndarray,
    means: np.ndarray,
    stakes: np.ndarray,
    spent: np.ndarray,
) -> np.ndarray:
    """A new effort, from batches' mean occupancy and the work spent in each cell under the old one.

    `rule` is the typical one, (S, A); `means` is (batch, T + 1, S), and the other arrays are (T + 1, S).
    """
    density = means.mean(axis=0).T
    variance = _smoothed(problem, rule, means.T.astype(np.float32), _NEAR).var(axis=2)
    if not ((variance * density).any() and spent.any()):
        return effort

    def quantile(values: np.ndarray, share: float) -> float:
        return float(np.quantile(values, share, weights=density, method="inverted_cdf"))

    harm = _with_the_sensing(problem, stakes.T * _smoothed(problem, rule, variance, _WIDE))
    cost = _with_the_sensing(problem, _smoothed(problem, rule, (spent / effort).T, _NEAR + _WIDE))
    need = harm / (cost + 0.05 * np.average(cost, weights=density) + 1e-9)
    wanted = effort.T**_MEMORY * np.maximum(need, 0.01 * np.average(need, weights=density)) ** _RATE
    median = quantile(wanted, 0.5)
    top = min(quantile(wanted, _TOP), _WIDEST_RANGE * median)
    return (np.clip(wanted, _LEAST_SHARE * median, top) / top).T.astype(np.float32)
