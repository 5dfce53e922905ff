"""Detectors in a forest. They are weighed once a move is complete, from its journal."""

import math

import numpy as np

from abm_models.support.jit import kernel
from polyabm.sampler.moves.lineages.arrays import Forest
from polyabm.sampler.moves.lineages.edits import KILLED, SPAWNED
from polyabm.sampler.target import Target
from polyabm.sampler.target.ears import Ears, afresh, hear, settle, weigh

_HOPELESS = -1e8  # a log-ratio that only a violation gives
_OTHERS, _LEAST_GAIN = 0.7, -6.0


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


@kernel(lean=True)
def _fill_gains(e: Ears, others: np.ndarray, gains: np.ndarray) -> None:
    afresh(e)
    for time, state in np.ndindex(others.shape):
        hear(e, time, state, others[time, state])
    weigh(e)
    settle(e, True)
    for time, state in np.ndindex(others.shape):
        hear(e, time, state, 1.0)
        gains[time, state] = weigh(e)
        settle(e, False)


def heard_factors(target: Target, free: np.ndarray, occupancy: np.ndarray) -> np.ndarray:
    """For guides: the factor by which one more agent in each cell lowers the detectors' likelihood.

    The agent in hand is part of the typical `occupancy` (T + 1, S), so the others are taken to be fewer.
    """
    assert target.hearing is not None
    try:
        weights = target.hearing.ears_at(target.setting(free))
    except ValueError:  # the typical parameters need not be valid together
        weights = target.hearing.ears_at(target.settings[0])
    gains = np.zeros(occupancy.shape)
    _fill_gains(Ears(**target.hearing.ears() | weights), _OTHERS * occupancy.astype(float), gains)
    return np.exp(np.clip(np.nan_to_num(gains), _LEAST_GAIN, 0)).ravel()
