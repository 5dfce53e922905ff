"""The fixed-lag scheme: particles are mended to fit the new observations, and MCMC redraws the rest.

It takes the paper's assumption at its word. If the new observations say nothing about the state at the start
of the window, every particle has the same weight, so none is weighed and none can crowd out the others. Only
a particle that cannot be mended is replaced. The error is whatever the observations do say about that state.
"""

import math
from functools import partial

import numpy as np
from scipy import sparse, stats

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
from polyabm.sampler.kernel import Sampler
from polyabm.sampler.moves.flips import hold_start, with_own_bounds
from polyabm.sampler.moves.lineages.arrays import held_forest
from polyabm.sampler.start.annealing import anneal
from polyabm.sampler.start.insertion import lenient_forester, mend

_MANY_LOST = 0.05  # of the particles
_FALSE_ALARM = 1e-3


def _mend_chain(
    sampler: Sampler, held: bool, task: tuple[sparse.csr_array, np.random.Generator]
) -> tuple[sparse.csr_array, np.ndarray]:
    (rows, rng), problem, (compiled, space) = task, sampler.target.problem, sampler.flips.laid_out
    space, forester = with_own_bounds(space), lenient_forester(sampler.lineages)
    forester.forest = held_forest(forester.forest) if held else forester.forest
    counts, fits, mended = np.zeros(problem.layout.size, dtype=np.int32), np.zeros(rows.shape[0]), []
    for particle in each_into(counts, rows):
        if held:
            hold_start(space, compiled, counts)
        forester.load(counts, rng)
        # A deadline would make the draws depend on the clock.
        best, violation = mend(problem, forester, rng, math.inf)
        if violation:
            best, violation = anneal(space, compiled.point(best), rng, math.inf)
        fits[particle] = violation == 0
        mended.append(row_of(best[: len(counts)]))
    return stacked(mended, len(counts)), fits


def repair(job: Job, particles: Particles) -> tuple[Particles, list[str], dict[str, float]]:
    """From particles that ignore the new observations to ones that fit them, with warnings and figures."""
    held = job.window.first > 0
    work = partial(_mend_chain, job.sampler, held)
    chains, found = zip(
        *job.runner.spread(work, [(chain, job.rng()) for chain in particles.chains()]), strict=True
    )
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
