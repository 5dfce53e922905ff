"""Which of the moves that apply suit a problem. This reads its structure alone, and only affects speed."""

import numpy as np

from polyabm.sampler.target import Target, bounds

_MOST_WAYS = 256  # for one agent in one step: its states times their actions


def why_not_paths(target: Target) -> str | None:
    """Why drawing whole paths would cost more than it gains, if it would."""
    if not target.steps:
        return "there are no steps to draw"
    if np.isinf(target.sources.quota_upper).any():
        return "the number of agents has no bound"
    group = bounds.closed_groups(target.structure, target.sources, target.possible)[0]
    if np.bincount(group, target.possible.sum(axis=1)).max() > _MOST_WAYS:
        return f"one agent can be in any of {np.bincount(group).max():,} states"
    return None


def paths_are_blocked(target: Target) -> bool:
    """Whether an exact count over several agents after the start lets none of them change its path alone."""
    group, most = bounds.closed_groups(target.structure, target.sources, target.possible)
    (lower, upper), observations = target.support, target.observations
    acting = np.array([bool(item.actions) for item in observations], dtype=bool)
    exact = np.flatnonzero((lower == upper) & (lower > 0) & ((observations.times > 0) | acting))
    counted = observations.weights[exact].tocoo()
    rows, groups = np.unique([counted.row, group[counted.col]], axis=1)
    return bool(np.any(np.bincount(rows, most[groups]) > 1))
