"""Running the moves, and converting between a forest and a vector of counts."""

import math
from typing import Any

import numpy as np

from abm_models.support.jit import kernel
from polyabm.lineage.arrays import MOVE_BUDGET, NO_ACTION, NOBODY, ORPHAN, ROOT, Forest
from polyabm.lineage.edits import commit, is_pinned, roll_back, set_action, spawn
from polyabm.lineage.lines import draw_line, insert_line
from polyabm.lineage.moves import FREE_POOL, add_root, bridge, cross, is_held, regraft, regrow, remove_root
from polyabm.lineage.subtrees import below, grow_from, spawn_children
from polyabm.records import record_type

MOVES = ("regrow", "root", "swap_root", "regraft", "bridge", "cross")
REGROW, ADD_OR_REMOVE_ROOT, SWAP_ROOT, REGRAFT, BRIDGE, CROSS = range(len(MOVES))
# For each move: the running total of the shares, a setting (the longest bridge), and what it has done.
MIXTURE = record_type(f8="cumulative", i8="setting proposed accepted work gain")
FORBIDDING = 1e9  # as the penalty for each unit of violation
_STOPS = (0.5, 0.2, 0.03)
_UNPINNED_SHARE = 0.15  # an unpinned agent is better served by regrowing its ancestors


@kernel(inner=True, inline=True)
def _begin(f: Forest) -> None:
    now = f.now[0]
    now.log_p = now.log_q = 0.0
    now.failed = now.anchors_made = now.anchors_broken = now.queue_end = 0
    now.budget = MOVE_BUDGET


@kernel(inner=True, inline=True)
def _has_room(f: Forest) -> bool:
    return f.now[0].n_free >= 2 * (MOVE_BUDGET + len(f.line))


@kernel(inner=True, inline=True)
def _move_root(f: Forest, rng: np.random.Generator, swap: bool) -> None:
    now, n_before, pool = f.now[0], f.now[0].n_roots, FREE_POOL
    removing = swap or rng.random() < 0.5
    if removing:
        pool = remove_root(f, rng, swap)
    if (swap or not removing) and not now.failed:
        add_root(f, rng, pool)
    if not swap and not now.failed:
        now.log_q += math.log(n_before) if removing else -math.log(n_before + 1)


@kernel(inner=True, inline=True)
def _move_agent(f: Forest, rng: np.random.Generator, move: int, setting: int) -> None:
    now, n_before = f.now[0], f.now[0].n_living
    if n_before == 0:
        now.failed = 1
        return
    index = f.living[below(rng, n_before)]
    if move == REGROW:
        now.failed = f.nodes[index].action == NO_ACTION or is_held(f, index)
        if not now.failed:
            regrow(f, rng, index)
    elif move == CROSS:
        cross(f, rng, index)
    elif not is_pinned(f, index) and rng.random() > _UNPINNED_SHARE:
        now.failed = 1
    elif move == REGRAFT:
        regraft(f, rng, index, _STOPS[below(rng, len(_STOPS))])
    else:
        bridge(f, rng, index, 1 + below(rng, setting))
    if not now.failed:
        now.log_q += math.log(n_before / now.n_living)


@kernel(lean=True)
def run_moves(f: Forest, rng: np.random.Generator, mixture: Any, n_moves: int, penalty: float) -> int:
    """Make Metropolis-Hastings moves, with a penalty on the log weight for each unit of violation.

    Returns the number of moves left to make, which is not 0 only if the forest needs more room.
    """
    now = f.now[0]
    while n_moves > 0 and _has_room(f):
        target, move = rng.random(), 0
        while target >= mixture[move].cumulative:
            move += 1
        record, violation, work = mixture[move], now.violation, now.work
        _begin(f)
        if ADD_OR_REMOVE_ROOT <= move <= SWAP_ROOT:
            _move_root(f, rng, move == SWAP_ROOT)
        else:
            _move_agent(f, rng, move, record.setting)
        log_ratio = now.log_p + now.log_q - penalty * (now.violation - violation)
        if not now.failed and (log_ratio >= 0 or rng.random() < math.exp(log_ratio)):
            record.accepted += 1
            record.gain += now.n_edits
            commit(f)
        elif now.n_edits:
            roll_back(f, 0)
        now.work += 5
        record.proposed += 1
        record.work += now.work - work
        n_moves -= 1
    return n_moves


@kernel(lean=True)
def insert_agents(f: Forest, rng: np.random.Generator, cells: np.ndarray, tries: int, as_roots: bool) -> int:
    """Add a root, or else an agent with a new line of ancestors if that lowers the violation, to each cell.

    This builds a start; it leaves no distribution invariant. Returns the number of cells that were dealt with,
    which is all of them unless the forest needs more room.
    """
    now = f.now[0]
    for done in range(len(cells)):
        if not _has_room(f):
            return done
        c = cells[done]
        for _ in range(tries):
            violation = now.violation
            _begin(f)
            index = spawn(f, c, ROOT if as_roots else ORPHAN)
            if not as_roots:
                length, host = draw_line(f, rng, c, _STOPS[below(rng, len(_STOPS))])
                insert_line(f, rng, index, length, host)
            grow_from(f, rng, index)
            if not now.failed and (as_roots or now.violation < violation):
                commit(f)
                break
            roll_back(f, 0)
    return len(cells)


@kernel(inner=True, inline=True)
def _deal_actions(f: Forest, rng: np.random.Generator, c: int, events: np.ndarray) -> None:
    """Match a cell's agents to its actions, uniformly at random, and add their children."""
    now, index, n = f.now[0], f.cells[c].first, 0
    while index != NOBODY:
        f.queue[n], index, n = index, f.nodes[index].next, n + 1
    for action in range(now.n_actions):
        for _ in range(events[c * now.n_actions + action]):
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
        if f.cells[c].occupancy > 0 and f.cells[c].time < now.steps:
            _deal_actions(f, rng, c, events)
    now.n_edits = 0


@kernel(lean=True)
def read_counts(f: Forest, occupancy: np.ndarray, events: np.ndarray, roots: np.ndarray) -> None:
    """Add the forest's agents to flat arrays of counts."""
    now = f.now[0]
    for i in range(now.n_living):
        node = f.nodes[f.living[i]]
        occupancy[node.cell] += 1
        roots[node.cell] += node.parent == ROOT
        if node.action != NO_ACTION:
            events[node.cell * now.n_actions + node.action] += 1


@kernel(lean=True)
def add_rule(f: Forest, total: np.ndarray) -> None:
    """Add each cell's present action probabilities to `total` (T × S × A)."""
    n_actions = f.now[0].n_actions
    for c in range(len(total) // n_actions):
        for action in range(n_actions):
            total[c * n_actions + action] += f.rule[f.cells[c].row * n_actions + action].p
