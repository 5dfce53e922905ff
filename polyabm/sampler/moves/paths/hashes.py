"""64-bit hashes of tuples of whole numbers, whose sums are hashes of multisets (Zobrist 1970).

Two multisets that differ have the same sum with a chance of about 1e-18.
"""

from typing import Any

import numpy as np

_MIXERS = ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB), (31, 0x9E3779B97F4A7C15))


def hashed(*columns: Any) -> np.ndarray:
    """One hash for each row of the columns, which broadcast."""
    state = np.zeros(1, dtype=np.uint64)
    for column in columns:
        state = state + np.asarray(column, dtype=np.int64).astype(np.uint64) + np.uint64(_MIXERS[2][1])
        for shift, factor in _MIXERS:
            state = (state ^ (state >> np.uint64(shift))) * np.uint64(factor)
    return (state ^ (state >> np.uint64(32))).view(np.int64)


def summed(owners: np.ndarray, hashes: np.ndarray, n: int) -> np.ndarray:
    """The sum, which wraps round, of the hashes of each of n owners."""
    totals = np.zeros(n, dtype=np.int64)
    np.add.at(totals, owners, hashes)
    return totals
