"""The groups of states that agents never leave, and a slot for each agent that can start or arrive."""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from abm_models.support.records import pack, range_starts
from polyabm.sampler.moves.paths.arrays import GONE, Roster
from polyabm.sampler.target import Target
from polyabm.sampler.target.tallies import implied_counts


def components(n: int, first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """The connected component of each of n nodes, given the two ends of each link."""
    links = sparse.coo_array((np.ones(len(first), dtype=bool), (first, second)), shape=(n, n))
    return np.asarray(connected_components(links, directed=False)[1])


def slots_by_quota(target: Target, capped: bool) -> np.ndarray:
    """The most roots of each quota. A Poisson number has a cap: that of the tables, if they are `capped`."""
    sources = target.sources
    if np.isfinite(sources.quota_upper).all():
        return sources.quota_upper.astype(np.int64)
    entry = np.unique(sources.quota, return_index=True)[1]
    if capped:
        caps = target.problem.upper[target.layout.first_root + sources.cells[entry]]
    else:
        seen = implied_counts(target.observations, target.settings[0][1]).max(initial=0)
        caps = np.ceil(target.cap_scale * (3 * np.maximum(sources.mean[entry], seen) + 20))
    return np.where(np.isfinite(sources.quota_upper), sources.quota_upper, caps).astype(np.int64)


def state_groups(target: Target, possible: np.ndarray) -> np.ndarray:
    """(S,): states are joined by a possible action, or by being choices for the same root."""
    sources, size, children = target.sources, target.layout.n_states, target.structure.children[:, :, 0]
    parents, actions = np.nonzero(possible & (children >= 0))
    rooted = sources.cells % size
    leaders = rooted[np.unique(sources.quota, return_index=True)[1]][sources.quota]
    return components(size, np.append(parents, rooted), np.append(children[parents, actions], leaders))


def _slots(target: Target, group: np.ndarray, most: np.ndarray) -> np.ndarray:
    sources, starts = target.sources, range_starts(target.sources.quota, len(most))
    time, state = np.divmod(sources.cells[np.unique(sources.quota, return_index=True)[1]], len(group))
    quota = np.repeat(np.arange(len(most)), most)
    return pack(
        group=group[state][quota],
        time=time[quota],
        first_root=starts[quota],
        end_root=starts[quota + 1],
        optional=(sources.quota_lower < sources.quota_upper)[quota],
        peers=most[quota],
        peers_left=np.cumsum(most)[quota] - np.arange(len(quota)),
    )


def lay_out_roster(target: Target, possible: np.ndarray, most: np.ndarray) -> Roster:
    """`possible` has the actions (S, A), and `most` the slots of each quota."""
    layout, sources, children = target.layout, target.sources, target.structure.children[:, :, 0]
    group, n_actions = state_groups(target, possible), layout.n_actions
    slots = _slots(target, group, most)
    mortal = np.union1d(group[(possible & (children < 0)).any(axis=1)], slots["group"][slots["optional"] > 0])
    owners = np.append(group, mortal)
    order, starts = np.argsort(owners, kind="stable"), range_starts(owners, 0)
    states, group_of = np.append(np.arange(len(group)), np.full(len(mortal), GONE))[order], owners[order]
    places = np.arange(len(order)) - starts[group_of]
    node_of, sizes = np.argsort(order)[: len(group)], np.diff(starts)

    alive = (states != GONE)[:, None]
    open_ways = np.where(alive, possible[states], np.arange(n_actions) == 0)
    lives = alive & (children[states] >= 0)
    reached = np.where(lives, places[node_of[children[states]]], sizes[group_of, None] - 1)
    by_quota = np.argsort(sources.quota, kind="stable")
    cells = sources.cells[by_quota]
    solitary = np.bincount(slots["group"], minlength=len(sizes)) <= 1
    forks = np.maximum(*(np.sum(open_ways & (reached == place), axis=1) for place in (0, 1))) > 1
    binary = (sizes == 2) & (np.bincount(group_of, forks) == 0)
    return Roster(
        steps=layout.steps,
        n_states=layout.n_states,
        n_actions=n_actions,
        first_event=layout.n_cells,
        first_root=layout.first_root,
        groups=pack(first_way=starts[:-1] * n_actions, size=sizes, solitary=solitary, binary=binary),
        children=np.where(open_ways, reached, places[:, None]).astype(np.int32).ravel(),
        possible=open_ways.ravel(),
        first_way=(node_of * n_actions).astype(np.int32),
        states=states.astype(np.int32),
        group_of=group_of.astype(np.int32),
        slots=slots,
        roots=pack(cell=cells, place=places[node_of[cells % layout.n_states]], source=by_quota),
    )


def places_of(roster: Roster) -> np.ndarray:
    """The place of each of `roster.states` within its group."""
    return np.arange(len(roster.states)) - roster.groups["first_way"][roster.group_of] // roster.n_actions
