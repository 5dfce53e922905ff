"""The coarse model behind the backward filter: clusters of agents, and the rates that each cluster shares."""

import numpy as np

from abm_models.catalogue.epidemics import Rates

_MOST_AGENTS = 500  # an even sample of this many stands for a larger cluster
_LADDER = np.geomspace(1e-3, 1e4, 36)[:, None]


def cluster_agents(rates: Rates, n_clusters: int) -> np.ndarray:
    """Number the agents' clusters. Each split halves a cluster so as best to cut the spread of (λ, γ)."""
    points = np.column_stack([rates.infection, rates.recovery])
    labels = np.zeros(len(points), dtype=np.int64)
    for new in range(1, n_clusters):
        best, chosen = 1e-12, None
        for members in (np.flatnonzero(labels == label) for label in range(new)):
            centred = points[members] - points[members].mean(axis=0)
            order = np.argsort(centred @ np.linalg.eigh(centred.T @ centred)[1][:, -1], kind="stable")
            left = np.arange(1, len(members))
            gains = (
                (np.cumsum(centred[order], axis=0)[:-1] ** 2).sum(axis=1) * len(members) / (left * left[::-1])
            )
            if gains.max(initial=0) > best:
                best, chosen = gains.max(), members[order[gains.argmax() + 1 :]]
        if chosen is None:
            break
        labels[chosen] = new
    return labels


def plain_rates(infection: np.ndarray, recovery: np.ndarray, n_nodes: int) -> tuple[np.ndarray, np.ndarray]:
    """The paper's λ and γ: the means over a cluster's agents, whatever the counts (equation 94)."""
    return np.full(n_nodes, infection.mean()), np.full(n_nodes, recovery.mean())


def _mean_at(share: np.ndarray, chances: np.ndarray, values: np.ndarray) -> np.ndarray:
    """The mean value among members, given rows of `chances` of membership whose means increase."""
    chances = chances + 1e-12
    return np.interp(share, chances.mean(axis=1), (chances * values).sum(axis=1) / chances.sum(axis=1))


def weighted_rates(
    infection: np.ndarray, recovery: np.ndarray, susceptible: np.ndarray, infected: np.ndarray, immune: bool
) -> tuple[np.ndarray, np.ndarray]:
    """The mean λ of those likely to be susceptible, and γ of those likely to be infected, at these shares.

    Plain means mislead, since agents with a high λ are the first to leave the susceptible, and those with a
    low γ pile up among the infected. In SIS, an agent's odds of being infected are taken in proportion to λ /
    γ, as at equilibrium. In SIR, it is still susceptible with chance exp(-a λ), and otherwise still infected
    with chance 1 / (1 + b γ). The constants are those that give the shares.
    """
    sample = np.argsort(infection, kind="stable")[:: 1 + len(infection) // _MOST_AGENTS]
    infection, recovery = infection[sample], recovery[sample]
    catching, recovering = (
        np.maximum(rate / max(rate.mean(), 1e-300), 1e-9) for rate in (infection, recovery)
    )
    if not immune:
        ill = 1 / (1 + recovering / (_LADDER * catching))
        return _mean_at(susceptible, 1 - ill[::-1], infection), _mean_at(infected, ill, recovery)
    spared, lingering = np.exp(-_LADDER[::-1] * catching), 1 / (1 + _LADDER[::-1] * recovering)
    recoveries = np.empty(len(infected))
    for share in np.unique(susceptible):
        hit = -np.expm1(-np.exp(np.interp(share, spared.mean(axis=1), np.log(_LADDER[::-1, 0]))) * catching)
        recoveries[susceptible == share] = _mean_at(infected[susceptible == share], hit * lingering, recovery)
    return _mean_at(susceptible, spared, infection), recoveries
