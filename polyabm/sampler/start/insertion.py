"""Building a trajectory by growing trees from random roots, then inserting an agent at each unmet count."""

import time

import numpy as np

from abm_models.support.interrupts import check_stop
from polyabm.sampler.moves.lineages.arrays import Forest, set_weights
from polyabm.sampler.moves.lineages.guides import guided, likelihood_factors
from polyabm.sampler.moves.lineages.move import Lineages
from polyabm.sampler.moves.lineages.mover import Forester, make_mixture
from polyabm.sampler.target import Problem, Weights

_FLOOR = 1e-4  # growth may cross a constraint when it has no other way, so that it always finishes
_RATES = {"regrow": 1, "regraft": 1, "bridge": 0.3, "cross": 0.3, "root": 1, "swap_root": 1}
_MINOR_RATES = {"regrow": 0.5, "regraft": 0.1}
_PATIENCE = 48
_PENALTIES = (1.0, 1.7, 2.5, 4.0, 8.0, 30.0)


def _draw_roots(problem: Problem, forest: Forest, crowding: float, rng: np.random.Generator) -> np.ndarray:
    """Cells for the roots: each quota's least number, and `crowding` times the usual number of free ones.

    Clumped cells follow their own families, so that chains differ in which of them begin empty.
    """
    if (clumped := problem.sources.clumped).any():
        drawn = [source.draw(1, rng)[0, source.value > 0] for source in problem.sources.by_time.values()]
        own = np.minimum(np.concatenate(drawn), problem.upper[problem.sources.cells] // 2)
        others = _spread_roots(problem, forest, crowding, rng)
        others = others[~np.isin(others, problem.sources.cells[clumped])]
        return np.append(others, np.repeat(problem.sources.cells, own * clumped)).astype(others.dtype)
    return _spread_roots(problem, forest, crowding, rng)


def _spread_roots(problem: Problem, forest: Forest, crowding: float, rng: np.random.Generator) -> np.ndarray:
    sources, pools = forest.sources, forest.pools
    needed = forest.tallies["lower"][sources["quota"][pools[1:-1]]]
    expected = problem.sources.mean[problem.sources.free].sum()
    pool = np.repeat(np.arange(len(pools) - 1), [rng.poisson(crowding * expected), *needed])
    chosen = np.searchsorted(
        sources["pool"] + sources["cumulative"], pool + rng.random(len(pool)), side="right"
    )
    chosen = np.sort(np.minimum(chosen, pools[pool + 1] - 1))
    repeated = np.diff(chosen, prepend=-1) == 0
    return sources["cell"][chosen[~(repeated & (forest.tallies["upper"][sources["quota"][chosen]] == 1))]]


def _shortfalls(problem: Problem, forest: Forest, rng: np.random.Generator) -> np.ndarray:
    """A cell for each agent that an anchor lacks, and a random one for each that a tally lacks."""
    cells = forest.cells
    wanted = [np.repeat(np.arange(len(cells)), np.maximum(cells["lower"] - cells["occupancy"], 0))]
    forms, tallies = problem.tallies.forms, forest.tallies[: len(problem.tallies.lower)]
    for index in np.flatnonzero(tallies["value"] < tallies["lower"]):
        region = problem.layout.cell_of(forms.indices[forms.indptr[index] : forms.indptr[index + 1]])
        if len(region := region[cells["upper"][region] > cells["occupancy"][region]]):
            wanted.append(
                rng.choice(region, min(1 + (tallies["lower"][index] - tallies["value"][index]) // 4, 50))
            )
    return np.sort(np.concatenate(wanted)).astype(np.int32)


def lenient_forester(lineages: Lineages, weights: Weights | None = None) -> Forester:
    """For forests that are not yet feasible, under the first parameters or else these weights."""
    problem = lineages.target.problem
    weights = weights or problem.weights
    factors = likelihood_factors(problem, weights, None, _FLOOR)
    template = guided(problem, lineages.forest, weights, factors, lineages.typical_rule)
    forester = Forester(problem, template, make_mixture(problem, _RATES, _MINOR_RATES))
    set_weights(forester.forest, weights)
    forester.forest.now["lenient"] = 1
    return forester


def mend(
    problem: Problem, forester: Forester, rng: np.random.Generator, deadline: float
) -> tuple[np.ndarray, int]:
    """Lower the forest's violation. Returns the best counts that it reached, and their violation."""
    counts = np.zeros(problem.layout.size, dtype=np.int32)
    forester.store(counts)
    best, stalled = forester.violation, 0
    while best > 0 and stalled < _PATIENCE and time.monotonic() < deadline:
        check_stop()
        forester.insert(rng, _shortfalls(problem, forester.forest, rng), tries=20, as_roots=False)
        if forester.violation:
            # The longer the stall, the milder the penalty that shakes the forest loose before it settles.
            n_sweeps = 1 + 100 // (forester.n_agents + 10) + stalled // 8
            for penalty in _PENALTIES[-1 - stalled % len(_PENALTIES) :]:
                check_stop()
                if forester.violation and time.monotonic() < deadline:
                    forester.sweep(rng, n_sweeps, penalty)
        stalled += 1
        if forester.violation < best:
            best, stalled = forester.violation, 0
            forester.store(counts)
    return counts, best


def construct(
    lineages: Lineages,
    crowding: float,
    rng: np.random.Generator,
    deadline: float,
    weights: Weights | None = None,
) -> tuple[np.ndarray, int]:
    """Counts that satisfy continuity, and their violation, which is 0 if they are feasible."""
    problem, forester = lineages.target.problem, lenient_forester(lineages, weights)
    forester.insert(rng, _draw_roots(problem, forester.forest, crowding, rng), tries=3, as_roots=True)
    return mend(problem, forester, rng, deadline)
