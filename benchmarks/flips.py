"""The paper's flip chain on paper32, Fermionic: the basis, the proposals, and drift in the cached sums.

The authors' program takes 360 s for its basis and 11 µs for a proposal, on the same kind of machine.
"""

import time

import numpy as np
import problems

import polyabm
from polyabm.polyhedron import find_basis
from polyabm.polyhedron.flips import FlipChain
from polyabm.sampler.compiler import compile_problem
from polyabm.sampler.engine import build_engine
from polyabm.sampler.run import Driver

AUTHORS_BASIS_SECONDS, AUTHORS_PROPOSAL_MICROSECONDS = 360, 11
PAPERS_PENALTY = 10.0  # a temperature of 0.1


def basis(engine):
    polyhedron, began = compile_problem(engine.problem, solve_totals=True)[1], time.process_time()
    columns = find_basis(polyhedron).columns
    seconds = time.process_time() - began
    print(
        f"basis: {seconds:.2f} s, {AUTHORS_BASIS_SECONDS / seconds:.0f} times as fast as the authors'; "
        f"{columns.shape[1]:,} columns with {columns.nnz / columns.shape[1]:.1f} entries each"
    )


def sampling(problem, draws, seed):
    posterior = polyabm.sample(
        *problem,
        fermionic=True,
        moves="flips",
        chains=2,
        draws=draws,
        warmup=60,
        thin=10_000,
        seed=seed,
        jobs=1,
    )
    found = posterior.data["sample_stats"].to_dataset().mean()
    each = 1e6 * problems.cpu_seconds(posterior) / (2 * float(found["flips_proposed"]))
    print(
        f"proposals: {each:.2f} µs, {AUTHORS_PROPOSAL_MICROSECONDS / each:.1f} times the authors' speed; "
        f"{found['flip_acceptance_rate']:.0%} accepted, {found['infeasible_share']:.0%} infeasible\n"
        f"worst square: {problems.square_rate(posterior):.2f} effective samples per CPU-second\n"
        f"peak memory: {problems.peak_megabytes():.0f} MB",
        flush=True,
    )


def drift(engine, n_proposals, seed):
    start = Driver(engine, 1, None).start([np.random.SeedSequence(seed)], 120, 1, None).states[0]
    chain, fresh = (FlipChain(engine.space, engine.block_size, 1 << 20, PAPERS_PENALTY) for _ in range(2))
    chain.load(engine.compiled.point(start.dense(engine.problem.layout.size)))
    while chain.counter("proposed") < n_proposals:
        chain.run(start.rng, 10_000)
    fresh.load(chain.point, feasible=False)
    fresh.run(start.rng, 0)
    names = ("value", "reading", "gain", "tree")
    wrong = sum(np.count_nonzero(getattr(chain.arrays, n) != getattr(fresh.arrays, n)) for n in names)
    print(
        f"after {chain.counter('proposed'):.2g} proposals, {wrong} cached numbers differ from fresh ones, "
        f"and the recomputed violation is {fresh.counter('violation')}"
    )


if __name__ == "__main__":
    parser = problems.parser(__doc__)
    parser.add_argument("--draws", type=int, default=600, help="for each of two chains")
    parser.add_argument("--drift", type=float, default=1e7, help="the proposals before the check of drift")
    arguments = parser.parse_args()
    problem = problems.load(arguments.data, "paper32")
    if arguments.draws:
        sampling(problem, arguments.draws, arguments.seed)
    engine = build_engine(*problem, fermionic=True, local=False)
    basis(engine)
    drift(engine, arguments.drift, arguments.seed)
