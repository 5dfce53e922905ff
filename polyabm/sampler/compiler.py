"""A polyhedron whose feasible points are a problem's trajectories (Tang and Malleson 2022, section 3).

The variables are the vector of counts, then the interactions' indicators. The multinomial terms of the
posterior become a factor n! for each occupancy, 1 / x! for each event and root, and a lookup of the rule;
proposals replace the lookup by the typical log-probability of each action (the paper's equation 28).

The zeros of the rule give linear constraints, by the union identity (the paper's equation 16).
If an action is possible only while a reading y lies in [L, U], then either nobody takes it (x = 0) or y is in
that range. With an indicator z of x > 0, and B a bound on y, the union of the two cases is

    y - L z ≥ 0,    y + (B - U) z ≤ B,    z ≤ x ≤ H z,

where H bounds x. A variable with H = 1 is its own indicator, and "at least one" needs none: H y - x ≥ 0.

These ranges are the smallest box around the readings at which the action is possible. Zeros inside the box,
and sensors too wide to write out once for each event, are left to the exact correction, which forbids them.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.special import gammaln

from polyabm.polyhedron import NO_TABLE, Lookup, Polyhedron, Scores
from polyabm.sampler.target import Problem, Target, Weights, tallies
from polyabm.sampler.target.sources import log_clumping

_LARGEST = 2**30
_ENTRIES_PER_VARIABLE = 12


def continuity(problem: Problem | Target) -> sparse.csr_array:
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


def quotas(problem: Problem | Target) -> tuple[sparse.csr_array, np.ndarray]:
    """Sums of roots, and what they must equal: one row for each `OneOf` group and each fixed count."""
    sources, layout = problem.sources, problem.layout
    bound = ~sources.free
    used, row = np.unique(sources.quota[bound], return_inverse=True)
    entries = np.ones_like(row), (row, layout.first_root + sources.cells[bound])
    return sparse.csr_array(entries, shape=(len(used), layout.size)), sources.quota_lower[used]


@dataclass(frozen=True, eq=False)
class Interactions:
    """Forms over the counts and then the indicators, with their bounds."""

    forms: sparse.csr_array
    lower: np.ndarray
    upper: np.ndarray
    indicated: np.ndarray  # the position of the event behind each indicator
    covered: np.ndarray  # (rows, A): zeros of the rule that these forms rule out


def readings_over_time(problem: Problem) -> sparse.csr_array:
    """Row `t * F + f` is form f at time t, over the vector of counts."""
    layout, forms = problem.layout, problem.structure.forms
    repeated = sparse.kron(sparse.eye_array(layout.steps + 1, dtype=np.int32), forms, format="csr")
    repeated = sparse.csr_array(repeated, dtype=np.int64)[: layout.steps * forms.shape[0]]
    repeated.resize(repeated.shape[0], layout.size)
    return repeated


def _ranges(problem: Problem, readings: sparse.csr_array, sensor: int) -> tuple[np.ndarray, np.ndarray]:
    """For one sensor: columns (event, reading, L, U, B) with U = -1 for no limit, and the zeros covered."""
    layout, table = problem.layout, problem.table
    starts, block_of = table.blocks()
    sensed = table.row_sensed[:, [sensor]]
    least = np.minimum.reduceat(np.where(problem.allowed, sensed, _LARGEST), starts)
    most = np.maximum.reduceat(np.where(problem.allowed, sensed, -1), starts)
    row_block = np.repeat(np.arange(len(starts)), np.diff(starts, append=len(sensed)))
    covered = (sensed < least[row_block]) | (sensed > most[row_block])
    limited = np.logical_or.reduceat(covered, starts)[block_of] & (layout.split(problem.upper)[1] > 0)
    time, state, action = np.nonzero(limited)
    form, block = problem.structure.form_of[state, sensor], block_of[state]
    event = layout.n_cells + np.flatnonzero(limited)
    reading = time * len(table.top) + form
    bound = (readings @ problem.upper.astype(np.int64))[reading]
    wide = np.diff(readings.indptr)[reading].sum() > _ENTRIES_PER_VARIABLE * layout.size
    if wide or np.any(bound * (problem.upper[event] + 1.0) > _LARGEST):
        return np.zeros((5, 0), dtype=np.int64), np.zeros_like(covered)
    greatest = np.where(most[block, action] < np.minimum(table.top[form], bound), most[block, action], -1)
    return np.stack([event, reading, least[block, action], greatest, bound]), covered


def _rows(
    readings: sparse.csr_array, scale: np.ndarray, column: np.ndarray, value: np.ndarray
) -> sparse.csr_array:
    """`scale * readings`, plus one more entry in each row."""
    extra = sparse.csr_array((value, (np.arange(len(column)), column)), shape=readings.shape)
    return sparse.csr_array(readings.multiply(scale[:, None])) + extra


def interactions(problem: Problem, readings: sparse.csr_array) -> Interactions:
    """Derive the constraints from the table of the rule."""
    size, found = problem.layout.size, [np.zeros((5, 0), dtype=np.int64)]
    covered = np.zeros_like(problem.allowed)
    for sensor in range(len(problem.structure.sensors)):
        ranges, zeros = _ranges(problem, readings, sensor)
        found.append(ranges)
        covered |= zeros
    event, reading, least, greatest, bound = np.hstack(found)
    most = problem.upper[event].astype(np.int64)
    indicated = np.unique(event[(most > 1) & ((least > 1) | (greatest >= 0))])
    switch = np.where(np.isin(event, indicated), size + np.searchsorted(indicated, event), event)
    sensed = readings[reading]
    sensed.resize(len(reading), size + len(indicated))
    low, high = np.flatnonzero(least > 0), np.flatnonzero(greatest >= 0)
    scale = np.where(switch == event, most, 1)
    ones, indicator = np.ones_like(indicated), size + np.arange(len(indicated))
    picked = sparse.csr_array((ones, (indicator - size, indicated)), shape=(len(ones), sensed.shape[1]))
    blocks = [
        (_rows(sensed[low], scale[low], switch[low], -least[low]), 0, _LARGEST),
        (
            _rows(sensed[high], np.ones_like(high), switch[high], (bound - greatest)[high]),
            -_LARGEST,
            bound[high],
        ),
        (_rows(picked, ones, indicator, -ones), 0, _LARGEST),
        (_rows(picked, ones, indicator, -problem.upper[indicated]), -_LARGEST, 0),
    ]
    lower, upper = (np.concatenate([np.broadcast_to(b[i], b[0].shape[0]) for b in blocks]) for i in (1, 2))
    return Interactions(sparse.vstack([b[0] for b in blocks], format="csr"), lower, upper, indicated, covered)


@dataclass(frozen=True, eq=False)
class Compiled:
    """How a problem's counts and weights map onto its polyhedron."""

    problem: Problem
    indicated: np.ndarray
    covered: np.ndarray
    log_factorials: np.ndarray
    typical_log_rule: np.ndarray  # (S, A)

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
        lookup = np.where(self.covered, self.typical_log_rule[problem.table.row_state], lookup)
        tables = [self.log_factorials, -self.log_factorials, weights.likelihood]
        if (clumped := problem.sources.clumped).any():  # each such root has a table of its own
            clumping = log_clumping(weights.clumps[:, clumped], _clump_length(problem))
            tables.append((clumping - self.log_factorials[: clumping.shape[1]]).ravel())
        return Scores(np.concatenate(tables), linear, lookup.ravel())


def _clumped_roots(problem: Problem) -> np.ndarray:
    return np.asarray(problem.layout.first_root + problem.sources.cells[problem.sources.clumped])


def _clump_length(problem: Problem) -> int:
    return int(problem.upper[_clumped_roots(problem)].max(initial=0)) + 1


def _lookup(problem: Problem, readings: sparse.csr_array) -> Lookup:
    layout, table = problem.layout, problem.table
    time, state = np.divmod(np.arange(layout.n_acting), layout.n_states)
    reading = time[:, None] * len(table.top) + problem.structure.form_of[state]
    return Lookup(
        layout.n_cells,
        layout.n_actions,
        table.first_rows(state, time),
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
    typical_rule, typical_log_rule = problem.pilot.typical_rule(problem.table)
    compiled = Compiled(
        problem, union.indicated, union.covered, gammaln(np.arange(length) + 1), typical_log_rule
    )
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
    clumped = _clumped_roots(problem)
    start[clumped] = 2 * length + len(problem.weights.likelihood) + problem.lower[clumped]
    start[clumped] += _clump_length(problem) * np.arange(len(clumped))
    tally_start = np.where(
        counts.offset == tallies.NO_TABLE, NO_TABLE, 2 * length + counts.offset + counts.lower
    )
    layout.split(slope)[1][:] = typical_log_rule
    layout.split(rank)[1][:] = typical_rule  # a basic variable should be one that can often give way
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
