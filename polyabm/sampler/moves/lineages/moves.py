"""The moves. Each edits the forest, adds the log of its proposal ratio to `log_q`, or sets `failed`."""

import math

import numpy as np

from abm_models.support.jit import kernel
from polyabm.sampler.moves.lineages.arrays import NO_ACTION, NO_SOURCE, NOBODY, ROOT, Forest
from polyabm.sampler.moves.lineages.bridges import redraw_bridge
from polyabm.sampler.moves.lineages.edits import is_pinned, set_action, set_parent, spawn
from polyabm.sampler.moves.lineages.lines import (
    cut_line,
    draw_line,
    extend_cut,
    has_other_pins,
    insert_line,
    parent_cell,
    score_line,
)
from polyabm.sampler.moves.lineages.subtrees import below, grow_from, prune, push


@kernel(inner=True, inline=True)
def is_held(f: Forest, index: int) -> bool:
    """A quick test that is true only if removing an agent's descendants would leave an anchor short."""
    while f.nodes[index].pins > 0:
        index = f.nodes[index].child
        while not is_pinned(f, index):
            index = f.nodes[index].sibling
        cell = f.cells[f.nodes[index].cell]
        if cell.occupancy <= cell.lower:
            return True
    return False


@kernel(inner=True, inline=True)
def _remove(f: Forest, index: int, keep: bool) -> None:
    """Remove a subtree. What remains must satisfy the anchors, a condition that the reverse move shares."""
    now = f.now[0]
    push(f, index)
    prune(f, keep)
    now.failed |= now.anchor_broken


@kernel(inner=True, inline=True)
def regrow(f: Forest, rng: np.random.Generator, index: int) -> None:
    """Replace an agent's action and all its descendants."""
    _remove(f, index, True)
    if not f.now[0].failed:
        grow_from(f, rng, index)


@kernel(inner=True, inline=True)
def _plant_tree(f: Forest, rng: np.random.Generator, c: int) -> None:
    quota = f.tallies[f.sources[f.sites[c].source].quota]
    if quota.value >= quota.upper:
        f.now[0].failed = 1
    else:
        grow_from(f, rng, spawn(f, c, ROOT))


@kernel(inner=True, inline=True)
def _fell_tree(f: Forest, root: int) -> None:
    cell = f.cells[f.nodes[root].cell]
    if cell.occupancy <= cell.lower or is_held(f, root):
        f.now[0].failed = 1
    else:
        _remove(f, root, False)


@kernel(inner=True, inline=True)
def _list_roots(f: Forest, c: int) -> int:
    index, n = f.spots[c].first, 0
    while index != NOBODY:
        f.crowd[n] = index
        index, n = f.nodes[index].next, n + int(f.nodes[index].parent == ROOT)
    return n


@kernel(inner=True, inline=True)
def add_or_remove_root(f: Forest, rng: np.random.Generator, c: int, adding: bool, odds: float) -> None:
    """Add a root to a cell, or remove one, with its tree. Adding is offered `odds` times as often."""
    now, n = f.now[0], _list_roots(f, c)
    if adding:
        now.log_q -= math.log(odds * (n + 1))
        _plant_tree(f, rng, c)
    elif n > 0:
        now.log_q += math.log(odds * n)
        _fell_tree(f, f.crowd[below(rng, n)])
    else:
        now.failed = 1


@kernel(inner=True, inline=True)
def _draw_source(f: Forest, rng: np.random.Generator, pool: int) -> int:
    low, high, target = f.pools[pool], f.pools[pool + 1] - 1, rng.random()
    if not target < f.sources[high].cumulative:
        return NO_SOURCE
    while low < high:
        middle = (low + high) // 2
        low, high = (low, middle) if target < f.sources[middle].cumulative else (middle + 1, high)
    return low


@kernel(inner=True, inline=True)
def swap_root(f: Forest, rng: np.random.Generator) -> None:
    """Replace a random root and its tree by a new one, anywhere in the same pool."""
    now = f.now[0]
    if now.n_roots == 0:
        now.failed = 1
        return
    root = f.roots[below(rng, now.n_roots)]
    old = f.sources[f.sites[f.nodes[root].cell].source]
    new = _draw_source(f, rng, old.pool)
    if old.chance == 0 or new == NO_SOURCE:
        now.failed = 1
        return
    now.log_q += math.log(old.chance / f.sources[new].chance)
    _fell_tree(f, root)
    if not now.failed:
        _plant_tree(f, rng, f.sources[new].cell)


@kernel(inner=True, inline=True)
def _walk_back(f: Forest, rng: np.random.Generator, top: int, stop: float) -> tuple[int, int]:
    length = 0
    while f.nodes[top].parent != ROOT:
        extend_cut(f, length, top)
        parent = f.nodes[top].parent
        length += 1
        if has_other_pins(f, top):
            f.now[0].failed |= f.entries[f.line[length - 1].entry].reduced < 0
            return length, parent
        if f.nodes[parent].anchored or rng.random() < stop:
            return length, parent
        top = parent
    return length, ROOT


@kernel(inner=True, inline=True)
def regraft(f: Forest, rng: np.random.Generator, index: int, stop: float) -> None:
    """Give an agent, which keeps its descendants, a new line of ancestors.

    Both lines are weighed in the forest between the two halves of the move, in which the agent is an orphan.
    """
    now, c = f.now[0], f.nodes[index].cell
    now.wary = 1
    length, host = _walk_back(f, rng, index, stop)
    if not now.failed:
        cut_line(f, index, length, host)
    if not now.failed and host != ROOT and f.nodes[host].action == NO_ACTION:
        grow_from(f, rng, host)
    if not now.failed:
        score_line(f, c, length, host, stop)
    if not now.failed:
        length, host = draw_line(f, rng, c, stop)
    if not now.failed:
        insert_line(f, rng, index, length, host)


@kernel(inner=True, inline=True)
def bridge(f: Forest, rng: np.random.Generator, index: int, length: int) -> None:
    """Reroute the line between an agent and its ancestor `length` steps back."""
    now, top = f.now[0], index
    now.wary = 1
    for i in range(length):
        if f.nodes[top].parent == ROOT or has_other_pins(f, top) or (i > 0 and f.nodes[top].anchored):
            now.failed = 1
            return
        extend_cut(f, i, top)
        top = f.nodes[top].parent
    cut_line(f, index, length, top)
    if not now.failed:
        redraw_bridge(f, rng, f.nodes[top].cell, f.nodes[index].cell, length)
    if not now.failed:
        insert_line(f, rng, index, length, top)


@kernel(inner=True, inline=True)
def _first_action(f: Forest, first_act: int, signature: int) -> int:
    for action in range(f.n_actions):
        if f.acts[first_act + action].signature == signature:
            return action
    return NO_ACTION


@kernel(inner=True, inline=True)
def _exchange_child(f: Forest, parent: int, leaving: int, joining: int) -> None:
    """Change a parent's action to the one that gives `joining` in place of `leaving`, and adopt it."""
    now, node = f.now[0], f.nodes[parent]
    first_act = f.cells[node.cell].state * f.n_actions
    old = f.acts[first_act + node.action]
    change = (
        f.states[f.cells[f.nodes[joining].cell].state].key
        - f.states[f.cells[f.nodes[leaving].cell].state].key
    )
    action = _first_action(f, first_act, old.signature + change)
    if action == NO_ACTION or _first_action(f, first_act, old.signature) != node.action:
        now.failed = 1
        return
    now.log_q += f.acts[first_act + action].log_twins - old.log_twins
    set_action(f, parent, action)
    set_parent(f, joining, parent)


@kernel(inner=True, inline=True)
def _count_children(f: Forest, index: int) -> int:
    act = f.cells[f.nodes[index].cell].state * f.n_actions + f.nodes[index].action
    return f.acts[act + 1].children - f.acts[act].children


@kernel(inner=True, inline=True)
def _partner_chance(f: Forest, state: int, parent: int) -> float:
    """In proportion to the chance that `cross`, from an agent in `state`, picks one child of `parent`."""
    cell, ways = f.cells[f.nodes[parent].cell], 0
    for entry in range(f.states[state].entries, f.states[state + 1].entries):
        ways += f.entries[entry].parent == cell.state
    return ways / (cell.occupancy * _count_children(f, parent))


@kernel(inner=True, inline=True)
def cross(f: Forest, rng: np.random.Generator, index: int) -> None:
    """Swap the parents of an agent and of a near contemporary. The occupancy stays as it is."""
    now, c, parent = f.now[0], f.nodes[index].cell, f.nodes[index].parent
    state, now.failed = f.cells[c].state, 1
    if parent == ROOT:
        return
    entry = f.states[state].entries + below(rng, f.states[state + 1].entries - f.states[state].entries)
    other = f.spots[parent_cell(f, c, entry)].first
    if other == NOBODY:
        return
    for _ in range(below(rng, f.cells[f.nodes[other].cell].occupancy)):
        other = f.nodes[other].next
    if other == parent or f.nodes[other].child == NOBODY:
        return
    partner, now.failed = f.nodes[other].child, 0
    for _ in range(below(rng, _count_children(f, other))):
        partner = f.nodes[partner].sibling
    now.log_q += math.log(_partner_chance(f, state, parent) / _partner_chance(f, state, other))
    _exchange_child(f, parent, index, partner)
    _exchange_child(f, other, partner, index)
