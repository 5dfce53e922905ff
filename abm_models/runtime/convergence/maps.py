"""Checks on the final map, which has too many cells to judge one by one.

Populations can mix well, or be fixed, while the agents' positions do not move at all. Probes show whether the
map as a whole mixes, and the chains' shares of time in each cell show where they disagree outright.
"""

import numpy as np

N_PROBES = 2
DISAGREEMENT = 0.9  # the gap between two chains' shares of occupied draws at which a cell is flagged
_BLOCK = 1 << 17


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
