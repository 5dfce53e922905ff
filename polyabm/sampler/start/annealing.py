"""Removing what violations are left by flips around them, at a temperature that rises while they hold out."""

import time

import numpy as np

from abm_models.support.interrupts import check_stop
from polyabm.polyhedron.flips import FlipChain, FlipSpace

_BLOCK = 1500
_LONGEST_ATTEMPT = 6000
_PENALTIES = (9.0, 7.5, 6.0, 5.0, 4.0, 3.0, 2.0)
_ROUNDS = 3


def anneal(
    space: FlipSpace, point: np.ndarray, rng: np.random.Generator, deadline: float
) -> tuple[np.ndarray, int]:
    """A solution of the equalities near `point`, and its violation, which is 0 if it is feasible."""
    rows = space.arrays.rows[: len(point)]
    chain = FlipChain(space, _BLOCK, _LONGEST_ATTEMPT, _PENALTIES[0])
    chain.load(space.basis.nearest(np.clip(point, rows["lower"], rows["upper"])), feasible=False)
    failures = 0
    while (violation := chain.counter("violation")) and failures < _ROUNDS * len(_PENALTIES):
        chain.penalty = _PENALTIES[failures % len(_PENALTIES)]
        violated = chain.violated_rows()
        for row in rng.permutation(violated)[:20] if len(violated) else [-1]:
            check_stop()
            if time.monotonic() > deadline:
                return chain.point, chain.counter("violation")
            if chain.counter("violation"):
                chain.repair(rng, int(row))
        failures = 0 if chain.counter("violation") < violation else failures + 1
    return chain.point, chain.counter("violation")
