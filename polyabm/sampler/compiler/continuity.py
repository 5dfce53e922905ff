"""The constraints that make a vector of counts a trajectory."""

import numpy as np
from scipy import sparse

from polyabm.sampler.target import Problem


def continuity(problem: Problem) -> sparse.csr_array:
    """Rows that must be 0: every agent came from an event or is a root, and every agent acts (equation 8)."""
    layout = problem.layout
    cells, acting = np.arange(layout.n_cells), np.arange(layout.n_acting)
    events = np.arange(layout.n_acting * layout.n_actions)
    births = sparse.kron(
        sparse.eye_array(max(layout.steps, 1), dtype=np.int32), problem.structure.outcomes, "coo"
    )
    real = births.row < len(events)
    parts = [
        (cells, cells, 1),
        (cells, layout.first_root + cells, -1),
        (layout.n_states + births.col[real], layout.n_cells + births.row[real], -births.data[real]),
        (layout.n_cells + acting, acting, 1),
        (layout.n_cells + events // layout.n_actions, layout.n_cells + events, -1),
    ]
    rows, columns, values = (
        np.concatenate(
            [np.broadcast_to(part[i], part[0].shape) for part in parts], dtype=np.int32, casting="unsafe"
        )
        for i in range(3)
    )
    return sparse.csr_array((values, (rows, columns)), shape=(layout.n_cells + layout.n_acting, layout.size))


def quotas(problem: Problem) -> tuple[sparse.csr_array, np.ndarray]:
    """Sums of roots, and what they must equal: one row for each `OneOf` group and each fixed count."""
    sources, layout = problem.sources, problem.layout
    bound = ~sources.free
    used, row = np.unique(sources.quota[bound], return_inverse=True)
    entries = np.ones_like(row), (row, layout.first_root + sources.cells[bound])
    return sparse.csr_array(entries, shape=(len(used), layout.size)), sources.quota_lower[used]
