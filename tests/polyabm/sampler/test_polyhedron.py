"""The compiled polyhedron against enumeration, and running sums against sums made afresh."""

import numpy as np
import pytest
from scipy.special import gammaln

from abm_models import PredatorPrey
from polyabm.polyhedron import NO_TABLE
from polyabm.polyhedron.flips.density import assess
from polyabm.polyhedron.flips.proposals import weigh_block
from polyabm.sampler.compiler import compile_problem
from tests.polyabm.sampler.access import (
    exact_counts,
    flips_of,
    forester_of,
    sampler_for,
    sampler_of,
    with_roots,
)
from tests.polyabm.sampler.problems import Case, each_case, log_joint


def log_density(polyhedron, x):
    """What `Polyhedron` says of itself, in plain NumPy."""
    if not polyhedron.contains(x):
        return -np.inf
    scores, lookup, rows = polyhedron.scores, polyhedron.lookup, np.append(x, polyhedron.forms @ x)
    entries = (polyhedron.table_start + rows - polyhedron.lower)[polyhedron.table_start != NO_TABLE]
    readings = np.append(np.minimum(lookup.readings @ x, lookup.top), 0)
    row = lookup.base + (lookup.stride * readings[np.where(lookup.stride, lookup.reading, -1)]).sum(axis=1)
    amounts = x[lookup.first : lookup.first + len(row) * lookup.width].reshape(len(row), lookup.width)
    terms = np.where(amounts > 0, scores.lookup.reshape(-1, lookup.width)[row], 0)
    return scores.table[entries].sum() + scores.linear @ x + (amounts * terms).sum()


@each_case()
def test_the_density_is_the_posteriors_at_and_around_its_draws(case):
    """Neighbours, a few columns away, are mostly impossible, and must be so for both."""
    rng, sampler = np.random.default_rng(0), sampler_of(case)
    compiled, polyhedron = compile_problem(sampler.target.problem, solve_totals=False)
    size = sampler.target.problem.layout.size
    columns, differences, n_impossible = sampler.flips.laid_out[1].basis.columns.toarray()[:size], [], 0
    for index, counts in enumerate(exact_counts(case, 32, rng)):
        for _ in range(index % 4):
            counts = counts + rng.choice([-1, 1, 1]) * columns[:, rng.integers(columns.shape[1])]
        expected, found = log_joint(case, counts), log_density(polyhedron, compiled.point(counts))
        assert np.isfinite(found) == np.isfinite(expected)
        n_impossible += np.isinf(expected)
        differences += [found - expected] if np.isfinite(expected) else []
    assert np.ptp(differences) < 1e-9
    assert n_impossible


@pytest.mark.parametrize("solve_totals", [False, True])
@each_case("paper's example", "cat and mouse", "fractions")
def test_the_integer_points_are_exactly_the_possible_trajectories(case, solve_totals):
    from ortools.sat.python import cp_model

    compiled, polyhedron = compile_problem(sampler_of(case).target.problem, solve_totals)
    model, n, found = cp_model.CpModel(), polyhedron.n_variables, []
    lower, upper = polyhedron.lower.tolist(), polyhedron.upper.tolist()
    x = [model.new_int_var(*bounds, "") for bounds in zip(lower[:n], upper[:n], strict=True)]
    constants = polyhedron.constants.tolist()
    rows = [*polyhedron.equalities.toarray().tolist(), *polyhedron.forms.toarray().tolist()]
    for row, *bounds in zip(rows, constants + lower[n:], constants + upper[n:], strict=True):
        model.add_linear_constraint(cp_model.LinearExpr.weighted_sum(x, row), *bounds)

    class Collector(cp_model.CpSolverSolutionCallback):
        def on_solution_callback(self):
            found.append(tuple(map(self.value, x)))

    solver = cp_model.CpSolver()
    solver.parameters.enumerate_all_solutions, solver.parameters.num_workers = True, 1
    assert solver.solve(model, Collector()) == cp_model.OPTIMAL
    vectors, chances = case.exact.trajectories()
    points = [compiled.point(counts) for counts in with_roots(case, vectors)]
    assert sorted(found) == sorted(tuple(point.tolist()) for point in points)
    assert np.ptp([log_density(polyhedron, point) for point in points] - np.log(chances)) < 1e-9


@pytest.mark.parametrize("block_size", [12, 10**6])
@each_case("predator-prey", "two sensors", "function with holes", "weights", "contagion")
def test_the_flip_chains_running_sums_equal_fresh_ones(case, block_size):
    rng, sampler = np.random.default_rng(0), sampler_of(case)
    chain, fresh = flips_of(case, block_size, penalty=1.0), flips_of(case)
    columns, n_infeasible = sampler.flips.laid_out[1].basis.columns, 0
    for counts in exact_counts(case, 20, rng):
        # Begin well outside, so that a repair stops while the chain is still infeasible.
        chain.load(
            sampler.flips.laid_out[0].point(counts) + columns @ (rng.random(columns.shape[1]) < 0.3), False
        )
        chain.repair(rng, -1)
        arrays, violation = chain.arrays, chain.counter("violation")
        fresh.load(chain.point.copy(), feasible=False)
        assert violation == fresh.counter("violation")
        assert np.array_equal(arrays.value, fresh.arrays.value)
        assert np.array_equal(arrays.reading, fresh.arrays.reading)
        gain, tree = arrays.gain.copy(), arrays.tree.copy()
        weigh_block(arrays)
        assert np.array_equal(gain, arrays.gain)
        assert np.array_equal(tree, arrays.tree)
        n_infeasible += violation > 0
    assert n_infeasible


@each_case("predator-prey", "two sensors", "actions", "twins", "arrivals")
def test_both_chains_weigh_a_trajectory_as_the_model_does(case):
    rng, sampler, flips, forester = (
        np.random.default_rng(0),
        sampler_of(case),
        flips_of(case),
        forester_of(case),
    )
    layout, by_flips, by_forest = sampler.target.problem.layout, [], []
    for counts in exact_counts(case, 20, rng):
        flips.load(sampler.flips.laid_out[0].point(counts))
        assess(flips.arrays)
        by_flips.append(flips.arrays.now["log_p"][0] - log_joint(case, counts))
        # Loading takes the last forest apart and plants this one, edit by edit, so its sum runs on.
        forester.load(counts, rng)
        orderings = gammaln(counts[: layout.n_acting] + 1).sum() - gammaln(counts[layout.n_cells :] + 1).sum()
        by_forest.append(forester.forest.now["log_p"][0] + orderings - log_joint(case, counts))
        assert forester.violation == flips.counter("violation") == 0
    assert np.ptp(by_flips) < 1e-9
    assert np.ptp(by_forest) < 1e-9


@each_case()
def test_a_forests_running_counts_equal_those_of_a_fresh_one(case):
    rng, forester, fresh = np.random.default_rng(0), forester_of(case), forester_of(case)
    counts = exact_counts(case, 1, rng)[0]
    forester.load(counts, rng)
    for turn in range(8):
        forester.sweep(rng, 5, **{"penalty": 0.7} if turn > 2 else {})  # a mild one lets it break constraints
        forester.store(counts)
        fresh.load(counts, rng)
        assert (forester.violation, forester.n_agents) == (
            fresh.violation,
            counts[: case.exact.n_cells].sum(),
        )
        assert (forester.violation == 0) == np.isfinite(log_joint(case, counts))
        assert np.array_equal(forester.forest.readings, fresh.forest.readings)
        assert np.array_equal(forester.forest.tallies, fresh.forest.tallies)
        assert np.array_equal(forester.forest.spots["row"], fresh.forest.spots["row"])


def test_one_flip_can_extend_a_line_by_any_action():
    """A basis that cannot do this is still correct, but flips mix some thirty times more slowly."""
    sampler = sampler_for(Case(PredatorPrey(size=4), [], 3), ["flips"])
    free = np.zeros(sampler.flips.laid_out[1].basis.columns.shape[0], dtype=bool)
    free[sampler.flips.laid_out[1].basis.own] = True
    occupancy, events, _ = sampler.target.problem.layout.split(free)
    assert not occupancy.any()
    assert events.any(axis=(0, 1)).tolist() == [
        name != "die" for name in sampler.target.problem.structure.actions
    ]
