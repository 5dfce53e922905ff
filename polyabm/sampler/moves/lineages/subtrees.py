"""Growing and removing subtrees, breadth first through the forest's queue.

An agent draws action a in proportion to π(a | state, sensed) × reach(a). Growth runs in order of time, so
each agent senses what it will sense in the finished forest. The chance of growing an existing subtree can
therefore be read off the forest as it stands.
"""

import math

import numpy as np

from abm_models.support.bundle import prefetch
from abm_models.support.jit import kernel
from polyabm.sampler.moves.lineages.arrays import NO_ACTION, NOBODY, Forest
from polyabm.sampler.moves.lineages.edits import kill, set_action, spawn

_SMALL = 1e-150


@kernel(inner=True, inline=True)
def below(rng: np.random.Generator, n: int) -> int:
    """A uniform draw from 0 to n - 1."""
    return int(rng.random() * n)


@kernel(inner=True, inline=True)
def draw_option(f: Forest, rng: np.random.Generator, n: int, total: float) -> int:
    """An index below n, in proportion to the forest's `options`. Rounding never picks a zero weight."""
    target, chosen, running = rng.random() * total, 0, 0.0
    for i in range(n - 1):
        running += f.options[i]
        chosen += running <= target
    while f.options[chosen] == 0:
        chosen -= 1
    return chosen


@kernel(inner=True, inline=True)
def action_weight(f: Forest, c: int, action: int) -> float:
    """The weight with which an agent in a cell draws an action."""
    n_actions = f.n_actions
    return f.rule[f.spots[c].row * n_actions + action].p * f.reach[c * n_actions + action]


@kernel(inner=True, inline=True)
def total_weight(f: Forest, c: int) -> float:
    """The sum of `action_weight` over the actions."""
    total = 0.0
    for action in range(f.n_actions):
        total += action_weight(f, c, action)
    return total


@kernel(inner=True, inline=True)
def push(f: Forest, index: int) -> None:
    """Queue an agent, or fail the move if that would pass its budget."""
    now = f.now[0]
    if now.budget == 0:
        now.failed = 1
    else:
        now.budget -= 1
        f.queue[now.queue_end] = index
        now.queue_end += 1


@kernel(inner=True, inline=True)
def push_children(f: Forest, index: int, but: int) -> None:
    """Queue all of an agent's children but one."""
    child = f.nodes[index].child
    while child != NOBODY:
        if child != but:
            push(f, child)
        child = f.nodes[child].sibling


@kernel(inner=True, inline=True)
def spawn_children(f: Forest, index: int, but_cell: int) -> None:
    """Add and queue the children that an agent's action gives, leaving out one that is in `but_cell`."""
    now, c = f.now[0], f.nodes[index].cell
    act = f.cells[c].pattern * f.n_actions + f.nodes[index].action
    for i in range(f.litters[act], f.litters[act + 1]):
        if c + f.offspring[i] == but_cell:
            but_cell = NOBODY
        elif not now.failed:
            push(f, spawn(f, c + f.offspring[i], index))


@kernel(inner=True, inline=True)
def _look_ahead(f: Forest, c: int) -> None:
    """Waiting for memory is most of the cost of a new cell, so fetch all that a child might enter."""
    first = f.cells[c].pattern * f.n_actions
    for i in range(f.litters[first], f.litters[first + f.n_actions]):
        prefetch(f.cells, c + f.offspring[i])
        prefetch(f.spots, c + f.offspring[i])
        prefetch(f.reach, (c + f.offspring[i]) * f.n_actions)


@kernel(inner=True)
def grow(f: Forest, rng: np.random.Generator, head: int, end_time: int) -> int:
    """Let the queued agents from `head` on act, up to `end_time`. Returns the new head."""
    now, chance = f.now[0], 1.0
    while head < now.queue_end and not now.failed:
        index = f.queue[head]
        c = f.nodes[index].cell
        if f.cells[c].time >= end_time:
            break
        _look_ahead(f, c)
        total = 0.0
        for action in range(f.n_actions):
            f.options[action] = action_weight(f, c, action)
            total += f.options[action]
        if not total > 0:
            now.failed = 1
            break
        action = draw_option(f, rng, f.n_actions, total)
        chance *= f.options[action] / total
        if chance < _SMALL:
            now.log_q, chance = now.log_q - math.log(chance), 1.0
        set_action(f, index, action)
        spawn_children(f, index, NOBODY)
        head += 1
    if chance != 1.0:
        now.log_q -= math.log(chance)
    return head


@kernel(inner=True, inline=True)
def _survey(f: Forest) -> None:
    now, chance, head = f.now[0], 1.0, 0
    while head < now.queue_end and not now.failed:
        node = f.nodes[f.queue[head]]
        if node.action != NO_ACTION:
            weight = action_weight(f, node.cell, node.action)
            if weight > 0:
                chance *= weight / total_weight(f, node.cell)
            elif not now.lenient:
                now.failed = 1
                return
            if chance < _SMALL:
                now.log_q, chance = now.log_q + math.log(chance), 1.0
            push_children(f, f.queue[head], NOBODY)
        head += 1
    now.log_q += math.log(chance)


@kernel(inner=True)
def prune(f: Forest, keep_first: bool) -> None:
    """Remove the queued agents with their descendants, noting the chance of growing them again.

    With `keep_first`, the first one stays, without its action.
    """
    now = f.now[0]
    _survey(f)
    if not now.failed:
        for i in range(now.queue_end - 1, int(keep_first) - 1, -1):
            kill(f, f.queue[i])
        if keep_first:
            set_action(f, f.queue[0], NO_ACTION)
    now.queue_end = 0


@kernel(inner=True, inline=True)
def grow_from(f: Forest, rng: np.random.Generator, index: int) -> None:
    """Grow the whole subtree of an agent that has no action."""
    push(f, index)
    grow(f, rng, 0, f.steps)
    f.now[0].queue_end = 0
