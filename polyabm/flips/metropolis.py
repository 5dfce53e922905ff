"""The Metropolis-Hastings steps of the flip chain."""

import math

import numpy as np

from abm_models.support.jit import kernel
from polyabm.flips.arrays import UNIT, Flips
from polyabm.flips.density import change_row
from polyabm.flips.proposals import draw_leaf, reweigh_row, total_weight

_IDLE = 1 / 32  # a chain that accepts every flip would otherwise be periodic


@kernel(inner=True)
def _flip(f: Flips, leaf: int) -> None:
    column, sign = f.block[leaf >> 1], 1 - 2 * (leaf & 1)
    for i in range(f.columns[column], f.columns[column + 1]):
        r, change = f.entries[i].row, sign * f.entries[i].step
        reweigh_row(f, r, f.value[r], f.value[r] + change)
        change_row(f, r, change)


@kernel(inner=True, inline=True)
def _step(f: Flips, rng: np.random.Generator) -> int:
    """Propose one flip. Returns its leaf if it was accepted, and otherwise -1."""
    now, total = f.now[0], total_weight(f)
    now.work += 5
    if total == 0 or rng.random() < _IDLE:
        return -1
    leaf = draw_leaf(f, rng)
    forward, violation = f.tree[leaf] / total, now.violation
    now.log_p = 0.0
    now.proposed += 1
    now.infeasible += violation > 0
    _flip(f, leaf)
    log_ratio = now.log_p - now.penalty / UNIT * (now.violation - violation)
    if rng.random() * forward < math.exp(log_ratio) * f.tree[leaf ^ 1] / total_weight(f):
        now.accepted += 1
        return leaf
    _flip(f, leaf ^ 1)
    return -1


@kernel(lean=True)
def run_visits(f: Flips, rng: np.random.Generator, n_visits: int, goal: int, last_proposal: int) -> None:
    """Step until the violation has been at most `goal` after `n_visits` of the steps, rejections included.

    An excursion that outlasts the journal is undone and counts as a rejection. That keeps the watched chain
    reversible, because a path and its reverse are equally long. Warm-up may also stop it at the first visit after
    proposal number `last_proposal`, which is not exact.
    """
    now = f.now[0]
    for _ in range(n_visits):
        n_moves, arrived = 0, False
        for _ in range(len(f.journal)):
            leaf = _step(f, rng)
            if leaf >= 0:
                f.journal[n_moves] = leaf
                n_moves += 1
            if now.violation <= goal:
                arrived = True
                break
        if not arrived:
            now.abandoned += 1
            for i in range(n_moves - 1, -1, -1):
                _flip(f, f.journal[i] ^ 1)
        if now.proposed > last_proposal:
            return
