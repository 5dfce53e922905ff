"""Lines of ancestors: cutting one out, drawing one backwards in time, and putting one in.

A line is held in the forest's `line`, from the bottom up, as the entry that leads into each cell. It ends at
a `ROOT`, or at a host: an agent that stays. A host with no pinned children loses its subtree to the line. One
with pinned children keeps them all, and changes to the action that gives one child more (a splice), which is
how two observed agents come to be siblings.

Going back from an agent, a cut must stop at a host that is anchored or has other pinned children, and
otherwise stops with probability `stop`. The reverse of putting a line in is cutting it out, so neither the
line nor anything grown beside it may enter an anchored cell.
"""

import math

import numpy as np

from abm_models.support.bundle import prefetch
from abm_models.support.jit import kernel
from polyabm.sampler.moves.lineages.arrays import NO_ACTION, NO_SOURCE, NOBODY, ORPHAN, ROOT, Forest
from polyabm.sampler.moves.lineages.edits import is_pinned, kill, set_action, set_parent, spawn
from polyabm.sampler.moves.lineages.subtrees import (
    draw_option,
    grow,
    prune,
    push,
    push_children,
    spawn_children,
    total_weight,
)


@kernel(inner=True, inline=True)
def parent_cell(f: Forest, c: int, entry: int) -> int:
    """The cell that an entry into `c` comes from."""
    return (f.cells[c].time - 1) * f.n_states + f.entries[entry].parent


@kernel(inner=True, inline=True)
def entry_weight(f: Forest, time: int, parent: int, entry: int) -> float:
    """The probability of an entry's action in the cell `parent`, times the guides of its other children."""
    probability = f.rule[f.spots[parent].row * f.n_actions + f.entries[entry].action].p
    return probability * f.siblings[time * f.n_entries + entry]


@kernel(inner=True, inline=True)
def entry_of(f: Forest, index: int) -> int:
    """The entry by which an agent came from its parent."""
    parent, state = f.nodes[f.nodes[index].parent], f.cells[f.nodes[index].cell].state
    i = f.acts[f.cells[parent.cell].state * f.n_actions + parent.action].children
    while f.children[i].state != state:
        i += 1
    return f.children[i].entry


@kernel(inner=True, inline=True)
def has_other_pins(f: Forest, index: int) -> bool:
    """Whether an agent has a pinned sibling."""
    return f.nodes[f.nodes[index].parent].pins > is_pinned(f, index)


@kernel(inner=True, inline=True)
def extend_cut(f: Forest, length: int, top: int) -> None:
    """Add the parent of `top` to the line being cut, and queue its other children for removal."""
    f.line[length].entry, f.line[length].node = entry_of(f, top), f.nodes[top].parent
    if not has_other_pins(f, top):
        push_children(f, f.nodes[top].parent, top)


@kernel(inner=True)
def cut_line(f: Forest, orphan: int, length: int, host: int) -> None:
    """Remove the line and the queued subtrees beside it. The host is left spliced, or with no action."""
    prune(f, False)
    if f.now[0].failed:
        return
    set_parent(f, orphan, ORPHAN)
    for i in range(length - int(host != ROOT)):
        kill(f, f.line[i].node)
    if host != ROOT:
        set_action(f, host, f.entries[f.line[length - 1].entry].reduced if f.nodes[host].pins else NO_ACTION)


@kernel(inner=True)
def insert_line(f: Forest, rng: np.random.Generator, orphan: int, length: int, host: int) -> None:
    """Put the line in above the orphan, and grow the subtrees beside it."""
    now = f.now[0]
    spliced = host != ROOT and f.nodes[host].pins > 0
    if host != ROOT and not spliced and f.nodes[host].action != NO_ACTION:
        push(f, host)
        prune(f, True)
    if now.failed:
        return
    top = orphan
    for i in range(length):
        entry = f.line[i].entry
        last = i == length - 1 and host != ROOT
        parent = host if last else spawn(f, parent_cell(f, f.nodes[top].cell, entry), ORPHAN)
        set_action(f, parent, f.entries[entry].action)
        set_parent(f, top, parent)
        f.line[i].node = top = parent
    if host == ROOT:
        set_parent(f, top, ROOT)
    head = 0
    for i in range(length - 1 - int(spliced), -1, -1):
        spawn_children(f, f.line[i].node, f.nodes[f.line[i - 1].node if i else orphan].cell)
        if head < now.queue_end:
            # The next generation is complete, so it may act, unless the line has yet to give it siblings.
            end_time = min(f.cells[f.nodes[f.line[i].node].cell].time + 2, f.steps) if i else f.steps
            head = grow(f, rng, head, end_time)
    now.queue_end = 0


@kernel(inner=True, inline=True)
def _host_weight(f: Forest, host: int, entry: int, stop: float) -> float:
    node = f.nodes[host]
    if node.pins == 0:
        total = total_weight(f, node.cell)
        return (
            entry_weight(f, f.cells[node.cell].time, node.cell, entry)
            * (1.0 if node.anchored else stop)
            / total
            if total > 0
            else 0.0
        )
    if node.action != f.entries[entry].reduced:
        return 0.0
    row = f.spots[node.cell].row * f.n_actions
    return f.rule[row + f.entries[entry].action].p / max(f.rule[row + node.action].p, 1e-3)


@kernel(inner=True, inline=True)
def _root_weight(f: Forest, c: int) -> float:
    if f.sites[c].source == NO_SOURCE:
        return 0.0
    source = f.sources[f.sites[c].source]
    quota = f.tallies[source.quota]
    return 0.0 if quota.value >= quota.upper else source.odds * (1e3 if quota.value < quota.lower else 1.0)


@kernel(inner=True, inline=True)
def _look_back(f: Forest, parent: int, time: int, state: int) -> None:
    """Fetch what the next step of a line will read if it goes to this parent."""
    prefetch(f.cells, parent)
    prefetch(f.siblings, (time - 1) * f.n_entries + f.states[state].entries)
    prefetch(f.alpha, parent - f.n_states)
    prefetch(f.spots, parent - f.n_states)


@kernel(inner=True, inline=True)
def _weigh_origins(f: Forest, c: int, stop: float) -> tuple[int, float]:
    """Weigh being a root, then for each entry a new parent and any host. Returns the number and sum."""
    cell = f.cells[c]
    total = f.options[0] = _root_weight(f, c)
    n = 1
    if cell.time > 0:
        for entry in range(f.states[cell.state].entries, f.states[cell.state + 1].entries):
            parent = parent_cell(f, c, entry)
            _look_back(f, parent, cell.time - 1, f.entries[entry].parent)
            fresh, hosted = entry_weight(f, cell.time - 1, parent, entry) * f.alpha[parent] * (1 - stop), 0.0
            host = f.spots[parent].first
            while host != NOBODY:
                hosted += _host_weight(f, host, entry, stop)
                host = f.nodes[host].next
                f.now[0].work += 1
            f.options[n], f.options[n + 1] = fresh, hosted
            total += fresh + hosted
            n += 2
    f.now[0].work += n // 2
    return n, total


@kernel(inner=True, inline=True)
def _draw_host(f: Forest, rng: np.random.Generator, c: int, entry: int, stop: float, total: float) -> int:
    target, host, chosen = rng.random() * total, f.spots[c].first, NOBODY
    while host != NOBODY and target >= 0:
        weight = _host_weight(f, host, entry, stop)
        if weight > 0:
            chosen, target = host, target - weight
        host = f.nodes[host].next
    return chosen


@kernel(inner=True, inline=True)
def _log_stop_chance(f: Forest, length: int, host: int, stop: float) -> float:
    """The log of the chance that a cut takes just this line."""
    passed = length - int(host != ROOT)
    forced = host == ROOT or is_pinned(f, host)
    return passed * math.log1p(-stop) + (0.0 if forced else math.log(stop))


@kernel(inner=True)
def score_line(f: Forest, c: int, length: int, host: int, stop: float) -> None:
    """Note the chances of drawing again, and of having cut, the line that led into cell `c`."""
    now = f.now[0]
    for i in range(length + int(host == ROOT)):
        _, total = _weigh_origins(f, c, stop)
        weight, entry = f.options[0], f.line[i].entry
        if i == length - 1 and host != ROOT:
            weight = _host_weight(f, host, entry, stop)
        elif i < length:
            weight = f.options[1 + 2 * (entry - f.states[f.cells[c].state].entries)]
            c = parent_cell(f, c, entry)
        if not weight > 0:
            now.failed = 1
            return
        now.log_q += math.log(weight / total)
    now.log_q -= _log_stop_chance(f, length, host, stop)


@kernel(inner=True)
def draw_line(f: Forest, rng: np.random.Generator, c: int, stop: float) -> tuple[int, int]:
    """Draw a line back from cell `c`, changing nothing. Returns its length and its host."""
    now, length, host = f.now[0], 0, ORPHAN
    while host == ORPHAN:
        n, total = _weigh_origins(f, c, stop)
        if not total > 0:
            now.failed = 1
            return 0, ROOT
        option = draw_option(f, rng, n, total)
        weight = f.options[option]
        if option == 0:
            host = ROOT
        else:
            entry = f.line[length].entry = f.states[f.cells[c].state].entries + (option - 1) // 2
            c = parent_cell(f, c, entry)
            length += 1
            if option % 2 == 0:
                host = _draw_host(f, rng, c, entry, stop, weight)
                weight = _host_weight(f, host, entry, stop)
        now.log_q -= math.log(weight / total)
    now.log_q += _log_stop_chance(f, length, host, stop)
    return length, host
