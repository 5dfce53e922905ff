"""Drawing the number of a cell's roots afresh, where they are negative binomial or zero-inflated.

One root at a time would seldom cross from an empty cell to a full one, since the counts between are unlikely.
This proposes a number from the cell's own family, with its `worth` as the odds, and then adds or removes as
many roots as it takes. Each step of that has the ratio that it would have alone.
"""

import math
from typing import Any

import numpy as np

from abm_models.support.jit import kernel
from polyabm.sampler.moves.lineages.arrays import Forest
from polyabm.sampler.moves.lineages.moves import add_or_remove_root

_MOST = 600  # roots; the chance of none is then still above the least float
_EMPTY = 0.4  # the share of proposals that empty a zero-inflated cell


@kernel(inner=True)
def _chance(source: Any, odds: float, wanted: int, target: float) -> tuple[int, float]:
    """The `wanted` count, or the first whose cumulative chance passes `target`; and its chance."""
    empty = _EMPTY if source.first < 0 else 0.0
    log_none = math.log1p(-odds * source.crowding) / source.crowding if source.crowding else -odds
    n, chance = 0, (1 - empty) * math.exp(log_none)
    total = empty + chance
    while n != wanted and total <= target and n <= _MOST:
        chance *= odds * (1 + n * source.crowding) / (n + 1)
        n, total = n + 1, total + chance
    return n, chance + empty * (n == 0)


@kernel(inner=True)
def redraw_roots(f: Forest, rng: np.random.Generator, c: int) -> None:
    """Change the number of roots in a cell, each with its tree."""
    now, source = f.now[0], f.sources[f.sites[c].source]
    old = f.tallies[source.quota].value
    odds = source.worth if source.worth * source.crowding < 1 and rng.random() < 0.5 else source.odds
    new, forward = _chance(source, odds, -1, rng.random())
    backward = _chance(source, odds, old, np.inf)[1]
    now.work += (old + new) // 4
    if new == old or max(old, new) > _MOST or not (forward > 0 and backward > 0):
        now.failed = 1
        return
    now.log_q += math.log(backward) - math.log(forward)
    for _ in range(abs(new - old)):
        if not now.failed:
            add_or_remove_root(f, rng, c, new > old, 1.0)
