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
from polyabm.sampler.moves import Flips, Lineages
from polyabm.sampler.start import find_start
from polyabm.sampler.target import Target

AUTHORS_BASIS_SECONDS, AUTHORS_PROPOSAL_MICROSECONDS = 360, 11
PAPERS_PENALTY = 10.0  # a temperature of 0.1


def basis(target):
    polyhedron, began = compile_problem(target.problem, solve_totals=True)[1], time.process_time()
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


def drift(target, n_proposals, seed):
    flips, rng = Flips(target, alone=True), np.random.default_rng(seed)
    compiled, space = flips.laid_out
    chain, fresh = (FlipChain(space, flips.block_size, 1 << 20, PAPERS_PENALTY) for _ in range(2))
    chain.load(compiled.point(find_start(Lineages(target, False), flips, 0, rng, 120)))
    while chain.counter("proposed") < n_proposals:
        chain.run(rng, 10_000)
    fresh.load(chain.point, feasible=False)
    fresh.run(rng, 0)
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
    target = Target(*problem, fermionic=True)
    basis(target)
    drift(target, arguments.drift, arguments.seed)
