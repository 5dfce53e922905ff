"""The proposal weights of a block of columns, held in a sum tree of whole numbers."""

from typing import Any

import numpy as np

from abm_models.support.jit import kernel
from polyabm.polyhedron.flips.arrays import FANOUT_BITS, OUTSIDE, UNIT, WALL, Flips
from polyabm.polyhedron.flips.density import curve_value, distance

_WIDE_ROW = 48  # a block grows through only part of a row that more columns touch
_PART = 16


@kernel(inner=True, inline=True)
def _rough_factor(f: Flips, row: Any, value: float) -> int:
    inside = min(max(value, row.lower), row.upper)
    if isinstance(value, float):
        level = int(UNIT * curve_value(f, row.table, inside)) if row.table else 0
    else:
        level = row.slope * int(inside)
        level += f.rough_table[row.table + int(inside - row.lower)] if row.table else 0
    return level - distance(value, inside) * (WALL if row.walled else f.now[0].penalty)


@kernel(inner=True, inline=True)
def _weight(f: Flips, gain: int) -> int:
    return f.weight_of[min(max(-gain, 0), len(f.weight_of) - 1)] if gain > -WALL // 2 else 0


@kernel(inner=True, inline=True)
def _add_gain(f: Flips, leaf: int, amount: int) -> None:
    f.gain[leaf] += amount
    change = _weight(f, f.gain[leaf]) - f.tree[leaf]
    if change != 0:
        for level in range(len(f.levels)):
            f.tree[f.levels[level] + (leaf >> (FANOUT_BITS * level))] += change


@kernel(inner=True, inline=True)
def total_weight(f: Flips) -> int:
    """The sum of all proposal weights."""
    return f.tree[len(f.tree) - 1]


@kernel(inner=True, inline=True)
def draw_leaf(f: Flips, rng: np.random.Generator) -> int:
    """A leaf, in proportion to its weight."""
    target, node = min(int(rng.random() * total_weight(f)), total_weight(f) - 1), 0
    for level in range(len(f.levels) - 2, -1, -1):
        node <<= FANOUT_BITS
        while target >= f.tree[f.levels[level] + node]:
            target -= f.tree[f.levels[level] + node]
            node += 1
    return node


@kernel(inner=True, inline=True)
def reweigh_row(f: Flips, r: int, old: float, new: float) -> None:
    """Update the gains of the block's moves that touch a row whose value has changed."""
    row, step, up, down = f.rows[r], 0, 0, 0
    level = _rough_factor(f, row, new) - _rough_factor(f, row, old)
    for i in range(row.touching, f.rows[r + 1].touching):
        touch = f.touching[i]
        if touch.step != step:
            step = touch.step
            up = _rough_factor(f, row, new + step) - _rough_factor(f, row, old + step) - level
            down = _rough_factor(f, row, new - step) - _rough_factor(f, row, old - step) - level
        if up != 0 or down != 0:
            slot = f.slot[touch.move >> 1]
            if slot != OUTSIDE:
                leaf = 2 * slot + (touch.move & 1)
                if up != 0:
                    _add_gain(f, leaf, up)
                if down != 0:
                    _add_gain(f, leaf ^ 1, down)
    f.now[0].work += 2 + (f.rows[r + 1].touching - row.touching) // 4


@kernel(lean=True)
def weigh_block(f: Flips) -> None:
    """Compute the gains and the tree afresh."""
    now = f.now[0]
    for i in range(len(f.tree)):
        f.tree[i] = 0
    for slot in range(now.size):
        column, up, down = f.block[slot], 0, 0
        for i in range(f.columns[column], f.columns[column + 1]):
            row, value, step = f.rows[f.entries[i].row], f.value[f.entries[i].row], f.entries[i].step
            level = _rough_factor(f, row, value)
            up += _rough_factor(f, row, value + step) - level
            down += _rough_factor(f, row, value - step) - level
        now.work += f.columns[column + 1] - f.columns[column]
        f.gain[2 * slot], f.gain[2 * slot + 1] = up, down
        f.tree[2 * slot], f.tree[2 * slot + 1] = _weight(f, up), _weight(f, down)
    for level in range(len(f.levels) - 1):
        for i in range(f.levels[level + 1] - f.levels[level]):
            f.tree[f.levels[level + 1] + (i >> FANOUT_BITS)] += f.tree[f.levels[level] + i]


@kernel(inner=True, inline=True)
def _admit(f: Flips, column: int) -> None:
    now = f.now[0]
    if f.slot[column] == OUTSIDE and now.size < len(f.block):
        f.slot[column], f.block[now.size] = now.size, column
        now.size += 1


@kernel(inner=True, inline=True)
def _admit_row(f: Flips, rng: np.random.Generator, r: int) -> None:
    first, n = f.rows[r].touching, f.rows[r + 1].touching - f.rows[r].touching
    if f.visited[r] == f.now[0].stamp:
        return
    f.visited[r] = f.now[0].stamp
    if n <= _WIDE_ROW:
        for i in range(first, first + n):
            _admit(f, f.touching[i].move >> 1)
    else:
        for _ in range(_PART):
            _admit(f, f.touching[first + int(rng.random() * n)].move >> 1)


@kernel(lean=True)
def choose_block(f: Flips, rng: np.random.Generator, first_row: int) -> None:
    """Grow a block, breadth first through shared rows, from random columns or from a row if that is not -1.

    The choice ignores the state, so moving the block while the rest is held is a valid conditional update.
    """
    now = f.now[0]
    for slot in range(now.size):
        f.slot[f.block[slot]] = OUTSIDE
    now.size, now.stamp, head = 0, now.stamp + 1, 0
    if len(f.block) == len(f.slot):
        for column in range(len(f.slot)):
            _admit(f, column)
    elif first_row >= 0:
        _admit_row(f, rng, first_row)
    while now.size < len(f.block):
        if head == now.size:
            _admit(f, int(rng.random() * len(f.slot)))
            continue
        for i in range(f.columns[f.block[head]], f.columns[f.block[head] + 1]):
            _admit_row(f, rng, f.entries[i].row)
        head += 1
    weigh_block(f)
