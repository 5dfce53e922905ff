"""Detectors in a forest. They are weighed once a move is complete, from its journal, and steer nothing."""

import math

import numpy as np

from abm_models.support.jit import kernel
from polyabm.sampler.moves.lineages.arrays import Forest
from polyabm.sampler.moves.lineages.edits import KILLED, SPAWNED
from polyabm.sampler.target.ears import afresh, hear, settle, weigh

_HOPELESS = -1e8  # a log-ratio that only a violation gives


@kernel(inner=True)
def _recount(f: Forest) -> float:
    afresh(f)
    for c in range(len(f.cells)):
        if f.cells[c].occupancy:
            hear(f, f.cells[c].time, f.cells[c].state, f.cells[c].occupancy)
    return weigh(f)


@kernel(lean=True)
def listen(f: Forest) -> None:
    """Bring the detectors up to date with a forest that was loaded, or whose parameters have changed."""
    _recount(f)
    settle(f, True)


@kernel(inner=True)
def accepts_heard(f: Forest, rng: np.random.Generator, log_ratio: float) -> bool:
    """Whether to accept the move in hand, whose `log_ratio` leaves out the detectors."""
    if log_ratio < _HOPELESS:
        return False
    for i in range(f.now[0].n_edits):
        kind, cell = f.journal[i].kind, f.cells[f.nodes[f.journal[i].node].cell]
        if kind in (SPAWNED, KILLED):
            hear(f, cell.time, cell.state, 1 if kind == SPAWNED else -1)
    needed = math.log(1 - rng.random()) - log_ratio
    accepted = weigh(f) >= needed and (not f.hearing[0].doubted or _recount(f) >= needed)
    settle(f, accepted)
    f.now[0].work += f.hearing[0].work
    f.hearing[0].work = 0
    return accepted
