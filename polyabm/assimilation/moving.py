"""MCMC on particles, each of which keeps its own state at the start of the window.

The window is compiled once, with a start that allows every particle's. Holding the roots at time 0 then
leaves the posterior given that state invariant, and the odds of that start drop out.
"""

import copy
import time
from dataclasses import replace
from functools import partial

import numpy as np
from scipy import sparse

from abm_models.runtime.kernel import Chain, Run, Trace
from polyabm.assimilation.particles import Particles, each_into, row_of, stacked
from polyabm.assimilation.window import Job
from polyabm.sampler.kernel import Sampler
from polyabm.sampler.mixture import Makers, Mixture, State, Tuning
from polyabm.sampler.quantities import TOTALS


def _move_chain(
    sampler: Sampler,
    tuning: Tuning,
    makers: Makers,
    state: State,
    plan: tuple[bool, int, int],
    task: tuple[sparse.csr_array, np.random.Generator],
) -> tuple[sparse.csr_array, Chain, np.ndarray]:
    began, (held, warmup, each), (particles, rng) = time.thread_time(), plan, task
    layout, quantities, n_draws = sampler.target.layout, sampler.quantities, particles.shape[0] * each
    mixture = Mixture(sampler.target, sampler.update, tuning, makers, copy.deepcopy(state), False)
    draws, warmed, moved = quantities.blank(n_draws), quantities.blank(particles.shape[0]), []
    for particle in each_into(counts := mixture.position.counts, particles):
        start = counts[: layout.n_states].copy()
        for _ in range(warmup):
            mixture.advance(rng, 0)
        quantities.record(counts, warmed, particle)
        for draw in range(particle * each, (particle + 1) * each):
            mixture.advance(rng, 0)
            quantities.record(counts, draws, draw)
        if held and not np.array_equal(start, counts[: layout.n_states]):
            raise RuntimeError("a move changed a start that was held; please report this fault in polyabm")
        moved.append(row_of(counts))
    totals, draws["parameters"] = (
        mixture.close() | {name: draws.pop(name) for name in TOTALS},
        np.zeros((n_draws, 0)),
    )
    chain = Chain(state, rng, [Trace(n_draws, draws, totals, time.thread_time() - began)])
    return stacked(moved, layout.size), chain, draws["population"][each - 1 :: each] - warmed["population"]


def move(job: Job, particles: Particles, pilot: Run) -> tuple[Particles, Run, np.ndarray]:
    """Move feasible particles, with the tuning that a pilot chain chose.

    Also returns their draws, and how each one's populations changed during those.
    """
    sampler, settings, held, (_, *others) = (
        job.sampler,
        job.settings,
        job.window.first > 0,
        pilot.tuning.units,
    )
    units = pilot.tuning.units | {name: pilot.tuning.units[name] / pilot.tuning.period for name in others}
    tuning, plan = (
        replace(pilot.tuning, period=1, units=units),
        (held, settings.particle_warmup, settings.particle_draws),
    )
    work = partial(_move_chain, sampler, tuning, sampler.makers(tuning, held=held), pilot.states[0], plan)
    tasks = [(chain, job.rng()) for chain in particles.chains()]
    moved, chains, changes = zip(*job.runner.spread(work, tasks), strict=True)
    run = replace(pilot, tuning=tuning, chains=list(chains), warmed=settings.particle_warmup)
    return particles.with_chains(moved), run, np.concatenate(changes).reshape(len(particles), -1)
