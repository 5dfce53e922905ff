"""Random draws inside kernels, by SplitMix64 (Steele, Lea and Flood, 2014).

Its nth output is a function of n alone, so a row of agents is drawn in one vectorised loop. A stream is an
array of one uint64, which `new_stream` seeds from a NumPy generator.
"""

import numpy as np

from abm_models.support.jit import kernel

_STEP = np.uint64(0x9E3779B97F4A7C15)


def new_stream(rng: np.random.Generator) -> np.ndarray:
    return rng.integers(2**64, size=1, dtype=np.uint64)


@kernel(inline=True)
def _unit(state: np.uint64) -> float:
    state = (state ^ (state >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    state = (state ^ (state >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return np.int64((state ^ (state >> np.uint64(31))) >> np.uint64(11)) * 2.0**-53  # type: ignore[return-value]


@kernel(inner=True, inline=True)
def uniform(stream: np.ndarray) -> float:
    """A draw from [0, 1)."""
    stream[0] += _STEP
    return _unit(stream[0])


@kernel(inner=True, inline=True)
def below(n: int, stream: np.ndarray) -> int:
    """A uniform draw from 0 to n - 1."""
    return int(uniform(stream) * n)


@kernel(inner=True)
def categorical(weights: np.ndarray, stream: np.ndarray) -> int:
    """An index, in proportion to the weights. Rounding never picks a zero weight."""
    total = 0.0
    for weight in weights:
        total += weight
    left, chosen = uniform(stream) * total, 0
    for index in range(len(weights)):
        if weights[index] > 0:
            chosen = index
            left -= weights[index]
            if left < 0:
                break
    return chosen


@kernel(inner=True, inline=True)
def reserve(n: int, stream: np.ndarray) -> int:
    """Set aside the next n draws, for `reserved` to make in any order."""
    origin = np.int64(stream[0])
    stream[0] += np.uint64(n) * _STEP
    return origin  # type: ignore[return-value]


@kernel(inner=True, inline=True)
def reserved(origin: int, index: int) -> float:
    return _unit(np.uint64(origin) + np.uint64(index + 1) * _STEP)


@kernel(inner=True, inline=True)
def bernoullis(p: np.ndarray, out: np.ndarray, stream: np.ndarray) -> int:
    """Independent draws into `out`. Returns their sum."""
    origin, total = reserve(len(p), stream), 0
    for index in range(len(p)):
        success = reserved(origin, index) < p[index]
        out[index] = success
        total += success
    return total
