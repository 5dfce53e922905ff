"""Telling a chain that is stuck from a quantity that seldom changes.

R-hat misses a chain that sits on a quantity's commonest value: if the others leave it one draw in twenty, the
means still nearly agree. So we count departures. If the other m − 1 sequences left a value on K independent
occasions, and all m follow one law, the chance that none fell in this sequence is ((m − 1) / m)^K.
"""

import math

import numpy as np

from abm_models.runtime.convergence.estimators import geyer_ess
from abm_models.runtime.convergence.sequences import Moments, split

STUCK_CHANCE = 1e-3  # a sequence is stuck if its stillness is less likely than this
FEW_DEPARTURES = 20  # below this, the probability of leaving the usual value is known only roughly


def departures(halves: np.ndarray, value: float) -> float:
    """The effective number of independent draws, among (sequence, draw), that differ from `value`."""
    away = halves != value
    if away.all():
        return math.inf
    if not away.any():
        return 0.0
    return float(away.mean() * min(geyer_ess(Moments(away[None]))[0], away.size))


def stuck_chains(chains: np.ndarray) -> list[int]:
    """The chains of one (chain, draw) quantity that stay still, wholly or for a half, beyond chance."""
    n_chains = len(chains)
    halves = split(chains)
    still = (halves == halves[:, :1]).all(axis=1)
    stuck = set()
    for half in np.flatnonzero(still):
        chain, value = half % n_chains, halves[half, 0]
        suspects = [chain, chain + n_chains] if (chains[chain] == value).all() else [half]
        others = np.delete(halves, suspects, axis=0)
        if len(others) < 2:
            continue
        # Others that are all still, at several values, have no variance to give an ESS; none is needed.
        certain = still.all() and (others != value).any()
        if certain or (len(others) / len(halves)) ** departures(others, value) < STUCK_CHANCE:
            stuck.add(int(chain))
    return sorted(stuck)
