"""One agent's path in a window of times: a backward filter, and then a forward draw.

The draw is exact but for tallies that span steps and for bounds on the counts, which accept or reject it.
"""

import numpy as np

from abm_models.support.jit import kernel
from pf.kernels.stream import uniform
from polyabm.sampler.moves.paths.arrays import GONE, SMALL, Paths
from polyabm.sampler.moves.paths.binary import draft_binary
from polyabm.sampler.moves.paths.books import swap_in
from polyabm.sampler.moves.paths.scores import recall, weigh_ways


@kernel(inner=True)
def root_weight(p: Paths, slot: int, place: int) -> float:
    """The odds of beginning in a place. The optional slots of a quota share its roots in every order."""
    its, now = p.slots[slot], p.ways[p.path[slot * (p.steps + 1) + p.slots[slot].time]]
    for root in range(its.first_root, its.end_root):
        if p.roots[root].place == place:
            others = p.known[p.first_root + p.roots[root].cell] - (now.state != GONE)
            return p.odds[p.roots[root].source] / (its.peers - others if its.optional else 1)
    return float(its.optional and place == p.groups[its.group].size - 1)


@kernel(inner=True, inline=True)
def is_held(p: Paths, slot: int, first: int) -> bool:
    """Whether the place at the first time of a window must stay."""
    return first > p.slots[slot].time or (first == 0 and p.now[0].held != 0)


@kernel(inner=True)
def set_ends(p: Paths, slot: int, first: int, end: int) -> None:
    """The weights of the places in which a window can begin and end."""
    size, base = p.groups[p.slots[slot].group].size, slot * (p.steps + 1)
    for place in range(size):
        p.onward[end * size + place] = end > p.steps or place == p.ways[p.path[base + end]].place
        if is_held(p, slot, first):
            p.entry[place] = place == p.ways[p.path[base + first]].place
        else:
            p.entry[place] = root_weight(p, slot, place)


@kernel(inner=True)
def _weigh_needed(p: Paths, slot: int, t: int, first: int) -> int:
    """A step's block, with only the places that the agent's own observations and its future allow."""
    group, at = p.groups[p.slots[slot].group], slot * (p.steps + 1) + t
    for place in range(group.size):
        total, ways = 0.0, group.first_way + place * p.n_actions
        for way in range(ways, ways + p.n_actions):
            total += (p.possible[way] or t == p.steps) * p.onward[(t + 1) * group.size + p.children[way]]
        allowed = p.factors[p.patterns[at] + place] > 0 and (t > first or p.entry[place] > 0)
        p.mass[t * group.size + place] = total * allowed
    weigh_ways(p, t, p.path[at], t * len(p.scores), False)
    return t * len(p.scores)


@kernel(inner=True, inline=True)
def step_back(p: Paths, t: int, block: int, ways: int, pattern: int, size: int) -> None:
    """The weight of all that can follow from each place at a time, given that at the next."""
    whole = 0.0
    for place in range(size):
        total = 0.0
        for index in range(place * p.n_actions, (place + 1) * p.n_actions):
            total += p.blocks[block + index] * p.onward[(t + 1) * size + p.children[ways + index]]
        p.mass[t * size + place] = total
        p.onward[t * size + place] = total = total * p.factors[pattern + place]
        whole += total
    p.block_of[t] = block
    if 0 < whole < SMALL or whole > 1 / SMALL:
        for place in range(size):
            p.onward[t * size + place] /= whole


@kernel(inner=True, inline=True)
def _first_place(p: Paths, first: int, size: int) -> int:
    total, chosen = 0.0, -1
    for place in range(size):
        total += p.entry[place] * p.onward[first * size + place]
    left = uniform(p.stream) * total
    for place in range(size):
        weight = p.entry[place] * p.onward[first * size + place]
        if weight > 0 and left >= 0:
            chosen, left = place, left - weight
    return chosen


@kernel(inner=True)
def draw_forward(p: Paths, ways: int, first: int, end: int, draft: int, size: int) -> bool:
    """Write a draft from the filter's weights, unless they have all underflowed."""
    place = _first_place(p, first, size)
    if place < 0:
        return False
    for t in range(first, end):
        left, block, chosen = uniform(p.stream) * p.mass[t * size + place], p.block_of[t], 0
        for index in range(place * p.n_actions, (place + 1) * p.n_actions):
            weight = p.blocks[block + index] * p.onward[(t + 1) * size + p.children[ways + index]]
            if weight > 0:
                chosen, left = index, left - weight
                if left < 0:
                    break
        p.draft[draft + t], place = ways + chosen, p.children[ways + chosen]
    return True


@kernel(inner=True)
def _draft(p: Paths, slot: int, first: int, end: int, size: int) -> bool:
    group, base = p.slots[slot].group, slot * (p.steps + 1)
    ways, signature = p.groups[group].first_way, p.signatures[group]
    for t in range(end - 1, first - 1, -1):
        block = recall(p, t, p.path[base + t], signature) if signature else _weigh_needed(p, slot, t, first)
        step_back(p, t, block, ways, p.patterns[base + t], size)
    return draw_forward(p, ways, first, end, 0, size)


@kernel(inner=True, inline=True)
def accepts(p: Paths) -> bool:
    """The Metropolis rule, on the ledger."""
    now = p.now[0]
    gain = now.ledger - (now.penalty * now.faults if now.faults else 0.0)
    return gain >= 0 or np.log(uniform(p.stream)) < gain


@kernel(inner=True)
def redraw(p: Paths, slot: int, first: int, end: int) -> None:
    """Draw an agent's path over some times afresh."""
    group, now = p.slots[slot].group, p.now[0]
    size = p.groups[group].size
    set_ends(p, slot, first, end)
    binary = p.groups[group].binary and p.signatures[group] != 0
    drafted = draft_binary(p, slot, first, end) if binary else _draft(p, slot, first, end, size)
    now.work += 1 + (end - first) * (0.2 if binary else 0.2 + 0.05 * size * p.n_actions)
    if drafted:
        now.ledger, now.faults = 0.0, 0
        swap_in(p, slot, first, end, 0)
        if not accepts(p):
            swap_in(p, slot, first, end, 0)
