"""Over-relaxation along a line: a jump to the far side of the nearest peak.

A trajectory pins its parameters far more tightly than the data do, so the two can only creep along together.
A plain update forgets which way they were going. A reflection keeps it, and about halves the time to cross
the posterior. The peak is that of a parabola through a randomly shifted lattice, so the jump is its own
reverse.
"""

import math
from collections.abc import Callable
from functools import cache

import numpy as np

_SPACING = 2.0  # of the lattice, in steps of a tuned random walk
_LONGEST_CLIMB = 6


def _summit(height: Callable[[int], float], place: int) -> int | None:
    for _ in range(_LONGEST_CLIMB):
        best = max((place, place - 1, place + 1), key=height)
        if best == place:
            return place
        place = best
    return None


def reflect(
    log_density: Callable[[float], float], level: float, rng: np.random.Generator
) -> tuple[float, float]:
    """One Metropolis step from 0, where the log-density is `level`. Returns the new place and level."""
    shift = rng.random()
    height = cache(lambda place: log_density(_SPACING * (place - shift)))
    if (summit := _summit(height, round(shift))) is None:
        return 0.0, level
    left, middle, right = map(height, (summit - 1, summit, summit + 1))
    if not -math.inf < (bend := left - 2 * middle + right) < 0:
        return 0.0, level
    jump = 2 * (summit - shift) + (left - right) / bend
    if _summit(height, round(shift + jump)) != summit:
        return 0.0, level
    proposed = log_density(_SPACING * jump)
    return (_SPACING * jump, proposed) if np.log(rng.random()) < proposed - level else (0.0, level)
