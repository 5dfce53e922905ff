"""Signs of a stuck chain that R-hat misses: in a quantity that seldom changes, and in the final map.

R-hat misses a chain that sits on a quantity's commonest value: if the others leave it one draw in twenty, the
means still nearly agree. So we count departures. If the other m − 1 sequences left a value on K independent
occasions, and all m follow one law, the chance that none fell in this sequence is ((m − 1) / m)^K.

The final map has too many cells to judge one by one, and populations can mix well, or be fixed, while the
agents' positions do not move at all. Probes show whether the map as a whole mixes, and the chains' shares of
time in each cell show where they disagree outright.
"""

import math

import numpy as np

from abm_models.runtime.convergence.estimators import Moments, geyer_ess, split

STUCK_CHANCE = 1e-3  # a sequence is stuck if its stillness is less likely than this
FEW_DEPARTURES = 20  # below this, the probability of leaving the usual value is known only roughly
N_PROBES = 2
DISAGREEMENT = 0.9  # the gap between two chains' shares of occupied draws at which a cell is flagged
_BLOCK = 1 << 17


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


def _probe_weights(n_states: int) -> np.ndarray:
    """(states, probes) weights in [0, 1) that look random, and are the same on every machine and release."""
    mixed = np.arange(1, n_states * N_PROBES + 1, dtype=np.uint64) * np.uint64(0x9E3779B97F4A7C15)
    for _ in range(2):
        mixed = (mixed ^ (mixed >> np.uint64(31))) * np.uint64(0xBF58476D1CE4E5B9)
    # Multiples of 2⁻¹⁶ add without rounding, so equal maps give exactly equal probes.
    return (mixed >> np.uint64(48)).reshape(n_states, N_PROBES) / 2.0**16


def probe_map(occupancy: np.ndarray) -> np.ndarray:
    """(chain, draw, probe) weighted totals of (chain, draw, states) maps. Almost any change moves them."""
    n_chains, n_draws, n_states = occupancy.shape
    weights = np.ascontiguousarray(_probe_weights(n_states).T)
    probes = np.empty((n_chains, n_draws, N_PROBES))
    step = max(_BLOCK // n_states, 1)
    for chain in range(n_chains):
        for start in range(0, n_draws, step):
            block = occupancy[chain, start : start + step].astype(float)
            # Not a matrix product: BLAS would start threads that compete with the chains.
            probes[chain, start : start + step] = np.einsum("ds,ps->dp", block, weights)
    return probes


def occupied_shares(occupancy: np.ndarray) -> np.ndarray:
    """(chain, states): the share of each chain's draws in which each cell holds an agent."""
    return np.stack([(chain > 0).sum(axis=0, dtype=np.uint32) / len(chain) for chain in occupancy])


def disputed_cells(shares: np.ndarray) -> np.ndarray:
    """The cells that stay occupied in one chain and empty in another, worst first."""
    gaps = np.ptp(shares, axis=0)
    cells = np.flatnonzero(gaps >= DISAGREEMENT)
    return cells[np.argsort(-gaps[cells], kind="stable")]
