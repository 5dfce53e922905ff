"""The static model's likelihoods and posterior draws (Ju, Heng and Jacob 2021, section 2)."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from abm_models.support.errors import InputError, one_of, whole_number
from abm_models.support.limits import check_limit
from abm_models.support.parallel import Seed, seed_sequence
from pf.distributions import log_translated_poisson
from pf.filters.flows.base import Problem
from pf.filters.flows.epidemic import EpidemicProblem, rates_of
from pf.filters.pilots import explain_zero
from pf.filters.problems import Settings, at_values, problem_of
from pf.filters.smc import sweep

# With one time, the auxiliary filter is exact and the bootstrap filter is plain Monte Carlo.
_FILTERS = {"exact": "auxiliary", "monte-carlo": "bootstrap", "alive": "alive"}


def is_static(problem: Problem) -> bool:
    """Whether the problem has one time, at which only the total infected is reported."""
    return isinstance(problem, EpidemicProblem) and problem.n_times == 1 and not problem.others


def as_static(problem: Problem) -> EpidemicProblem:
    if not isinstance(problem, EpidemicProblem) or not is_static(problem):
        raise InputError(
            "this needs a Static, SIS or SIR model with reports of the total infected at time 0 only; "
            "use pf.filter for anything else"
        )
    return problem


def approximate_log_likelihood(problem: EpidemicProblem, values: Mapping[str, float]) -> float:
    """Equation (11), with the translated Poisson in place of the Poisson-binomial."""
    model, noise = at_values(problem, values)
    p = rates_of(model).initial
    terms = (
        log_translated_poisson(np.arange(len(p) + 1), p.sum(), p @ (1 - p)) + problem.log_reports(noise)[0]
    )
    top = terms.max()
    return float(top + np.log(np.exp(terms - top).sum()) if top > -np.inf else top)


def static_log_likelihood(
    model: Any,
    observations: Any,
    method: str = "exact",
    n_particles: int = 20,
    seed: Seed = None,
    *,
    parameters: Mapping[str, float] | None = None,
) -> float:
    """The log-likelihood of reports of the total infected at time 0.

    `"exact"` costs O(N). `"translated-poisson"` is approximate. `"monte-carlo"` and `"alive"` give the log of
    an unbiased estimate from `n_particles` draws of the population.
    """
    one_of("method", method, (*_FILTERS, "translated-poisson"))
    problem, values = as_static(problem_of(model, observations, None)), parameters or {}
    if method == "translated-poisson":
        return approximate_log_likelihood(problem, values)
    settings = Settings(_FILTERS[method], 1 if method == "exact" else n_particles)
    settings.check(problem)
    rng = np.random.default_rng(seed_sequence(seed))
    return sweep(problem, settings.flow(problem, values), settings, rng).log_likelihood


def static_posterior(
    model: Any,
    observations: Any,
    draws: int = 1,
    seed: Seed = None,
    *,
    parameters: Mapping[str, float] | None = None,
) -> np.ndarray:
    """Exact, independent draws of who is infected (equation 13): zeros and ones, shape (draws, agents)."""
    problem, values = as_static(problem_of(model, observations, None)), parameters or {}
    settings = Settings("auxiliary", whole_number("draws", draws, 1))
    check_limit("memory_bytes", draws * (problem.size + 80), "the draws", "ask for fewer")
    generations: list[np.ndarray] = []
    rng, flow = np.random.default_rng(seed_sequence(seed)), settings.flow(problem, values)
    if sweep(problem, flow, settings, rng, lambda states, *_: generations.append(states)).zero_at is not None:
        raise InputError(f"there is no posterior: {explain_zero(problem, settings, values, 0)}")
    return generations[0]
