"""Bounds on the counts that follow from the model and the observations. None of them cuts off any mass."""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from abm_models.language.structure import Structure
from polyabm.sampler.target.layout import Layout
from polyabm.sampler.target.sources import Sources

_AS_GOOD_AS_NONE = 1e9


def closed_groups(
    structure: Structure, sources: Sources, possible: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Each state's group, which no action leaves, and the most agents that each group can ever hold."""
    n_states, n_actions = possible.shape
    links = structure.outcomes.tocoo()
    taken = possible.ravel()[links.row]
    graph = sparse.coo_array(
        (links.data[taken], (links.row[taken] // n_actions, links.col[taken])), shape=(n_states, n_states)
    )
    n_groups, group = connected_components(graph, directed=False)
    entered = np.unique(np.stack([group[sources.cells % n_states], sources.quota]), axis=1)
    most = np.bincount(entered[0], sources.quota_upper[entered[1]], n_groups).astype(float)
    breeds = (((structure.children >= 0).sum(axis=2) > 1) & possible).any(axis=1)
    most[(np.bincount(group, breeds, n_groups) > 0) & (most > 0)] = np.inf
    return group, most


def greatest_readings(structure: Structure, group: np.ndarray, most: np.ndarray) -> np.ndarray:
    """A bound on each sensed form: every agent of a closed group stands where it weighs the most."""
    entries = structure.forms.tocoo()
    pairs, pair_of = np.unique(
        entries.row.astype(np.int64) * len(most) + group[entries.col], return_inverse=True
    )
    heaviest = np.zeros(len(pairs))
    np.maximum.at(heaviest, pair_of, entries.data)
    return np.bincount(pairs // len(most), heaviest * most[pairs % len(most)], len(structure.caps))


def model_bounds(
    layout: Layout, sources: Sources, possible: np.ndarray, most: np.ndarray, fermionic: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Lower and upper bounds, before propagation. `most` bounds the agents in each state."""
    lower, upper = np.zeros(layout.size), np.zeros(layout.size)
    occupancy, events, _ = layout.split(upper)
    occupancy[:] = most
    events[:] = np.where(possible, 1 if fermionic else np.inf, 0)
    lower[layout.first_root + sources.cells] = sources.lower()
    upper[layout.first_root + sources.cells] = sources.quota_upper[sources.quota]
    return lower, upper


def impose_observations(
    layout: Layout, counted: sparse.csr_array, support: np.ndarray, lower: np.ndarray, upper: np.ndarray
) -> None:
    """Tighten the bounds, in place, by the least and greatest true count of each observation (2, n)."""
    entries = counted.tocoo()
    np.minimum.at(upper, entries.col, np.floor(support[1, entries.row] / entries.data))
    # An observation within one cell needs agents there. Its weights are all equal.
    cells, n = layout.cell_of(entries.col), counted.shape[0]
    first, last = np.full(n, layout.n_cells), np.full(n, -1)
    np.minimum.at(first, entries.row, cells)
    np.maximum.at(last, entries.row, cells)
    needed = np.ceil(support[0, entries.row] / entries.data)
    local, alone = (first == last)[entries.row], (np.diff(counted.indptr) == 1)[entries.row]
    np.maximum.at(lower, cells[local], needed[local])
    np.maximum.at(lower, entries.col[alone], needed[alone])


def share_out(
    layout: Layout, group: np.ndarray, most: np.ndarray, lower: np.ndarray, upper: np.ndarray
) -> None:
    """Tighten the upper bounds, in place: agents that must be in one cell are in no other of its group.

    The polyhedron does without this, since closing both ends of many lines makes its basis slow to find.
    """
    needed, room = layout.split(lower)[0], layout.split(upper)[0]
    for t in np.flatnonzero(needed.any(axis=1)):
        spare = np.maximum(most - np.bincount(group, needed[t], len(most)), 0)
        np.minimum(room[t], needed[t] + spare[group], out=room[t])


def propagate(layout: Layout, structure: Structure, upper: np.ndarray) -> None:
    """Tighten the upper bounds, in place: no agent comes from nowhere, or goes where none can be."""
    occupancy, events, roots = layout.split(upper)
    for t in reversed(range(layout.steps)):
        room = np.append(occupancy[t + 1], np.inf)[structure.children].min(axis=2)
        np.minimum(events[t], room, out=events[t])
        np.minimum(occupancy[t], events[t].sum(axis=1), out=occupancy[t])
    np.minimum(roots, occupancy, out=roots)
    inflow = structure.outcomes.T.tocsr()
    for t in range(layout.steps + 1):
        arriving = roots[t] + (inflow @ events[t - 1].ravel() if t else 0)
        np.minimum(occupancy[t], np.where(arriving > _AS_GOOD_AS_NONE, np.inf, arriving), out=occupancy[t])
        if t < layout.steps:
            np.minimum(events[t], occupancy[t][:, None], out=events[t])
