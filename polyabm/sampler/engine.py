"""What all the chains of one posterior share, and the settings that warm-up chooses for them."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from abm_models import Model, Observations
from polyabm.polyhedron import Inconsistent
from polyabm.polyhedron.flips import FlipSpace
from polyabm.sampler.compiler import Compiled, compile_problem
from polyabm.sampler.moves.lineages.arrays import Forest, empty_forest, with_effort
from polyabm.sampler.moves.lineages.guides import guided, likelihood_factors
from polyabm.sampler.parameters import changing_parts, weights_at
from polyabm.sampler.quantities import Quantities, Statistic
from polyabm.sampler.start import explain_conflict
from polyabm.sampler.target import Problem, Weights, build_problem
from polyabm.sampler.unknowns import Unknowns

BLOCK_SIZE = 1200  # columns that move together between lineage moves


@dataclass(frozen=True, eq=False)
class Tuning:
    """One draw is `cycles` rounds of `sweeps` lineage sweeps, `blocks` runs of flips, and a parameter update.

    The rest steers proposals: the mixture of lineage moves, and typical values for their guides.
    """

    cycles: int
    sweeps: int
    blocks: float  # on average; a fraction is the chance of one more
    period: int  # flips wait for every `period`th draw, to spread the cost of handing the state over
    visits: int  # to feasible states, in each run of flips
    mixture: np.ndarray
    rule: np.ndarray  # (T, S, A) or (S, A)
    tallies: np.ndarray
    effort: np.ndarray  # (T + 1, S): the chance that a sweep visits each cell
    free: np.ndarray  # the parameters, unconstrained


@dataclass(frozen=True, eq=False)
class Engine:
    """A posterior, compiled. `local` is true for the default chain and false for the paper's flips."""

    compiled: Compiled
    space: FlipSpace
    forest: Forest
    quantities: Quantities
    unknowns: Unknowns
    first_values: np.ndarray
    changing: tuple[str, ...]
    local: bool

    @property
    def problem(self) -> Problem:
        """The problem that was compiled."""
        return self.compiled.problem

    @property
    def block_size(self) -> int:
        """The number of columns that flips move together."""
        return min(BLOCK_SIZE, self.space.n_columns) if self.local else self.space.n_columns

    def weights(self, free: np.ndarray) -> Weights:
        """The weights at some parameter values, or at the first ones if the model refuses those."""
        if len(self.unknowns) == 0:
            return self.problem.weights
        setting = self.unknowns.setting(self.unknowns.values(free))
        return weights_at(self.problem, self.unknowns, setting) or self.problem.weights

    def guided_forest(self, tuning: Tuning) -> Forest:
        """An empty forest with the guides for these settings."""
        weights = self.weights(tuning.free)
        factors = likelihood_factors(self.problem, weights, tuning.tallies)
        return with_effort(guided(self.problem, self.forest, weights, factors, tuning.rule), tuning.effort)


def build_engine(
    model: Model,
    observations: Observations,
    steps: int,
    *,
    priors: Mapping[str, Any] | None = None,
    fermionic: bool = False,
    local: bool = True,
    statistics: Mapping[str, Statistic] | None = None,
    keep_trajectories: bool = False,
    cap_scale: float = 1.0,
    start_seconds: float = 120.0,
) -> Engine:
    """Compile a posterior. Observations that visibly conflict are reported here."""
    unknowns = Unknowns(model, observations, priors)
    probes = unknowns.probes(steps)
    settings = [unknowns.setting(values) for values in probes]
    problem = build_problem(settings, observations, steps, fermionic, cap_scale)
    if not np.array_equal(problem.weights.rule > 0, problem.allowed):
        # The first values rule out actions that the observations may need: begin where most are possible.
        best = int(
            np.argmax([np.count_nonzero(problem.table.revalued(m).probabilities) for m, _ in settings])
        )
        probes.insert(0, probes.pop(best))
        settings.insert(0, settings.pop(best))
        problem = build_problem(settings, observations, steps, fermionic, cap_scale)
    quantities = Quantities(problem, statistics, keep_trajectories)
    if problem.contradictory:
        explain_conflict(problem, start_seconds)
    compiled, polyhedron = compile_problem(problem, solve_totals=not local)
    try:
        space = FlipSpace.of(polyhedron)
    except Inconsistent:
        explain_conflict(problem, start_seconds)
    changing = changing_parts(problem, unknowns, settings[1:])
    return Engine(compiled, space, empty_forest(problem), quantities, unknowns, probes[0], changing, local)
