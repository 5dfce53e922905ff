"""Keeping the readings, the tallies and the paths in step with a chain's counts.

The books hold whole numbers, so they depend on the counts alone, and not on how the chain got there.
"""

import numpy as np

from abm_models.support.bundle import prefetch
from abm_models.support.jit import kernel
from pf.kernels.stream import uniform
from polyabm.sampler.moves.paths.arrays import GONE, Paths
from polyabm.sampler.moves.paths.sensing import add_to_readings, add_watchers


@kernel(inner=True, inline=True)
def tally_term(p: Paths, index: int, value: int) -> tuple[float, int]:
    """A tally's log-likelihood at a value or, where it has none, how many faults that makes."""
    tally = p.tallies[index]
    if value < tally.lower or value > tally.upper:
        return 0.0, max(tally.lower - value, value - tally.upper)
    term = p.likelihood[tally.offset + value]
    return (term, 0) if term > -np.inf else (0.0, 1)


@kernel(inner=True)
def count_in_tallies(p: Paths, position: int, n: int) -> None:
    """Add n at a position of the counts. The change in the tallies that span steps goes on the ledger."""
    for entry in range(p.tally_start[position], p.tally_start[position + 1]):
        index = p.tally_entries[entry].tally
        before = p.values[index]
        p.values[index] = before + n * p.tally_entries[entry].weight
        if p.tallies[index].spans:
            old, new = tally_term(p, index, before), tally_term(p, index, p.values[index])
            p.now[0].ledger += new[0] - old[0]
            p.now[0].faults += new[1] - old[1]


@kernel(inner=True, inline=True)
def _add(p: Paths, position: int, n: int) -> None:
    before = p.known[position]
    p.known[position] = p.counts[position] = before + n
    if len(p.upper):
        p.now[0].faults += max(before + n - p.upper[position], 0) - max(before - p.upper[position], 0)
    if len(p.tallies):
        count_in_tallies(p, position, n)


@kernel(inner=True, inline=True)
def add_agents(p: Paths, t: int, state: int, n: int) -> None:
    """Put n more agents in a cell."""
    if state != GONE:
        _add(p, t * p.n_states + state, n)
        if t < p.steps:
            add_to_readings(p, t, state, n)


@kernel(inner=True, inline=True)
def add_events(p: Paths, t: int, way: int, n: int) -> None:
    """Let n more agents go one way."""
    its = p.ways[way]
    if its.state != GONE and t < p.steps:
        _add(p, p.first_event + (t * p.n_states + its.state) * p.n_actions + its.action, n)
        add_watchers(p, t, its.panel, its.action, n)
        p.contexts[its.context + t] += n * its.key


@kernel(inner=True, inline=True)
def add_roots(p: Paths, t: int, state: int, n: int) -> None:
    """Let n more agents start or arrive in a cell."""
    if state != GONE:
        _add(p, p.first_root + t * p.n_states + state, n)


@kernel(inner=True)
def _book(p: Paths, position: int) -> None:
    """Take in one count that another move has changed."""
    n, action = p.counts[position] - p.known[position], 0
    if position < p.first_event:
        t, state = divmod(position, p.n_states)
        add_agents(p, t, state, n)
    elif position < p.first_root:
        cell, action = divmod(position - p.first_event, p.n_actions)
        t, state = divmod(cell, p.n_states)
        add_events(p, t, p.first_way[state] + action, n)
    else:
        t, state = divmod(position - p.first_root, p.n_states)
        add_roots(p, t, state, n)
    p.stale[p.ways[p.first_way[state]].group] = True


@kernel(inner=True, inline=True)
def _claim(p: Paths, t: int, state: int) -> int:
    """One of the actions that the agents in a cell took, and that no path has yet."""
    first, left = p.first_event + (t * p.n_states + state) * p.n_actions, 0
    for action in range(p.n_actions):
        left += p.known[first + action]
    pick, action = int(uniform(p.stream) * left) if left > 1 else 0, 0
    while pick >= p.known[first + action]:
        pick -= p.known[first + action]
        action += 1
    p.known[first + action] -= 1
    return action


@kernel(inner=True)
def _claim_root(p: Paths, slot: int) -> int:
    """The place of one of the quota's roots that no path has yet, or of nobody. Slots are alike in this."""
    its = p.slots[slot]
    pick = int(uniform(p.stream) * its.peers_left) if its.peers_left > 1 else 0
    for root in range(its.first_root, its.end_root):
        position = p.first_root + p.roots[root].cell
        if pick < p.known[position]:
            p.known[position] -= 1
            return p.roots[root].place
        pick -= p.known[position]
    return p.groups[its.group].size - 1


@kernel(inner=True)
def _trace(p: Paths, slot: int) -> None:
    """Follow one agent through the counts, and take its events out of `known`."""
    its, place = p.slots[slot], _claim_root(p, slot)
    for t in range(its.time, p.steps + 1):
        way = p.groups[its.group].first_way + place * p.n_actions
        if t < p.steps and p.ways[way].state != GONE:
            way += _claim(p, t, p.ways[way].state)
        p.path[slot * (p.steps + 1) + t] = way
        place = p.children[way]


@kernel(inner=True)
def _give_back(p: Paths, slot: int) -> None:
    start = p.slots[slot].time
    for t in range(start, p.steps + 1):
        way = p.ways[p.path[slot * (p.steps + 1) + t]]
        if way.state != GONE:
            cell = t * p.n_states + way.state
            if t == start:
                p.known[p.first_root + cell] += 1
            if t < p.steps:
                p.known[p.first_event + cell * p.n_actions + way.action] += 1


@kernel(inner=True)
def catch_up(p: Paths) -> None:
    """Take in the counts, and match the agents that share states afresh, uniformly at random."""
    for first in range(0, len(p.known), 256):
        end, differ = min(first + 256, len(p.known)), 0
        for position in range(first, end):
            differ |= p.known[position] ^ p.counts[position]
        for position in range(first, end if differ else first):
            if p.known[position] != p.counts[position]:
                _book(p, position)
    for slot in range(len(p.slots)):
        if p.stale[p.slots[slot].group]:
            _trace(p, slot)
    for slot in range(len(p.slots)):
        if p.stale[p.slots[slot].group]:
            _give_back(p, slot)
    for group in range(len(p.groups)):
        p.stale[group] = not p.groups[group].solitary


@kernel(inner=True, inline=True)
def _fetch(p: Paths, t: int, current: int) -> None:
    """A path's counts lie far apart in memory, so ask for all that will change before the first is needed."""
    way = p.ways[current]
    cell = t * p.n_states + way.state
    for position in (cell, p.first_event + cell * p.n_actions):
        prefetch(p.known, position)
        prefetch(p.counts, position)
    prefetch(p.taken, (t * len(p.panels) + way.panel) * p.n_actions)


@kernel(inner=True)
def swap_in(p: Paths, slot: int, first: int, end: int, draft: int) -> None:
    """Exchange a draft with an agent's path, over these times. Doing so twice changes nothing."""
    base, n_changed = slot * (p.steps + 1), 0
    for t in range(first, end):
        p.changed[n_changed] = t
        n_changed += p.path[base + t] != p.draft[draft + t]
    for index in range(n_changed):
        _fetch(p, p.changed[index], p.path[base + p.changed[index]])
    for index in range(n_changed):
        t = p.changed[index]
        old, new = p.path[base + t], p.draft[draft + t]
        p.path[base + t], p.draft[draft + t] = new, old
        add_events(p, t, old, -1)
        add_events(p, t, new, 1)
        before, after = p.ways[old].state, p.ways[new].state
        if before != after:
            add_agents(p, t, before, -1)
            add_agents(p, t, after, 1)
            if t == p.slots[slot].time:
                add_roots(p, t, before, -1)
                add_roots(p, t, after, 1)
    p.now[0].work += n_changed
