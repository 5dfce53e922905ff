"""MCMC on particles, each of which keeps its own state at the start of the window.

The window is compiled once, with a start that allows every particle's. Holding the roots at time 0 then
leaves the posterior given that state invariant, and the odds of that start drop out.
"""

import time
from dataclasses import replace
from functools import partial

import numpy as np
from scipy import sparse

from polyabm.assimilation.particles import Particles, each_into, row_of, stacked
from polyabm.assimilation.window import Job
from polyabm.polyhedron.flips import FlipSpace
from polyabm.sampler.engine import Engine, Tuning
from polyabm.sampler.moves.lineages.arrays import Forest
from polyabm.sampler.run import Run
from polyabm.sampler.segment import FLIP_COUNTERS, Chain, ChainState, Segment
from polyabm.sampler.target import Layout


def held_forest(forest: Forest) -> Forest:
    """Guides under which no move adds or removes a root at time 0: neither it nor its reverse is proposed."""
    alpha, sources = forest.alpha.copy(), forest.sources.copy()
    alpha[: forest.n_states] = 0
    held = sources["cell"] < forest.n_states
    sources["chance"][held] = sources["worth"][held] = 0
    running = np.cumsum(sources["chance"])
    sources["cumulative"] = running - np.append(0, running)[forest.pools[sources["pool"]]]
    return replace(forest, alpha=alpha, sources=sources)


def with_own_bounds(space: FlipSpace) -> FlipSpace:
    """The same basis, with bounds that `hold_flips` may change."""
    return replace(space, arrays=replace(space.arrays, rows=space.arrays.rows.copy()))


def hold_flips(space: FlipSpace, layout: Layout, counts: np.ndarray) -> None:
    """Make every point infeasible whose roots at time 0 differ from those in `counts`."""
    roots = slice(layout.first_root, layout.first_root + layout.n_states)
    space.arrays.rows["lower"][roots] = space.arrays.rows["upper"][roots] = counts[roots]


def _move_chain(
    engine: Engine,
    tuning: Tuning,
    forest: Forest,
    plan: tuple[bool, int, int],
    task: tuple[sparse.csr_array, ChainState],
) -> tuple[sparse.csr_array, Segment, np.ndarray]:
    began, (held, warmup, each), (rows, state) = time.thread_time(), plan, task
    problem, quantities, n_draws = engine.problem, engine.quantities, rows.shape[0] * each
    engine, layout = replace(engine, space=with_own_bounds(engine.space)), problem.layout
    chain = Chain(engine, tuning, forest, state, 0.0)
    draws, warmed, moved = quantities.blank(n_draws), quantities.blank(rows.shape[0]), []
    draws["parameters"], draws["at_cap"] = np.zeros((n_draws, 0)), np.zeros(n_draws, bool)
    for particle in each_into(chain.counts, rows):
        start = chain.counts[: layout.n_states].copy()
        if held:
            hold_flips(engine.space, layout, chain.counts)
        for _ in range(warmup):
            chain.advance()
        quantities.record(chain.counts, warmed, particle)
        for draw in range(particle * each, (particle + 1) * each):
            chain.advance()
            quantities.record(chain.counts, draws, draw)
            draws["at_cap"][draw] = problem.at_cap(chain.counts)
        if held and not np.array_equal(start, chain.counts[: layout.n_states]):
            raise RuntimeError("a move changed a start that was held; please report this fault in polyabm")
        moved.append(row_of(chain.counts))
    draws["flips"] = np.array([[chain.flips.counter(name) for name in FLIP_COUNTERS]])
    segment = Segment(chain.state(), draws, time.thread_time() - began, {})
    return stacked(moved, layout.size), segment, draws["population"][each - 1 :: each] - warmed["population"]


def move(job: Job, particles: Particles, pilot: Run) -> tuple[Particles, Run, np.ndarray]:
    """Move feasible particles, with the tuning that a pilot chain chose.

    Also returns their draws, and how each one's populations changed during those.
    """
    engine, settings, held = job.engine, job.settings, job.window.first > 0
    tuning = replace(pilot.tuning, period=1, blocks=pilot.tuning.blocks / pilot.tuning.period)
    forest = engine.guided_forest(tuning)
    plan = held, settings.particle_warmup, settings.particle_draws
    work = partial(_move_chain, engine, tuning, held_forest(forest) if held else forest, plan)
    tasks = [(chain, replace(pilot.states[0], rng=job.rng())) for chain in particles.chains()]
    chains, segments, changes = zip(*job.run(work, tasks), strict=True)
    progress = replace(pilot.progress, draws=settings.particle_warmup)
    run = Run([s.state for s in segments], tuning, progress, settings.draws, [[s] for s in segments])
    return particles.with_chains(chains), run, np.concatenate(changes).reshape(len(particles), -1)
