"""Edits to a forest. Each keeps the counts, sensors, log weight and violation up to date, and can be undone.

The violation is the total distance from all constraints, and is 0 exactly when the forest is feasible. Terms
of the weight that are zero count as violations instead.
"""

import math

import numpy as np

from abm_models.support.jit import kernel
from polyabm.sampler.moves.lineages.arrays import NO_ACTION, NOBODY, ORPHAN, ROOT, Forest
from polyabm.sampler.target.tallies import NO_TABLE

SPAWNED, KILLED, ACTED, MOVED = range(4)


@kernel(inner=True, inline=True)
def _tally(f: Forest, index: int, change: int) -> None:
    now, tally = f.now[0], f.tallies[index]
    old, new = tally.value, tally.value + change
    tally.value = new
    was, becomes = min(max(old, tally.lower), tally.upper), min(max(new, tally.lower), tally.upper)
    now.violation += abs(new - becomes) - abs(old - was)
    if tally.offset != NO_TABLE:
        before, after = f.likelihood[tally.offset + was], f.likelihood[tally.offset + becomes]
        now.violation += int(after == -np.inf) - int(before == -np.inf)
        now.log_p += (after if after > -np.inf else 0.0) - (before if before > -np.inf else 0.0)


@kernel(inner=True, inline=True)
def _tally_members(f: Forest, c: int, action: int, sign: int) -> None:
    for i in range(f.cells[c].first_member, f.cells[c].end_member):
        if f.members[i].action == action:
            _tally(f, f.members[i].tally, sign * f.members[i].weight)


@kernel(inner=True, inline=True)
def _shift_row(f: Forest, c: int, shift: int) -> None:
    """Move a cell to another row of the rule, and rescore what its agents do."""
    now, spot = f.now[0], f.spots[c]
    old = spot.row
    spot.row = old + shift
    other = spot.first
    while other != NOBODY:
        action = f.nodes[other].action
        if action != NO_ACTION:
            before, after = f.rule[old * f.n_actions + action], f.rule[(old + shift) * f.n_actions + action]
            now.log_p += after.log_p - before.log_p
            now.violation += int(after.p == 0) - int(before.p == 0)
        other = f.nodes[other].next


@kernel(inner=True, inline=True)
def _sense(f: Forest, c: int, sign: int) -> None:
    cell, work = f.cells[c], 0
    pattern, home = f.patterns[cell.pattern], cell.time * f.n_forms + cell.state
    for i in range(pattern.first, pattern.end):
        form = f.seen[i]
        old = f.readings[home + form.shift]
        new = old + sign * form.weight
        f.readings[home + form.shift] = new
        change = min(new, form.top) - min(old, form.top)
        if change != 0:
            for j in range(form.first, form.end):
                _shift_row(f, c + form.shift + f.watchers[j].shift, change * f.watchers[j].stride)
                work += 1
    f.now[0].work += work


@kernel(inner=True, inline=True)
def _occupy(f: Forest, c: int, sign: int) -> None:
    now, cell = f.now[0], f.cells[c]
    higher = cell.occupancy + (sign > 0)  # the greater of the old and the new occupancy
    cell.occupancy += sign
    now.violation += sign * (int(higher > cell.upper) - int(higher <= cell.lower))
    now.work += 4
    _tally_members(f, c, NO_ACTION, sign)
    if cell.time < f.steps:
        _sense(f, c, sign)


@kernel(inner=True, inline=True)
def _score_action(f: Forest, index: int, sign: int) -> None:
    now, node = f.now[0], f.nodes[index]
    if node.action == NO_ACTION:
        return
    cell = f.cells[node.cell]
    entry = f.rule[f.spots[node.cell].row * f.n_actions + node.action]
    now.log_p += sign * entry.log_p
    now.violation += sign * int(entry.p == 0)
    _tally_members(f, node.cell, node.action, sign)
    if f.fermionic and cell.occupancy > 1:
        other = f.spots[node.cell].first
        while other != NOBODY and (other == index or f.nodes[other].action != node.action):
            other = f.nodes[other].next
        now.violation += sign * int(other != NOBODY)


@kernel(inner=True, inline=True)
def is_pinned(f: Forest, index: int) -> bool:
    """Whether the agent or one of its descendants stands in an anchored cell."""
    return f.nodes[index].anchored + f.nodes[index].pins > 0


@kernel(inner=True, inline=True)
def _pin_upwards(f: Forest, index: int, sign: int) -> None:
    while index >= 0:
        was = is_pinned(f, index)
        f.nodes[index].pins += sign
        if was == is_pinned(f, index):
            break
        index = f.nodes[index].parent


@kernel(inner=True, inline=True)
def _score_root(f: Forest, index: int, sign: int) -> None:
    source = f.sources[f.sites[f.nodes[index].cell].source]
    f.now[0].log_p += sign * source.log_odds
    if source.clumped:
        others = f.tallies[source.quota].value - (sign < 0)
        f.now[0].log_p += sign * (math.log1p(others * source.crowding) if others else source.first)
    _tally(f, source.quota, sign)


@kernel(inner=True, inline=True)
def _link(f: Forest, index: int) -> None:
    now, node = f.now[0], f.nodes[index]
    if node.parent >= 0:
        node.sibling = f.nodes[node.parent].child
        f.nodes[node.parent].child = index
        if is_pinned(f, index):
            _pin_upwards(f, node.parent, 1)
    elif node.parent == ROOT:
        node.root_at = now.n_roots
        f.roots[now.n_roots] = index
        now.n_roots += 1
        _score_root(f, index, 1)


@kernel(inner=True, inline=True)
def _unlink(f: Forest, index: int) -> None:
    now, node = f.now[0], f.nodes[index]
    if node.parent >= 0:
        other = f.nodes[node.parent].child
        if other == index:
            f.nodes[node.parent].child = node.sibling
        else:
            while f.nodes[other].sibling != index:
                other = f.nodes[other].sibling
            f.nodes[other].sibling = node.sibling
        if is_pinned(f, index):
            _pin_upwards(f, node.parent, -1)
    elif node.parent == ROOT:
        now.n_roots -= 1
        f.roots[node.root_at] = f.roots[now.n_roots]
        f.nodes[f.roots[now.n_roots]].root_at = node.root_at
        _score_root(f, index, -1)


@kernel(inner=True, inline=True)
def _place(f: Forest, index: int) -> None:
    now, node = f.now[0], f.nodes[index]
    spot = f.spots[node.cell]
    _occupy(f, node.cell, 1)
    node.next, node.previous = spot.first, NOBODY
    if spot.first != NOBODY:
        f.nodes[spot.first].previous = index
    spot.first = index
    now.n_living += 1
    _link(f, index)


@kernel(inner=True, inline=True)
def _lift(f: Forest, index: int) -> None:
    now, node = f.now[0], f.nodes[index]
    _unlink(f, index)
    now.n_living -= 1
    if node.previous == NOBODY:
        f.spots[node.cell].first = node.next
    else:
        f.nodes[node.previous].next = node.next
    if node.next != NOBODY:
        f.nodes[node.next].previous = node.previous
    _occupy(f, node.cell, -1)


@kernel(inner=True, inline=True)
def _release(f: Forest, index: int) -> None:
    now = f.now[0]
    f.nodes[index].next = now.first_free
    now.first_free = index
    now.n_free += 1


@kernel(inner=True, inline=True)
def _note(f: Forest, kind: int, index: int, value: int) -> None:
    edit = f.journal[f.now[0].n_edits]
    edit.kind, edit.node, edit.value = kind, index, value
    f.now[0].n_edits += 1


@kernel(inner=True, inline=True)
def spawn(f: Forest, c: int, parent: int) -> int:
    """Add an agent with no action yet to a cell, under a parent, or as a `ROOT` or an `ORPHAN`."""
    now = f.now[0]
    index = now.first_free
    node = f.nodes[index]
    now.first_free = node.next
    now.n_free -= 1
    node.cell, node.action, node.parent, node.child, node.pins = c, NO_ACTION, parent, NOBODY, 0
    node.anchored = f.cells[c].lower != 0
    now.failed |= now.wary & (node.anchored | (c == now.guarded))
    _place(f, index)
    _note(f, SPAWNED, index, 0)
    return index


@kernel(inner=True, inline=True)
def kill(f: Forest, index: int) -> None:
    """Remove an agent that has no children."""
    _score_action(f, index, -1)
    _lift(f, index)
    now, c = f.now[0], f.nodes[index].cell
    now.anchor_broken |= f.cells[c].occupancy < f.cells[c].lower
    now.failed |= now.wary & (c == now.guarded)
    _note(f, KILLED, index, 0)


@kernel(inner=True, inline=True)
def _change_action(f: Forest, index: int, action: int) -> None:
    _score_action(f, index, -1)
    f.nodes[index].action = action
    _score_action(f, index, 1)


@kernel(inner=True, inline=True)
def set_action(f: Forest, index: int, action: int) -> None:
    """Change an agent's action. The caller makes its children match."""
    _note(f, ACTED, index, f.nodes[index].action)
    _change_action(f, index, action)


@kernel(inner=True, inline=True)
def _change_parent(f: Forest, index: int, parent: int) -> None:
    _unlink(f, index)
    f.nodes[index].parent = parent
    _link(f, index)


@kernel(inner=True, inline=True)
def set_parent(f: Forest, index: int, parent: int) -> None:
    """Move an agent, with its descendants, under another parent."""
    _note(f, MOVED, index, f.nodes[index].parent)
    _change_parent(f, index, parent)


@kernel(inner=True, inline=True)
def commit(f: Forest) -> None:
    """Keep the edits. Only now are the nodes of removed agents free for reuse."""
    for i in range(f.now[0].n_edits):
        if f.journal[i].kind == KILLED:
            _release(f, f.journal[i].node)
    f.now[0].n_edits = 0


@kernel(inner=True)
def roll_back(f: Forest, mark: int) -> None:
    """Undo the edits, back to when the journal had `mark` of them."""
    for i in range(f.now[0].n_edits - 1, mark - 1, -1):
        edit = f.journal[i]
        if edit.kind == SPAWNED:
            _lift(f, edit.node)
            _release(f, edit.node)
        elif edit.kind == KILLED:
            _place(f, edit.node)
            _score_action(f, edit.node, 1)
        elif edit.kind == ACTED:
            _change_action(f, edit.node, edit.value)
        else:
            _change_parent(f, edit.node, edit.value)
    f.now[0].n_edits = mark


@kernel(lean=True)
def clear(f: Forest) -> None:
    """Remove every agent."""
    for c in range(len(f.spots)):
        while f.spots[c].first != NOBODY:
            index = f.spots[c].first
            node = f.nodes[index]
            node.parent = ROOT if node.parent == ROOT else ORPHAN  # any parent has gone already
            _score_action(f, index, -1)
            _lift(f, index)
            _release(f, index)
