"""The fixed-lag scheme: particles are mended to fit the new observations, and MCMC then redraws their last steps.

It takes the paper's assumption at its word. If the new observations say nothing about the state at the start of
the window, every particle has the same weight, so none is weighed and none can crowd out the others. Only a
particle that cannot be mended is replaced. The error is whatever the observations do say about that state.
"""

import math
from functools import partial

import numpy as np
from scipy import sparse, stats

from polyabm.assimilation.moving import held_forest, hold_flips, with_own_bounds
from polyabm.assimilation.particles import (
    Particles,
    borrowing,
    each_into,
    resample_chains,
    row_of,
    stacked,
    unexplained,
)
from polyabm.assimilation.window import Job
from polyabm.chain.engine import Engine
from polyabm.lineage.arrays import Forest
from polyabm.lineage.guides import guided, likelihood_factors
from polyabm.lineage.mover import LineageMover, make_mixture
from polyabm.start.annealing import anneal
from polyabm.start.insertion import _FLOOR, _MINOR_RATES, _PATIENCE, _RATES, _shortfalls

_MANY_LOST = 0.05  # of the particles
_FALSE_ALARM = 1e-3


def _mend(engine: Engine, mover: LineageMover, counts: np.ndarray, rng: np.random.Generator) -> int:
    mover.load(counts, rng)
    best, stalled = mover.violation, 0
    while best > 0 and stalled < _PATIENCE:
        mover.insert(rng, _shortfalls(engine.problem, mover.forest, rng), tries=20, as_roots=False)
        if mover.violation:
            n_sweeps = 1 + 100 // (mover.n_agents + 10)
            mover.sweep(rng, n_sweeps, penalty=(30.0, 8.0, 4.0, 12.0)[stalled % 4])
            mover.sweep(rng, n_sweeps, penalty=30.0)
        stalled += 1
        if mover.violation < best:
            best, stalled = mover.violation, 0
            mover.store(counts)
    return best


def _mend_chain(
    engine: Engine, forest: Forest, held: bool, task: tuple[sparse.csr_array, np.random.Generator]
) -> tuple[sparse.csr_array, np.ndarray]:
    (rows, rng), problem, space = task, engine.problem, with_own_bounds(engine.space)
    mover = LineageMover(problem, forest, make_mixture(problem, _RATES, _MINOR_RATES))
    counts, fits, mended = np.zeros(problem.layout.size, dtype=np.int32), np.zeros(rows.shape[0]), []
    for particle in each_into(counts, rows):
        if held:
            hold_flips(space, problem.layout, counts)
        if violation := _mend(engine, mover, counts, rng):
            point, violation = anneal(space, engine.compiled.point(counts), rng, math.inf)
            counts[:] = point[: len(counts)]
        fits[particle] = violation == 0
        mended.append(row_of(counts))
    return stacked(mended, len(counts)), fits


def repair(job: Job, particles: Particles) -> tuple[Particles, list[str], dict[str, float]]:
    """From particles that ignore the new observations to ones that fit them, with warnings and figures."""
    engine, problem, held = job.engine, job.engine.problem, job.window.first > 0
    factors = likelihood_factors(problem, problem.weights, None, _FLOOR)
    forest = guided(problem, engine.forest, problem.weights, factors, problem.typical_rule)
    work = partial(_mend_chain, engine, held_forest(forest) if held else forest, held)
    chains, found = zip(*job.run(work, [(chain, job.rng()) for chain in particles.chains()]), strict=True)
    if not (fits := np.stack(found)).any():
        raise unexplained(job.window.last)
    warnings, lost = borrowing(fits), float(1 - fits.mean())
    if held and lost > _MANY_LOST:
        warnings.append(
            f"{lost:.0%} of the particles could not fit the new observations from their state at time "
            f"{job.window.first}, so that state still matters. Use a longer lag."
        )
    return particles.with_chains(chains).taken(resample_chains(fits, job.rng())), warnings, {"replaced": lost}


def drift(changes: np.ndarray) -> list[str]:
    """A warning if the (particle, quantity) changes during the kept draws have a mean other than 0.

    All particles are mended alike, so they would agree with each other even if none had yet forgotten that.
    """
    n, n_quantities = changes.shape
    limit = stats.t.isf(_FALSE_ALARM / (2 * n_quantities), n - 1)
    if np.all(np.abs(changes.mean(axis=0)) <= limit * changes.std(axis=0, ddof=1) / math.sqrt(n)):
        return []
    return ["The particles' populations were still drifting when their draws were kept. Use a longer warmup."]
