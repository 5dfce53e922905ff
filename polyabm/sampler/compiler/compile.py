"""Assembling the polyhedron and its density.

The variables are the vector of counts, then the interactions' indicators. The multinomial terms of the
posterior become a factor n! for each occupancy, 1 / x! for each event and root, and a lookup of the rule;
proposals replace the lookup by the typical log-probability of each action (the paper's equation 28).
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.special import gammaln

from polyabm.polyhedron import NO_TABLE, Lookup, Polyhedron, Scores
from polyabm.sampler.compiler.continuity import continuity, quotas
from polyabm.sampler.compiler.interactions import interactions, readings_over_time
from polyabm.sampler.target import Problem, Weights, tallies


@dataclass(frozen=True, eq=False)
class Compiled:
    """How a problem's counts and weights map onto its polyhedron."""

    problem: Problem
    indicated: np.ndarray
    covered: np.ndarray
    log_factorials: np.ndarray

    def point(self, counts: np.ndarray) -> np.ndarray:
        """The polyhedron's point for a vector of counts."""
        return np.concatenate([counts, counts[self.indicated] > 0], dtype=np.int32)

    def scores(self, weights: Weights) -> Scores:
        """The exact log-density under these weights."""
        problem = self.problem
        linear = np.zeros(problem.layout.size + len(self.indicated))
        linear[problem.layout.first_root + problem.sources.cells] = np.log(weights.odds)
        with np.errstate(divide="ignore"):
            lookup = np.log(weights.rule)
        # A zero that a linear constraint already penalises takes the value that proposals expect.
        lookup = np.where(self.covered, problem.typical_log_rule[problem.table.row_state], lookup)
        table = np.concatenate([self.log_factorials, -self.log_factorials, weights.likelihood])
        return Scores(table, linear, lookup.ravel())


def _lookup(problem: Problem, readings: sparse.csr_array) -> Lookup:
    layout, table = problem.layout, problem.table
    time, state = np.divmod(np.arange(layout.n_acting), layout.n_states)
    reading = time[:, None] * len(table.top) + problem.structure.form_of[state]
    return Lookup(
        layout.n_cells,
        layout.n_actions,
        table.base[state],
        reading,
        table.stride[state],
        readings,
        np.tile(table.top, layout.steps),
    )


def _widened(matrix: sparse.csr_array, n: int) -> sparse.csr_array:
    return sparse.csr_array((matrix.data, matrix.indices, matrix.indptr), shape=(matrix.shape[0], n))


def compile_problem(problem: Problem, solve_totals: bool) -> tuple[Compiled, Polyhedron]:
    """With `solve_totals`, exact counts over many cells are equalities, as in the paper.

    Otherwise they are rows that excursions may leave, which keeps every column of the basis local. Weighted
    counts always are: solving one gives columns that move several agents at once, and those mix badly.
    """
    layout, counts = problem.layout, problem.tallies
    readings = readings_over_time(problem)
    union = interactions(problem, readings)
    n, n_indicators = union.forms.shape[1], len(union.indicated)
    length = int(problem.upper.max()) + 1
    compiled = Compiled(problem, union.indicated, union.covered, gammaln(np.arange(length) + 1))
    scores = compiled.scores(problem.weights)

    flows, (groups, sizes) = continuity(problem), quotas(problem)
    unweighted = counts.forms.sum(axis=1) == np.diff(counts.forms.indptr)
    exact = np.flatnonzero((counts.lower == counts.upper) & unweighted & solve_totals)
    equalities = sparse.vstack([flows, groups, counts.forms[exact]], format="csr")
    constants = np.concatenate([np.zeros(flows.shape[0], dtype=np.int64), sizes, counts.lower[exact]])

    start, slope, rank = np.full(layout.size, length) + problem.lower, scores.linear.copy(), np.zeros(n)
    start[: layout.n_cells] -= length
    start[layout.n_acting : layout.n_cells] = NO_TABLE
    start[problem.upper <= 1] = NO_TABLE
    tally_start = np.where(
        counts.offset == tallies.NO_TABLE, NO_TABLE, 2 * length + counts.offset + counts.lower
    )
    layout.split(slope)[1][:] = problem.typical_log_rule
    layout.split(rank)[1][:] = problem.typical_rule  # a basic variable should be one that can often give way
    # A free occupancy would tie the ways into its cell together, and a line could grow by only one of them.
    layout.split(rank)[0][:] = np.inf
    layout.split(rank)[2][:] = -1
    polyhedron = Polyhedron(
        equalities=_widened(equalities, n),
        constants=constants,
        forms=sparse.vstack([union.forms, _widened(counts.forms, n)], format="csr"),
        lower=np.concatenate([problem.lower, np.zeros(n_indicators, int), union.lower, counts.lower]),
        upper=np.concatenate([problem.upper, np.ones(n_indicators, int), union.upper, counts.upper]),
        table_start=np.concatenate([start, np.full(n_indicators + len(union.lower), NO_TABLE), tally_start]),
        slope=slope,
        scores=scores,
        lookup=_lookup(problem, _widened(readings, n)),
        rank=rank,
    )
    return compiled, polyhedron
