"""The kernels that Python calls."""

import numpy as np

from abm_models.support.jit import kernel
from pf.kernels.stream import below
from polyabm.sampler.moves.paths.arrays import GONE, Paths
from polyabm.sampler.moves.paths.books import catch_up, tally_term
from polyabm.sampler.moves.paths.draws import redraw
from polyabm.sampler.moves.paths.pairs import move_pair
from polyabm.sampler.moves.paths.sensing import chance, expose_afresh, read_afresh

_LARGEST_READING = 2.0**61  # in units


@kernel(inner=True)
def _forget(p: Paths) -> None:
    for index in range(len(p.memory) if p.now[0].remembered else 0):
        p.memory[index].key = 0
    p.now[0].remembered = 0
    p.now[0].age += p.n_actions
    for index in range(len(p.cached)):
        p.cached[index] = 2.0
    if p.any_linear:
        expose_afresh(p)


@kernel(inner=True)
def _set_factors(p: Paths) -> None:
    for pattern in range(len(p.pattern_start) - 1):
        best = -np.inf
        for index in range(p.pattern_start[pattern], p.pattern_start[pattern + 1]):
            p.factors[index] = 0.0
            for term in range(p.term_start[index], p.term_start[index + 1]):
                p.factors[index] += p.likelihood[p.terms[term]]
            best = max(best, p.factors[index])
        for index in range(p.pattern_start[pattern], p.pattern_start[pattern + 1]):
            p.factors[index] = np.exp(p.factors[index] - best) if best > -np.inf else 0.0


@kernel(inner=True)
def _set_amounts(p: Paths) -> None:
    now, n, heaviest = p.now[0], p.n_weights, 1e-280
    for index in range(n):
        heaviest = max(heaviest, p.weights[index])
    now.largest = heaviest * max(len(p.slots), 1)
    now.unit = 2.0 ** np.ceil(
        np.log2(now.largest / _LARGEST_READING)
    )  # a power of 2 keeps whole weights whole
    for index in range(n):
        weight = p.weights[index]
        p.amounts[index] = int(min(weight, _LARGEST_READING))
        p.amounts[n + index] = max(int(np.ceil(weight / now.unit)), int(weight > 0))


@kernel(lean=True)
def reweigh(p: Paths, new_weights: bool) -> None:
    """Work out what follows from the parameters."""
    if new_weights:
        _set_amounts(p)
        read_afresh(p)
    _set_factors(p)
    _forget(p)


@kernel(lean=True)
def load(p: Paths) -> None:
    """Stand at the counts, with no trace of the past."""
    catch_up(p)
    _forget(p)


@kernel(inner=True)
def _sweep_pairs(p: Paths) -> None:
    for one in range(len(p.partners)):
        its = p.partners[one]
        other = its.first + below(its.end - its.first - 1, p.stream)
        move_pair(p, its.slot, p.partners[other + (other >= one)].slot)


@kernel(lean=True)
def sweep(p: Paths, n_sweeps: int, whole: bool) -> None:
    """Draw every path: `whole`, or in the stretches that the observations leave open."""
    for _ in range(n_sweeps):
        for slot in range(len(p.slots) if whole else 0):
            redraw(p, slot, p.slots[slot].time, p.steps + 1)
        for index in range(0 if whole else len(p.windows)):
            redraw(p, p.windows[index].slot, p.windows[index].first, p.windows[index].end)
        _sweep_pairs(p)


@kernel(lean=True)
def count_faults(p: Paths) -> int:
    """How far the counts are from being feasible."""
    faults = 0
    for index in range(len(p.tallies)):
        faults += tally_term(p, index, p.values[index])[1]
    for position in range(len(p.upper)):
        faults += max(p.known[position] - p.upper[position], 0)
    for slot in range(len(p.slots)):
        for t in range(p.slots[slot].time, p.steps + 1):
            way = p.ways[p.path[slot * (p.steps + 1) + t]]
            faults += p.factors[p.patterns[slot * (p.steps + 1) + t] + way.place] == 0
            if way.state != GONE and t < p.steps:
                faults += chance(p, t, way.panel, way.action, GONE, GONE) == -np.inf
    return faults
