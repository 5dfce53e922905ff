"""The filter and the draw for an agent with two places, and at most one way from either to either.

Where steps are remembered, the filter is most of the work. This one stays in registers.
"""

from abm_models.support.jit import kernel
from pf.kernels.stream import uniform
from polyabm.sampler.moves.paths.arrays import SMALL, Paths
from polyabm.sampler.moves.paths.scores import recall


@kernel(inner=True, inline=True)
def _way(p: Paths, ways: int, place: int, child: int) -> tuple[int, float]:
    """The way from one place to another, and 1 if there is one."""
    for index in range(place * p.n_actions, (place + 1) * p.n_actions):
        if p.possible[ways + index] and p.children[ways + index] == child:
            return index, 1.0
    return 0, 0.0


@kernel(inner=True)
def draft_binary(p: Paths, slot: int, first: int, end: int) -> bool:
    """For each time and place, `onward` has the weight of going on to place 0, and `mass` to either."""
    ways, base = p.groups[p.slots[slot].group].first_way, slot * (p.steps + 1)
    signature, last = p.signatures[p.slots[slot].group], min(end, p.steps)
    w00, w01, w10, w11 = _way(p, ways, 0, 0), _way(p, ways, 0, 1), _way(p, ways, 1, 0), _way(p, ways, 1, 1)
    zero, one = p.onward[2 * end], p.onward[2 * end + 1]
    if end > p.steps:
        block, pattern = recall(p, last, p.path[base + last], signature), p.patterns[base + last]
        zero, one = (
            p.blocks[block] * p.factors[pattern],
            p.blocks[block + p.n_actions] * p.factors[pattern + 1],
        )
    for t in range(last - 1, first - 1, -1):
        block, pattern = recall(p, t, p.path[base + t], signature), p.patterns[base + t]
        from_zero, from_one = (
            w00[1] * p.blocks[block + w00[0]] * zero,
            w10[1] * p.blocks[block + w10[0]] * zero,
        )
        zero = from_zero + w01[1] * p.blocks[block + w01[0]] * one
        one = from_one + w11[1] * p.blocks[block + w11[0]] * one
        p.onward[2 * t], p.onward[2 * t + 1], p.mass[2 * t], p.mass[2 * t + 1] = (
            from_zero,
            from_one,
            zero,
            one,
        )
        zero, one = zero * p.factors[pattern], one * p.factors[pattern + 1]
        if 0 < zero + one < SMALL:
            zero, one = zero / (zero + one), one / (zero + one)
    zero, one = zero * p.entry[0], one * p.entry[1]
    if not zero + one > 0:
        return False
    place = int(uniform(p.stream) * (zero + one) >= zero and one > 0)
    for t in range(first, last):
        to_zero, total = p.onward[2 * t + place], p.mass[2 * t + place]
        child = int(uniform(p.stream) * total >= to_zero and total > to_zero)
        p.draft[t] = ways + ((w11[0] if child else w10[0]) if place else (w01[0] if child else w00[0]))
        place = child
    p.draft[last] = ways + place * p.n_actions
    return True
