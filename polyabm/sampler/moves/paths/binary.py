"""The filter and the draw for an agent with two places, and at most one way from either to either.

Where steps are remembered, the filter is most of the work. This one stays in registers.
"""

from abm_models.support.jit import kernel
from pf.kernels.stream import reserve, reserved, uniform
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
def _filter(p: Paths, slot: int, first: int, end: int) -> tuple[float, float]:
    """For each time and place, `onward` gets the weight of going on to place 0, and `mass` to either."""
    ways, base = p.groups[p.slots[slot].group].first_way, slot * (p.steps + 1)
    signature, last = p.signatures[p.slots[slot].group], min(end, p.steps)
    w00, w01, w10, w11 = _way(p, ways, 0, 0), _way(p, ways, 0, 1), _way(p, ways, 1, 0), _way(p, ways, 1, 1)
    zero, one, scale = p.onward[2 * end], p.onward[2 * end + 1], 1.0
    if end > p.steps:
        block, pattern = recall(p, last, p.path[base + last], signature), p.patterns[base + last]
        zero = p.blocks[block] * p.factors[pattern]
        one = p.blocks[block + p.n_actions] * p.factors[pattern + 1]
    for t in range(last - 1, first - 1, -1):
        block, pattern = recall(p, t, p.path[base + t], signature), p.patterns[base + t]
        zero_to_zero = w00[1] * p.blocks[block + w00[0]] * zero
        one_to_zero = w10[1] * p.blocks[block + w10[0]] * zero
        from_zero = zero_to_zero + w01[1] * p.blocks[block + w01[0]] * one
        from_one = one_to_zero + w11[1] * p.blocks[block + w11[0]] * one
        p.onward[2 * t], p.onward[2 * t + 1] = zero_to_zero, one_to_zero
        p.mass[2 * t], p.mass[2 * t + 1] = from_zero, from_one
        zero, one = from_zero * (scale * p.factors[pattern]), from_one * (scale * p.factors[pattern + 1])
        scale = 1 / SMALL if zero + one < SMALL else 1.0  # a step late, so that the filter need not wait
    return zero * p.entry[0], one * p.entry[1]


@kernel(inner=True)
def draft_binary(p: Paths, slot: int, first: int, end: int) -> bool:
    """Write a draft, unless the weights have all underflowed."""
    zero, one = _filter(p, slot, first, end)
    if not zero + one > 0:
        return False
    ways, last = p.groups[p.slots[slot].group].first_way, min(end, p.steps)
    w00, w01, w10, w11 = _way(p, ways, 0, 0), _way(p, ways, 0, 1), _way(p, ways, 1, 0), _way(p, ways, 1, 1)
    place, origin = (1 - uniform(p.stream)) * (zero + one) > zero, reserve(last, p.stream)
    for t in range(first, last):
        share = 1 - reserved(origin, t)
        rises = share * p.mass[2 * t] > p.onward[2 * t]
        stays = share * p.mass[2 * t + 1] > p.onward[2 * t + 1]
        p.draft[t] = ways + ((w11[0] if stays else w10[0]) if place else (w01[0] if rises else w00[0]))
        place = stays if place else rises
    p.draft[last] = ways + place * p.n_actions
    return True
