"""The only places where these tests reach into the chain's internals."""

from functools import cache

import numpy as np

from abm_models import Observations
from polyabm.polyhedron.flips import FlipChain
from polyabm.sampler.engine import build_engine
from polyabm.sampler.moves.lineages.mover import LineageMover, make_mixture
from polyabm.sampler.moves.lineages.sweep import MOVES
from polyabm.sampler.run import chain_state
from polyabm.sampler.warmup import first_tuning

__all__ = ["MOVES", "engine_for", "engine_of", "exact_counts", "flips_of", "mover_of"]


def engine_for(case, **options):
    observations = Observations(case.model, case.observations)
    return build_engine(case.model, observations, case.steps, fermionic=case.fermionic, **options)


@cache
def engine_of(case, local=True):
    return engine_for(case, local=local)


def with_roots(case, vectors):
    """The sampler's vectors of counts for the enumeration's: they go on with the roots."""
    exact, outcomes = case.exact, engine_of(case).problem.structure.outcomes
    occupancy, actions = exact.split(vectors)
    roots = occupancy.copy()
    roots[:, 1:] -= actions.reshape(len(vectors), exact.steps, outcomes.shape[0]) @ outcomes.toarray()
    return np.hstack([vectors, roots.reshape(len(vectors), -1)])


def exact_counts(case, n, rng):
    """Independent draws from the posterior, as the sampler's vectors of counts."""
    return with_roots(case, case.exact.draw(n, rng))


def mover_of(case, moves=MOVES):
    """A forest that offers only these moves, to every agent, with the guides that warm-up begins with."""
    engine, rng = engine_of(case), np.random.default_rng(0)
    states = [chain_state(engine, counts, rng) for counts in exact_counts(case, 4, rng)]
    forest = engine.guided_forest(first_tuning(engine, states, None)[0])
    mixture = make_mixture(engine.problem, dict.fromkeys(moves, 1.0), dict.fromkeys(moves, 0.5))
    return LineageMover(engine.problem, forest, mixture)


def flips_of(case, block_size=10**6, longest_excursion=3000, penalty=2.0, local=True):
    return FlipChain(engine_of(case, local).space, block_size, longest_excursion, penalty)
