"""Converting between a forest and a vector of counts."""

import numpy as np

from abm_models.support.jit import kernel
from polyabm.sampler.moves.lineages.arrays import MOVE_BUDGET, NO_ACTION, NOBODY, ROOT, Forest
from polyabm.sampler.moves.lineages.edits import set_action, spawn
from polyabm.sampler.moves.lineages.subtrees import below, spawn_children


@kernel(inner=True, inline=True)
def _deal_actions(f: Forest, rng: np.random.Generator, c: int, events: np.ndarray) -> None:
    """Match a cell's agents to its actions, uniformly at random, and add their children."""
    now, index, n = f.now[0], f.spots[c].first, 0
    while index != NOBODY:
        f.queue[n], index, n = index, f.nodes[index].next, n + 1
    for action in range(f.n_actions):
        for _ in range(events[c * f.n_actions + action]):
            chosen = below(rng, n) if n > 1 else 0
            index, n = f.queue[chosen], n - 1
            f.queue[chosen] = f.queue[n]
            now.queue_end, now.budget, now.failed, now.n_edits = n, MOVE_BUDGET, 0, 0
            set_action(f, index, action)
            spawn_children(f, index, NOBODY)


@kernel(lean=True)
def plant(f: Forest, rng: np.random.Generator, events: np.ndarray, roots: np.ndarray) -> None:
    """Fill an empty forest from flat counts of events and roots that satisfy continuity."""
    now = f.now[0]
    for c in range(len(roots)):
        for _ in range(roots[c]):
            now.n_edits = 0
            spawn(f, c, ROOT)
        if f.spots[c].first != NOBODY and f.cells[c].time < f.steps:
            _deal_actions(f, rng, c, events)
    now.n_edits = 0


@kernel(lean=True)
def read_counts(f: Forest, occupancy: np.ndarray, events: np.ndarray, roots: np.ndarray) -> None:
    """Add the forest's agents to flat arrays of counts."""
    for c in range(len(f.spots)):
        index = f.spots[c].first
        while index != NOBODY:
            node = f.nodes[index]
            occupancy[c] += 1
            roots[c] += node.parent == ROOT
            if node.action != NO_ACTION:
                events[c * f.n_actions + node.action] += 1
            index = node.next


@kernel(lean=True)
def add_rule(f: Forest, total: np.ndarray) -> None:
    """Add each cell's present action probabilities to `total` (T × S × A)."""
    n_actions = f.n_actions
    for c in range(len(total) // n_actions):
        for action in range(n_actions):
            total[c * n_actions + action] += f.rule[f.spots[c].row * n_actions + action].p
