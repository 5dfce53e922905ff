"""Where a sweep should spend its effort: the chance that it visits each cell.

In a large problem most agents forget their past within a few sweeps, while a few knots, such as a burst of
births that depends on one passing neighbour, take thousands. A knot shows as a neighbourhood whose mean
occupancy differs between chains by more than its number of agents explains. Any fixed effort is exact.
"""

import numpy as np
from scipy import sparse

from polyabm.problem import Problem

_NEAR, _WIDE = 5, 8  # steps of smoothing: for the occupancy, and then for its variance
# Effort in proportion to the root of a place's difficulty would suit totals best. Knots that no chain has yet
# left look easier than they are, so these powers of the old effort and of the slowness go somewhat further.
_MEMORY, _RATE = 0.75, 0.65
_LEAST_SHARE = 0.6  # of the median effort
_WIDEST_RANGE = 30.0
_TOP = 0.99  # the share of agents whose effort is below 1


def _averaging(matrix: sparse.sparray) -> sparse.csr_array:
    return sparse.csr_array(sparse.diags_array(1 / np.maximum(matrix.sum(axis=1), 1e-9)) @ matrix, dtype="f4")


def _smoothed(problem: Problem, fields: np.ndarray, n_steps: int) -> np.ndarray:
    """Average (S, T + 1, ...) values with those of each cell's likely parents and children, repeatedly."""
    layout, links = problem.layout, problem.structure.outcomes.tocoo()
    chances = problem.typical_rule.ravel()[links.row]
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


def _lent_to_the_sensed(problem: Problem, effort: np.ndarray) -> np.ndarray:
    """A knot is tied by what its agents sense, so those cells get its effort too."""
    forms, form_of = problem.structure.forms, problem.structure.form_of
    state, sensor = np.nonzero(problem.table.stride)
    watching = sparse.csr_array((np.ones(len(state)), (form_of[state, sensor], state)), shape=forms.shape)
    return np.maximum(effort, _averaging(forms.T) @ (_averaging(watching) @ effort))


def refocused(problem: Problem, effort: np.ndarray, means: np.ndarray) -> np.ndarray:
    """A new (T + 1, S) effort, from each chain's mean occupancy (chain, T + 1, S) under the old one."""
    density = means.mean(axis=0).T
    near = _smoothed(problem, means.T.astype(np.float32), _NEAR)
    moments = np.stack([near.var(axis=2), near.mean(axis=2)], axis=-1)
    variance, typical = np.moveaxis(_smoothed(problem, moments, _WIDE), -1, 0)
    if not (variance * density).any():
        return effort

    def quantile(values: np.ndarray, share: float) -> float:
        return float(np.quantile(values, share, weights=density, method="inverted_cdf"))

    slowness = variance / (typical + 0.05 * quantile(typical, 0.5))
    wanted = effort.T**_MEMORY * np.maximum(slowness, 0.01 * np.average(slowness, weights=density)) ** _RATE
    wanted = _lent_to_the_sensed(problem, wanted)
    median = quantile(wanted, 0.5)
    top = min(quantile(wanted, _TOP), _WIDEST_RANGE * median)
    return (np.clip(wanted, _LEAST_SHARE * median, top) / top).T.astype(np.float32)
