"""One harness for every move. Each function returns what is wrong: a list that should be empty."""

import numpy as np

from polyabm.sampler.compiler import compile_problem
from polyabm.sampler.mixture import Mixture
from polyabm.sampler.warmup import first_tuning
from tests.polyabm.sampler.access import exact_counts, sampler_for
from tests.polyabm.sampler.enumeration import discrepancies


class _Bench:
    """The mixture of the moves with these names, untuned, with the polyhedron as its referee."""

    def __init__(self, case, names, units):
        self.case, self.rng, self.sampler = case, np.random.default_rng(1), sampler_for(case, names)
        target = self.sampler.target
        states = [self.sampler.state_at(c, target.first_free) for c in exact_counts(case, 4, self.rng)]
        tuning = first_tuning(self.sampler.moves, states, units)
        self.mixture = Mixture(
            target, self.sampler.update, tuning, self.sampler.makers(tuning), states[0], False
        )
        self.compiled, self.polyhedron = compile_problem(target.problem, solve_totals=False)
        self.infeasible = 0

    def chain(self, counts, n_draws):
        position, drawn = self.mixture.position, []
        position.counts[:] = counts
        for _ in range(n_draws):
            self.mixture.advance(self.rng, 0)
            self.infeasible += not self.polyhedron.contains(self.compiled.point(position.counts))
            drawn.append(position.counts[: self.case.exact.size].copy())
        return np.array(drawn)

    def faults(self):
        return [f"{self.infeasible} results are outside the polyhedron"] * bool(self.infeasible)


def check_move(case, names, units=4, n_chains=1000, least_moved=0.1):
    """Results satisfy the polyhedron, exact draws stay exact, and they do move."""
    bench = _Bench(case, names, units)
    before = exact_counts(case, n_chains, bench.rng)
    after = np.stack([bench.chain(counts, 1) for counts in before])
    moved = (before[:, : case.exact.size] != after[:, 0]).any(axis=1).mean()
    still = [f"only {moved:.0%} of the draws moved"] * bool(moved < least_moved)
    return bench.faults() + discrepancies(case.exact, after, independent_chains=True) + still


def check_mixture(case, names, units=4, n_draws=4000):
    """A chain from one fixed start reaches the whole enumerated posterior, in the right shares."""
    bench = _Bench(case, names, units)
    draws = bench.chain(exact_counts(case, 1, np.random.default_rng(0))[0], n_draws)
    vectors, _ = case.exact.trajectories(100 / n_draws)
    seen = {draw.tobytes() for draw in draws}
    # Even with an effective share of a tenth, the chance of missing one of these is below e⁻¹⁰.
    missed = sum(vector.tobytes() not in seen for vector in vectors)
    unreached = [f"{missed} likely trajectories were never reached"] * bool(missed)
    return bench.faults() + unreached + discrepancies(case.exact, draws[None])


def check_chain(case, names, units=4, n_draws=1500):
    """A chain from one fixed start has the posterior's means, where its trajectories are too many to list."""
    bench = _Bench(case, names, units)
    draws = bench.chain(exact_counts(case, 1, np.random.default_rng(0))[0], n_draws)
    return bench.faults() + discrepancies(case.exact, draws[None], least_ess=50)
