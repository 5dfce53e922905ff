"""Where a vector of counts breaks the constraints, and ever wider sets of cells around those places."""

from collections.abc import Iterator

import numpy as np
from scipy import sparse

from polyabm.sampler.compiler import continuity, quotas, readings_over_time
from polyabm.sampler.target import Problem
from polyabm.sampler.target.tallies import NO_TABLE

_GENERATIONS = 3


def violated_cells(problem: Problem, counts: np.ndarray) -> np.ndarray:
    """A mask of the cells that take part in a broken constraint."""
    layout, tallies = problem.layout, problem.tallies
    values = tallies.forms @ counts
    broken = (values < tallies.lower) | (values > tallies.upper)
    tabled = ~broken & (tallies.offset != NO_TABLE)
    broken[tabled] = np.isinf(problem.weights.likelihood[(tallies.offset + values)[tabled]])
    flows, (groups, sizes) = continuity(problem), quotas(problem)
    positions = [
        np.flatnonzero((counts < problem.lower) | (counts > problem.upper)),
        tallies.forms[np.flatnonzero(broken)].indices,
        flows[np.flatnonzero(flows @ counts)].indices,
        groups[np.flatnonzero(groups @ counts != sizes)].indices,
    ]
    mask = np.zeros(layout.n_cells, dtype=bool)
    mask[layout.cell_of(np.concatenate(positions))] = True
    occupancy, events, _ = layout.split(counts)
    impossible = problem.weights.rule[problem.table.rows(np.maximum(occupancy[:-1], 0))] == 0
    mask[: layout.n_acting] |= (impossible & (events > 0)).any(axis=2).ravel()
    return mask


def _links(problem: Problem) -> sparse.csr_array:
    """Sets of cells, one in each row, that are tied together by descent or by sensing."""
    layout, n_forms = problem.layout, len(problem.table.top)
    descent = continuity(problem)[: layout.n_cells].tocoo()
    sensed = readings_over_time(problem).tocoo()
    cell, sensor = np.nonzero(np.tile(problem.table.stride, (layout.steps, 1)))
    reading = cell // layout.n_states * n_forms + problem.structure.form_of[cell % layout.n_states, sensor]
    rows = np.concatenate([descent.row, layout.n_cells + sensed.row, layout.n_cells + reading])
    cells = np.concatenate([layout.cell_of(descent.col), sensed.col, cell])
    shape = layout.n_cells + sensed.shape[0], layout.n_cells
    return sparse.csr_array((np.ones(len(rows), dtype=bool), (rows, cells)), shape=shape)


def _kin(problem: Problem, cells: np.ndarray) -> Iterator[np.ndarray]:
    """Masks of the cells in which ancestors or descendants could be, a few more generations each time."""
    layout, outcomes = problem.layout, problem.structure.outcomes.tocoo()
    links = np.ones(outcomes.nnz, dtype=bool), (outcomes.row // layout.n_actions, outcomes.col)
    begets = sparse.csr_array(links, shape=2 * (layout.n_states,))
    past, future = (cells.reshape(-1, layout.n_states).copy() for _ in range(2))
    while True:
        for _ in range(_GENERATIONS):
            past[:-1] |= past[1:] @ begets.T
            future[1:] |= future[:-1] @ begets
        yield (past | future).ravel()


def widening(problem: Problem, window: np.ndarray) -> Iterator[np.ndarray]:
    """Masks of cells, each at least twice the size of the one before, ending with all of them.

    They grow faster along lines of descent, since a missing agent needs ancestors all the way to a source.
    """
    links, kin = _links(problem), _kin(problem, window)
    while not window.all():
        size = window.sum()
        while window.sum() <= 2 * size and not window.all():
            wider = window | (links.T @ (links @ window)) | next(kin)
            window = wider if wider.sum() > window.sum() else np.ones_like(window)
        if not window.all():
            yield window
    yield window
