"""The order in which sweeps visit blocks of states. Any fixed order is exact; this one suits the cache.

A large problem's tables do not fit in the cache, so up to four sweeps go through it together, each a little
behind the one before. That is far enough apart to mix as separate sweeps would, and near enough that only the
first waits for memory.
"""

import numpy as np
from scipy import sparse

from polyabm.sampler.target import Problem

BLOCK = 64  # states that are visited together, at each time in turn
_TOGETHER = 4
_LAG = 12  # blocks


def block_order(problem: Problem) -> np.ndarray:
    """The blocks in their own order, except that each is followed by those that it senses."""
    structure, n_blocks = problem.structure, -(-problem.layout.n_states // BLOCK)
    state, sensor = np.nonzero(problem.table.stride)
    forms = sparse.coo_array(structure.forms)
    # The first block to sense each form, and then the first to sense any state of each block.
    by_form, leader = np.full(forms.shape[0], n_blocks), np.arange(n_blocks)
    np.minimum.at(by_form, structure.form_of[state, sensor], state // BLOCK)
    np.minimum.at(leader, forms.col // BLOCK, by_form[forms.row])
    return np.argsort(leader, kind="stable").astype(np.int32)


def visits(order: np.ndarray, n_sweeps: int) -> np.ndarray:
    """The blocks that `n_sweeps` sweeps visit, in turn."""
    sweep, place = np.divmod(np.arange(n_sweeps * len(order)), len(order))
    if len(order) <= _TOGETHER * _LAG:
        return order[place]
    group, rank = np.divmod(sweep, _TOGETHER)
    return order[place[np.lexsort((place + _LAG * rank, group))]]
