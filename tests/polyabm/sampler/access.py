"""The only places where these tests reach into the chain's internals."""

from functools import cache

import numpy as np

from abm_models import Observations
from abm_models.runtime.kernel import Plan
from polyabm.polyhedron.flips import FlipChain
from polyabm.sampler.kernel import Sampler
from polyabm.sampler.moves.lineages.mover import Forester, make_mixture
from polyabm.sampler.moves.lineages.sweep import MOVES
from polyabm.sampler.moves.protocol import Conditions
from polyabm.sampler.target import Target

__all__ = ["MOVES", "exact_counts", "flips_of", "forester_of", "sampler_for", "sampler_of"]


def sampler_for(case, moves=()):
    target = Target(
        case.model, Observations(case.model, case.observations), case.steps, fermionic=case.fermionic
    )
    return Sampler(target, Plan(2, 10), moves)


sampler_of = cache(sampler_for)


def with_roots(case, vectors):
    """The sampler's vectors of counts for the enumeration's: they go on with the roots."""
    exact, outcomes = case.exact, sampler_of(case).target.structure.outcomes
    occupancy, actions = exact.split(vectors)
    roots = occupancy.copy()
    roots[:, 1:] -= actions.reshape(len(vectors), exact.steps, outcomes.shape[0]) @ outcomes.toarray()
    return np.hstack([vectors, roots.reshape(len(vectors), -1)])


def exact_counts(case, n, rng):
    """Independent draws from the posterior, as the sampler's vectors of counts."""
    return with_roots(case, case.exact.draw(n, rng))


def forester_of(case, moves=MOVES):
    """A forest that offers only these moves, to every agent, with the guides that warm-up begins with."""
    lineages, target = sampler_of(case).lineages, sampler_of(case).target
    settings = lineages.first_settings(exact_counts(case, 4, np.random.default_rng(0)).mean(axis=0))
    forest = lineages.prepare(settings, Conditions(target.first_free)).args[1]
    mixture = make_mixture(target.problem, dict.fromkeys(moves, 1.0), dict.fromkeys(moves, 0.5))
    return Forester(target.problem, forest, mixture)


def flips_of(case, block_size=10**6, longest_excursion=3000, penalty=2.0):
    return FlipChain(sampler_of(case).flips.laid_out[1], block_size, longest_excursion, penalty)
