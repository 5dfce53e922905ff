"""The weight of each way that one agent could take in a step, given what all the others do.

A way has a score, which is a logarithm, and a number of faults: factors of zero, or the distance of a tally
from the counts that it allows. Both are up to a constant. A chain allows no fault; the search for a start
pays `now.penalty` for each.
"""

import numpy as np

from abm_models.support.jit import kernel
from polyabm.sampler.moves.paths.arrays import GONE, Paths
from polyabm.sampler.moves.paths.books import tally_term
from polyabm.sampler.moves.paths.sensing import add_watchers, chance, effect, find_changes

_NEVER = 1 << 40  # faults


@kernel(inner=True, inline=True)
def _event(p: Paths, t: int, way: int) -> int:
    return p.first_event + (t * p.n_states + p.ways[way].state) * p.n_actions + p.ways[way].action


@kernel(inner=True)
def _shift_tallies(p: Paths, position: int, n: int) -> None:
    for entry in range(p.tally_start[position], p.tally_start[position + 1]):
        p.values[p.tally_entries[entry].tally] += n * p.tally_entries[entry].weight


@kernel(inner=True)
def set_aside(p: Paths, t: int, way: int, n: int) -> None:
    """With n = -1, take an agent out of its panel and its tallies, to score its ways; 1 puts it back."""
    its = p.ways[way]
    if its.state == GONE:
        return
    if t < p.steps:
        add_watchers(p, t, its.panel, its.action, n)
    if p.tallied[its.group]:
        _shift_tallies(p, t * p.n_states + its.state, n)
        if t < p.steps:
            _shift_tallies(p, _event(p, t, way), n)


@kernel(inner=True)
def _tallies_effect(p: Paths, position: int) -> tuple[float, int]:
    total, faults = 0.0, 0
    for entry in range(p.tally_start[position], p.tally_start[position + 1]):
        index = p.tally_entries[entry].tally
        if not p.tallies[index].spans:
            old = tally_term(p, index, p.values[index])
            new = tally_term(p, index, p.values[index] + p.tally_entries[entry].weight)
            total, faults = total + new[0] - old[0], faults + new[1] - old[1]
    return total, faults


@kernel(inner=True)
def place_score(p: Paths, t: int, old: int, way: int) -> tuple[float, int]:
    """Of being in a way's state and not in `old`, for an agent that is set aside. It sets `change`."""
    its, total, faults = p.ways[way], 0.0, 0
    if t < p.steps and its.state != old:
        total, faults = effect(p, t, old, its.state)
    if its.state != GONE and t < p.steps:
        find_changes(p, t, its.panel, old, its.state)
    if its.state != GONE and p.tallied[its.group]:
        term, zeros = _tallies_effect(p, t * p.n_states + its.state)
        total, faults = total + term, faults + zeros
    return total, faults


@kernel(inner=True)
def action_score(p: Paths, t: int, old: int, way: int) -> tuple[float, int]:
    """Of a way's action, just after `place_score`."""
    its = p.ways[way]
    if its.state == GONE or t == p.steps:
        return 0.0, _NEVER if its.action else 0
    if not p.possible[way]:
        return 0.0, _NEVER
    total, faults = _tallies_effect(p, _event(p, t, way)) if p.tallied[its.group] else (0.0, 0)
    own = chance(p, t, its.panel, its.action, old, its.state)
    p.now[0].work += 1.0
    return (total + own, faults) if own > -np.inf else (total, faults + 1)


@kernel(inner=True)
def _exponentiate(p: Paths, n: int, block: int) -> None:
    fewest, best = _NEVER, -np.inf
    for index in range(n):
        fewest = min(fewest, p.faults[index])
    for index in range(n):
        if p.faults[index] > _NEVER // 2:
            p.scores[index] = -np.inf
        elif p.faults[index] > fewest:
            p.scores[index] -= p.now[0].penalty * (p.faults[index] - fewest)
        best = max(best, p.scores[index])
    for index in range(n):
        p.blocks[block + index] = np.exp(p.scores[index] - best) if p.scores[index] > -np.inf else 0.0


@kernel(inner=True)
def weigh_ways(p: Paths, t: int, current: int, block: int, everywhere: bool) -> None:
    """Fill a block with the weights of the ways: from all places, or from those with any `mass`."""
    group, old = p.groups[p.ways[current].group], p.ways[current].state
    set_aside(p, t, current, -1)
    for place in range(group.size):
        first = place * p.n_actions
        wanted = everywhere or p.mass[t * group.size + place] > 0 or place == p.ways[current].place
        total, faults = place_score(p, t, old, group.first_way + first) if wanted else (0.0, _NEVER)
        for index in range(first, first + p.n_actions):
            term, zeros = action_score(p, t, old, group.first_way + index) if wanted else (0.0, 0)
            p.scores[index], p.faults[index] = total + term, faults + zeros
    set_aside(p, t, current, 1)
    _exponentiate(p, group.size * p.n_actions, block)
    p.now[0].work += 2.0 + 0.1 * group.size * p.n_actions


@kernel(inner=True)
def _remember(p: Paths, t: int, current: int, key: int, scratch: int) -> int:
    """The block for a key that is not at its first place in `memory`. If that is full, use the scratch."""
    index, now = key & (len(p.memory) - 1), p.now[0]
    while p.memory[index].key != key and p.memory[index].key != 0:
        index = (index + 1) & (len(p.memory) - 1)
    if p.memory[index].key == key:
        return p.memory[index].block
    block = scratch
    if 2 * now.remembered < len(p.memory):
        block = len(p.blocks) - (now.remembered + 1) * p.remembered_width
        p.memory[index].key, p.memory[index].block = key, block
        now.remembered += 1
    weigh_ways(p, t, current, block, True)
    return block


@kernel(inner=True, inline=True)
def recall(p: Paths, t: int, current: int, signature: int) -> int:
    """A step's block, which is the same wherever the other agents nearby count for and do the same."""
    its = p.ways[current]
    key = (p.contexts[its.context + t] - its.key + signature + p.time_keys[t]) | (1 << 62)
    known = p.memory[key & (len(p.memory) - 1)]
    return known.block if known.key == key else _remember(p, t, current, key, t * len(p.scores))
