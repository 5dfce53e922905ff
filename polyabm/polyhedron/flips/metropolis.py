"""The Metropolis-Hastings steps of the flip chain."""

import math

import numpy as np

from abm_models.support.jit import kernel
from polyabm.polyhedron.flips.arrays import UNIT, Flips
from polyabm.polyhedron.flips.density import change_row
from polyabm.polyhedron.flips.proposals import draw_leaf, reweigh_row, total_weight

_IDLE = 1 / 32  # a chain that accepts every flip would otherwise be periodic
_SHORT = 0.2  # the share of real steps that are short, to enter corners and peaks


@kernel(inner=True)
def _flip(f: Flips, leaf: int, length: float) -> None:
    column, amount = f.block[leaf >> 1], length * (1 - 2 * (leaf & 1))
    for i in range(f.columns[column], f.columns[column + 1]):
        r, change = f.entries[i].row, amount * f.entries[i].step
        reweigh_row(f, r, f.value[r], f.value[r] + change)
        change_row(f, r, change)


@kernel(inner=True, inline=True)
def _length(f: Flips, rng: np.random.Generator, leaf: int) -> float:
    """1, or along a real column a random length, whose law is the same for the reverse move."""
    if f.block[leaf >> 1] < f.first_real:
        return 1.0
    return rng.random() ** 4 if rng.random() < _SHORT else 0.5 + rng.random()


@kernel(inner=True, inline=True)
def _step(f: Flips, rng: np.random.Generator, n_moves: int) -> int:
    """Propose one flip, as the journal's next entry. Returns 1 if it was accepted, and otherwise 0."""
    now, total = f.now[0], total_weight(f)
    now.work += 5
    if total == 0 or rng.random() < _IDLE:
        return 0
    leaf = draw_leaf(f, rng)
    f.journal[n_moves], f.lengths[n_moves] = leaf, _length(f, rng, leaf)
    forward, violation = f.tree[leaf] / total, now.violation
    now.log_p = 0.0
    now.proposed += 1
    now.infeasible += violation > 0
    _flip(f, leaf, f.lengths[n_moves])
    log_ratio = now.log_p - now.penalty / UNIT * (now.violation - violation)
    if rng.random() * forward < math.exp(log_ratio) * f.tree[leaf ^ 1] / total_weight(f):
        now.accepted += 1
        return 1
    _flip(f, leaf ^ 1, f.lengths[n_moves])
    return 0


@kernel(lean=True)
def run_visits(f: Flips, rng: np.random.Generator, n_visits: int, goal: int, last_proposal: int) -> None:
    """Step until the violation has been at most `goal` after `n_visits` of the steps, rejections included.

    An excursion that outlasts the journal is undone and counts as a rejection. That keeps the watched chain
    reversible, because a path and its reverse are equally long. Warm-up may also stop it at the first visit
    after proposal number `last_proposal`, which is not exact.
    """
    now = f.now[0]
    for _ in range(n_visits):
        n_moves, arrived = 0, False
        for _ in range(len(f.journal)):
            n_moves += _step(f, rng, n_moves)
            if now.violation <= goal:
                arrived = True
                break
        if not arrived:
            now.abandoned += 1
            for i in range(n_moves - 1, -1, -1):
                _flip(f, f.journal[i] ^ 1, f.lengths[i])
        if now.proposed > last_proposal:
            return
