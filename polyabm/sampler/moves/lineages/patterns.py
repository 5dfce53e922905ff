"""What an agent touches, as shifts from its own state: its children, and the sensors that count it.

Waiting for these tables is much of the cost of an edit. States that are alike up to a shift, as most are on a
grid, share one pattern, so that the tables stay in the fastest cache.
"""

from itertools import pairwise

import numpy as np

from abm_models.support.records import pack, range_starts
from polyabm.sampler.target import Problem


def _shared_lists(owner: np.ndarray, n_owners: int, items: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Store equal lists once. Returns the items that remain, and each owner's range in them as a row."""
    items = items[np.lexsort((*(items[name] for name in items.dtype.names or ()), owner))]
    whole, edges = items.tobytes(), range_starts(owner, n_owners)
    cuts, known, starts, size = (edges * items.itemsize).tolist(), dict[bytes, int](), [], 0
    for low, high in pairwise(cuts):
        if (text := whole[low:high]) not in known:
            known[text], size = size, size + high - low
        starts.append(known[text])
    first = np.array(starts, dtype=int) // items.itemsize
    return np.frombuffer(b"".join(known), items.dtype).copy(), np.stack(
        [first, first + np.diff(edges)], axis=1
    )


def _sensing(problem: Problem) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The forms that count a state, the states that sense a form, and each state's range in the first."""
    table, n_forms = problem.table, len(problem.table.top)
    sensor, watcher = np.nonzero(table.stride.T)
    form = problem.structure.form_of[watcher, sensor]
    # A form's place among the readings follows the first state to sense it, so that shifts repeat.
    watched, first_use = np.unique(form, return_index=True)
    place = np.full(n_forms, -1)
    place[watched[np.argsort(first_use)]] = np.arange(len(watched))
    watchers, ranges = _shared_lists(
        form, n_forms, pack(shift=watcher - place[form], stride=table.stride[watcher, sensor])
    )
    counted = problem.structure.forms.tocoo()
    form, state, weight = (part[place[counted.row] >= 0] for part in (counted.row, counted.col, counted.data))
    seen = pack(
        shift=place[form] - state,
        weight=weight,
        top=table.top[form],
        first=ranges[form, 0],
        end=ranges[form, 1],
    )
    return *_shared_lists(state, problem.layout.n_states, seen), watchers


def shared_patterns(problem: Problem) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """Each state's pattern, and the forest's tables of patterns."""
    children = problem.structure.children
    n_states, n_actions, _ = children.shape
    seen, ranges, watchers = _sensing(problem)
    shifts = np.where(children >= 0, n_states + children - np.arange(n_states)[:, None, None], 0)
    rows = np.ascontiguousarray(np.hstack([ranges, shifts.reshape(n_states, -1)]), dtype=np.int32)
    _, first, pattern = np.unique(
        rows.view(f"V{rows[0].nbytes}").ravel(), return_index=True, return_inverse=True
    )
    shifts = shifts[first].reshape(len(first) * n_actions, -1)
    act, slot = np.nonzero(shifts)
    return pattern, {
        "patterns": pack(first=ranges[first, 0], end=ranges[first, 1]),
        "seen": seen,
        "watchers": watchers,
        "litters": range_starts(act, len(shifts)).astype(np.int32),
        "offspring": shifts[act, slot].astype(np.int32),
    }
