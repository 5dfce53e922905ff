"""Whole-number helpers for building a graph, within a budget."""

import numpy as np

from abm_models.support.errors import LimitError, ModelError


class TooLarge(LimitError):
    """The joint states cannot all be listed. The message is a clause that says why."""


class Outgrown(ModelError):
    """Some parameter values allow more than a graph holds. The message says what they change."""


class Budget:
    """The entries of arrays that a search may fill. One that spends too fast is stopped early."""

    def __init__(self, entries: float, steps: int) -> None:
        self._entries, self._steps, self._spent = entries, steps, 0.0
        self.time = 0

    def spend(self, entries: float) -> None:
        """Called before the arrays are made."""
        self._spent += entries
        if self._spent > self._entries * (0.2 + 0.8 * self.time / max(self._steps - 1, 1)):
            raise TooLarge(f"too many joint states are reachable by time {self.time}")


def distinct(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The position of the first of each distinct row, in their sorted order, and the one that each row is."""
    if len(rows) <= 1:
        return np.arange(len(rows)), np.arange(len(rows))
    if rows.dtype.kind == "f":
        rows = np.column_stack([np.unique(column, return_inverse=True)[1] for column in rows.T])
    keys, span = np.zeros(len(rows), dtype=np.int64), 1
    for column in rows.T:
        low = column.min()
        if (size := int(column.max() - low) + 1) == 1:
            continue
        if span * size >= 2**62:
            keys, span = np.unique(keys, return_inverse=True)[1], len(rows)
        keys, span = keys * size + (column - low), span * size
    _, first, which = np.unique(keys, return_index=True, return_inverse=True)
    return first, which


def affordable(slack: np.ndarray, excess: np.ndarray) -> np.ndarray:
    """How many can take an option (node,), if each uses `excess` (bound,) of the `slack` (node, bound)."""
    binding = excess > 0
    return np.floor((slack[:, binding] / excess[binding]).min(axis=1, initial=np.inf))


def splits(
    total: np.ndarray, most: np.ndarray, slack: np.ndarray, excess: np.ndarray, budget: Budget
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Every way to share out each node's `total` among options, up to `most` (node, option) for each.

    An agent that takes an option uses `excess` (bound, option) of its node's `slack` (node, bound), which
    must last. Returns the node of each way, its counts (way, option), and the slack that it leaves.
    """
    useful = np.flatnonzero(most.any(axis=0))
    most = np.minimum(most, total[:, None])
    for option in useful:
        most[:, option] = np.minimum(most[:, option], affordable(slack, excess[:, option]))
    node = np.flatnonzero((most >= 0).all(axis=1) & (most.sum(axis=1) >= total))
    counts, left, slack = np.zeros((len(node), most.shape[1]), dtype=np.int64), total[node], slack[node]
    later = most.sum(axis=1, keepdims=True) - most.cumsum(axis=1)
    for option in useful:
        low = np.maximum(left - later[node, option], 0)
        high = np.minimum(np.minimum(left, most[node, option]), affordable(slack, excess[:, option]))
        ways = np.maximum(high - low + 1, 0)
        budget.spend(ways.sum() * sum(excess.shape))
        way = np.repeat(np.arange(len(node)), ways.astype(np.int64))
        taken = (np.arange(len(way)) + (low + ways - ways.cumsum())[way]).astype(np.int64)
        node, counts, left = node[way], counts[way], left[way] - taken
        counts[:, option], slack = taken, slack[way] - np.outer(taken, excess[:, option])
    return node, counts, slack
