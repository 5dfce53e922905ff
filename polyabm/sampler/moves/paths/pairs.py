"""Metropolis moves of two agents at once, which exact totals do not block.

Both proposals are symmetric. One exchanges the two paths over a stretch in which they differ. The other draws
both uniformly over a few steps, so that it can also make or undo two changes that cancel.
"""

import numpy as np

from abm_models.support.jit import kernel
from pf.kernels.stream import below, uniform
from polyabm.sampler.moves.paths.arrays import Paths
from polyabm.sampler.moves.paths.books import swap_in
from polyabm.sampler.moves.paths.draws import accepts, draw_forward, is_held, root_weight, set_ends, step_back
from polyabm.sampler.moves.paths.scores import action_score, place_score, set_aside

_LONGEST = 4  # times in a uniform draw
_FORBIDDEN = 1 << 30  # faults: too many even for the search for a start


@kernel(inner=True, inline=True)
def _local(p: Paths, slot: int, t: int) -> int:
    return p.path[slot * (p.steps + 1) + t] - p.groups[p.slots[slot].group].first_way


@kernel(inner=True)
def _exchange(p: Paths, one: int, other: int, t: int) -> tuple[int, int]:
    """Draft each agent's path as the other's, around a time. Returns the times, which may be none."""
    first, end = t, t
    while end <= p.steps and _local(p, one, end) != _local(p, other, end):
        end += 1
    while end > t and first > p.slots[one].time and _local(p, one, first - 1) != _local(p, other, first - 1):
        first -= 1
    for time in range(first, end):
        p.draft[time] = p.groups[p.slots[one].group].first_way + _local(p, other, time)
        p.draft[p.steps + 1 + time] = p.groups[p.slots[other].group].first_way + _local(p, one, time)
    return (t, t) if first == 0 and is_held(p, one, 0) else (first, end)


@kernel(inner=True)
def _draft_uniformly(p: Paths, slot: int, first: int, end: int, draft: int) -> bool:
    """Any path between the ends of a window that is not proved impossible, with equal chances."""
    group = p.groups[p.slots[slot].group]
    set_ends(p, slot, first, end)
    for place in range(group.size):
        p.entry[place] = p.entry[place] > 0
    for t in range(end - 1, first - 1, -1):
        block = t * len(p.scores)
        for index in range(group.size * p.n_actions):
            way = group.first_way + index
            p.blocks[block + index] = p.possible[way] if t < p.steps else p.ways[way].action == 0
        step_back(p, t, block, group.first_way, 0, group.size)
    return draw_forward(p, group.first_way, first, end, draft, group.size)


@kernel(inner=True)
def _enter(p: Paths, weight: float, sign: int) -> None:
    if weight > 0:
        p.now[0].ledger += sign * np.log(weight)
    else:
        p.now[0].faults += sign * _FORBIDDEN


@kernel(inner=True)
def _change(p: Paths, slot: int, first: int, end: int, draft: int) -> None:
    """Swap a draft in, and put all that this does to the density on the ledger."""
    for t in range(first, end):
        at = slot * (p.steps + 1) + t
        old, new = p.path[at], p.draft[draft + t]
        if old == new:
            continue
        set_aside(p, t, old, -1)
        for way, sign in ((old, -1), (new, 1)):
            there, zeros = place_score(p, t, p.ways[old].state, way)
            then, more = action_score(p, t, p.ways[old].state, way)
            p.now[0].ledger += sign * (there + then)
            p.now[0].faults += sign * (zeros + more)
            _enter(p, p.factors[p.patterns[at] + p.ways[way].place], sign)
            if t == p.slots[slot].time:
                _enter(p, root_weight(p, slot, p.ways[way].place), sign)
        set_aside(p, t, old, 1)
    swap_in(p, slot, first, end, draft)


@kernel(inner=True)
def move_pair(p: Paths, one: int, other: int) -> None:
    """Propose new paths for two agents of the same shape, and accept or reject them together."""
    now, start = p.now[0], p.slots[one].time
    now.work += 4.0
    if uniform(p.stream) < 0.5:
        first, end = _exchange(p, one, other, start + below(p.steps + 1 - start, p.stream))
    else:
        first = start + below(p.steps + 1 - start, p.stream)
        end = min(first + 1 + below(_LONGEST, p.stream), p.steps + 1)
        if not (
            _draft_uniformly(p, one, first, end, 0) and _draft_uniformly(p, other, first, end, p.steps + 1)
        ):
            return
    now.ledger, now.faults = 0.0, 0
    _change(p, one, first, end, 0)
    _change(p, other, first, end, p.steps + 1)
    if not accepts(p):
        swap_in(p, other, first, end, p.steps + 1)
        swap_in(p, one, first, end, 0)
