"""A sweep: visiting every occupied cell in turn, and offering moves to each agent there.

The order of the cells is fixed. Visiting each agent of a cell is valid because no move offered to one may add
or remove an agent there, and the chance of offering a move depends only on what that move leaves unchanged.
"""

import math
from typing import Any

import numpy as np

from abm_models.support.jit import kernel
from abm_models.support.records import record_type
from polyabm.sampler.moves.lineages.arrays import (
    FREE_POOL,
    MOVE_BUDGET,
    NO_ACTION,
    NO_SOURCE,
    NOBODY,
    ORPHAN,
    ROOT,
    Forest,
)
from polyabm.sampler.moves.lineages.clumps import redraw_roots
from polyabm.sampler.moves.lineages.edits import commit, is_pinned, roll_back, spawn
from polyabm.sampler.moves.lineages.heard import accepts_heard
from polyabm.sampler.moves.lineages.lines import draw_line, has_other_pins, insert_line
from polyabm.sampler.moves.lineages.moves import (
    add_or_remove_root,
    bridge,
    cross,
    is_held,
    regraft,
    regrow,
    swap_root,
)
from polyabm.sampler.moves.lineages.schedule import BLOCK
from polyabm.sampler.moves.lineages.subtrees import below, grow_from

MOVES = ("regrow", "regraft", "bridge", "cross", "root", "swap_root")
REGROW, REGRAFT, BRIDGE, CROSS, ADD_OR_REMOVE_ROOT, SWAP_ROOT = range(len(MOVES))
# `rate` is the chance that an agent is offered the move, or for swapping roots the number in each sweep.
# `minor_rate` applies to the agents that gain less from it. `longest` is the greatest length of a bridge.
MIXTURE = record_type(f8="rate minor_rate", i8="longest proposed accepted work")
FORBIDDING = 1e9  # as the penalty for each unit of violation
_STOPS = (0.5, 0.2, 0.03)
_MOST_ROOTS = 50.0  # a steep likelihood can make a cell's worth astronomical
_ADD_ROOT, _REMOVE_ROOT, _REDRAW_ROOTS = range(len(MOVES), len(MOVES) + 3)


@kernel(inner=True, inline=True)
def _begin(f: Forest) -> None:
    now = f.now[0]
    now.log_p = now.log_q = 0.0
    now.failed = now.anchor_broken = now.queue_end = 0
    # Room is made between blocks, so only a forest that doubles within one block finds the budget cut.
    now.budget = max(0, min(MOVE_BUDGET, now.n_free - 2 * len(f.line)))


@kernel(inner=True, inline=True)
def _has_room(f: Forest) -> bool:
    return f.now[0].n_free >= 2 * (MOVE_BUDGET + len(f.line))


@kernel(inner=True)
def _attempt(f: Forest, rng: np.random.Generator, move: int, record: Any, index: int, penalty: float) -> None:
    """One Metropolis-Hastings step, with a penalty on the log weight for each unit of violation.

    `index` is an agent, or for adding and removing roots a cell.
    """
    now = f.now[0]
    violation, work = now.violation, now.work
    _begin(f)
    if move == REGROW:
        regrow(f, rng, index)
    elif move == REGRAFT:
        regraft(f, rng, index, _STOPS[below(rng, len(_STOPS))])
    elif move == BRIDGE:
        bridge(f, rng, index, 1 + below(rng, record.longest))
    elif move == CROSS:
        cross(f, rng, index)
    elif move == SWAP_ROOT:
        swap_root(f, rng)
    elif move == _REDRAW_ROOTS:
        redraw_roots(f, rng, index)
    else:
        add_or_remove_root(f, rng, index, move == _ADD_ROOT, min(f.sources[f.sites[index].source].worth, 1.0))
    now.wary = 0
    log_ratio = now.log_p + now.log_q - penalty * (now.violation - violation)
    if not now.failed and (
        accepts_heard(f, rng, log_ratio)
        if len(f.reports)
        else log_ratio >= 0 or rng.random() < math.exp(log_ratio)
    ):
        record.accepted += 1
        commit(f)
    elif now.n_edits:
        roll_back(f, 0)
    now.work += 3
    record.proposed += 1
    record.work += now.work - work


@kernel(inner=True, inline=True)
def _happens(rng: np.random.Generator, chance: float) -> bool:
    return chance >= 1 or (chance > 0 and rng.random() < chance)


@kernel(inner=True, inline=True)
def _offer(f: Forest, rng: np.random.Generator, mixture: Any, index: int, penalty: float) -> None:
    """Regrowing does most at the top of a subtree that nothing pins; the other moves, on pinned lines."""
    node = f.nodes[index]
    for move in range(CROSS + 1):
        major = is_pinned(f, index)
        if move == REGROW:
            if node.action == NO_ACTION or is_held(f, index):
                continue
            major = (
                node.anchored
                or node.parent == ROOT
                or f.nodes[node.parent].anchored
                or has_other_pins(f, index)
            )
        if _happens(rng, mixture[move].rate if major else mixture[move].minor_rate):
            _attempt(f, rng, move, mixture[move], index, penalty)


@kernel(inner=True, inline=True)
def _gather_crowd(f: Forest, rng: np.random.Generator, c: int) -> int:
    """List a cell's agents in random order: the order in which they are stored depends on their history."""
    index, n = f.spots[c].first, 0
    while index != NOBODY:
        place = below(rng, n + 1) if n else 0
        f.crowd[n] = f.crowd[place]
        f.crowd[place] = index
        index, n = f.nodes[index].next, n + 1
    return n


@kernel(inner=True, inline=True)
def _offer_roots(f: Forest, rng: np.random.Generator, record: Any, c: int, penalty: float) -> None:
    """Offer a cell about as many new roots as it is expected to hold, and each root its removal as often."""
    source = f.sources[f.sites[c].source]
    if source.pool != FREE_POOL or source.worth == 0:
        return
    if source.clumped and _happens(rng, min(2 * record.rate, 0.5) * f.sites[c].effort):
        _attempt(f, rng, _REDRAW_ROOTS, record, c, penalty)
    offers = record.rate * f.sites[c].effort * min(max(source.worth, 1.0), _MOST_ROOTS)
    for _ in range(int(offers + rng.random())):
        choice = 2 * rng.random()
        if choice < min(source.worth, 1.0):
            _attempt(f, rng, _ADD_ROOT, record, c, penalty)
        elif choice >= 1 and f.spots[c].first != NOBODY:
            _attempt(f, rng, _REMOVE_ROOT, record, c, penalty)


@kernel(inner=True, inline=True)
def _visit_cell(f: Forest, rng: np.random.Generator, mixture: Any, c: int, penalty: float) -> None:
    now = f.now[0]
    now.guarded, work = c, now.work
    for i in range(_gather_crowd(f, rng, c)):
        _offer(f, rng, mixture, f.crowd[i], penalty)
    now.guarded = NOBODY
    if len(f.spent):
        f.spent[c] += now.work - work


@kernel(inner=True, inline=True)
def _visit_block(f: Forest, rng: np.random.Generator, mixture: Any, first: int, penalty: float) -> None:
    now, end = f.now[0], min(first + BLOCK, f.n_states)
    for time in range(f.steps + 1):
        for c in range(time * f.n_states + first, time * f.n_states + end):
            if time <= f.last_arrival and f.sites[c].source != NO_SOURCE:
                _offer_roots(f, rng, mixture[ADD_OR_REMOVE_ROOT], c, penalty)
            if f.spots[c].first != NOBODY and (f.even or _happens(rng, f.sites[c].effort)):
                _visit_cell(f, rng, mixture, c, penalty)
    now.work += 2 + (f.steps + 1 + 4 * (f.last_arrival + 1)) * (end - first) // 16


@kernel(lean=True)
def run_sweeps(f: Forest, rng: np.random.Generator, mixture: Any, blocks: np.ndarray, penalty: float) -> int:
    """Visit blocks of states. Returns how many, which is all of them unless the forest needs more room."""
    for done in range(len(blocks)):
        if done and f.now[0].n_free < f.now[0].n_living + 3 * MOVE_BUDGET:
            return done
        _visit_block(f, rng, mixture, blocks[done] * BLOCK, penalty)
        for _ in range(int(mixture[SWAP_ROOT].rate / len(f.blocks) + rng.random())):
            _attempt(f, rng, SWAP_ROOT, mixture[SWAP_ROOT], NOBODY, penalty)
    return len(blocks)


@kernel(lean=True)
def insert_agents(f: Forest, rng: np.random.Generator, cells: np.ndarray, tries: int, as_roots: bool) -> int:
    """Add a root, or else an agent with a new line of ancestors if that lowers the violation, to each cell.

    This builds a start; it leaves no distribution invariant. Returns the number of cells that were dealt
    with, which is all of them unless the forest needs more room.
    """
    now = f.now[0]
    for done in range(len(cells)):
        if not _has_room(f):
            return done
        c = cells[done]
        for _ in range(tries):
            violation = now.violation
            _begin(f)
            index = spawn(f, c, ROOT if as_roots else ORPHAN)
            if not as_roots:
                length, host = draw_line(f, rng, c, _STOPS[below(rng, len(_STOPS))])
                insert_line(f, rng, index, length, host)
            grow_from(f, rng, index)
            if not now.failed and (as_roots or now.violation < violation):
                commit(f)
                break
            roll_back(f, 0)
    return len(cells)
