"""Parameter fits by particle MCMC or Gibbs sampling, as a `Posterior` with its summary and report."""

from collections.abc import Mapping
from numbers import Integral
from typing import Any

import numpy as np

import pf
from abm_models.support.errors import InputError, Interrupted, one_of
from pf.filters.flows.survey import SurveyedProblem
from pf.mcmc.draws import Draws
from polyabm.results import AgentDraws, Posterior, Record
from polyabm.results.derived import Derived, Formula
from polyabm.results.record import model_attributes, movement_graph

_SAMPLERS: dict[str, Any] = {"pmmh": pf.pmmh, "gibbs": pf.gibbs}


def as_posterior(draws: Draws) -> Posterior:
    """The result of `pf.pmmh` or `pf.gibbs`, with diagnostics."""
    if not isinstance(draws, Draws):
        raise InputError(f"as_posterior takes the result of pf.pmmh or pf.gibbs, not {draws!r:.60}")
    return _posterior(draws, None, Derived())


def _posterior(draws: Draws, seed: Integral | None, derived: Derived) -> Posterior:
    problem, agents, observations = draws._problem, None, None
    if isinstance(problem, SurveyedProblem):
        observations = problem.observations.to_frame()
        if draws.population is not None:
            space, occupancy = problem.space, (draws.occupancy_mean, draws.occupancy_sd)
            agents = AgentDraws(
                space.labels,
                space.kind,
                draws.final_states,
                draws.population,
                *occupancy,
                graph=movement_graph(problem.model),
                individuals=problem.individuals,
                entries=draws._entries,
            )
    if agents is None and not draws.parameters:
        raise InputError("this fit kept neither parameters nor agents; give at least one prior")
    # Values that were set are kept as constant draws, so that forecasts and checks use them too.
    constant = {name: np.full(draws.log_prior.shape, float(value)) for name, value in draws.fixed.items()}
    attributes = model_attributes(problem.model, [*draws.parameters, *constant]) | draws.settings
    record = Record(
        method=draws.sampler,
        exactness="exact" if draws.exact else "approximate",
        agents=agents,
        parameters=draws.parameters | constant,
        fixed=dict.fromkeys(constant, True),
        sample_stats={"lp": draws.log_likelihood + draws.log_prior, "acceptance_rate": draws.acceptance_rate},
        sampling_cpu_seconds=draws.cpu_seconds,
        attributes=attributes | {"seed": seed},
        observations=observations,
        warnings=draws._warnings,
        notes=draws.notes,
        interrupted=draws.interrupted,
        targets=draws._targets,
    )
    return Posterior.from_record(derived.added_to(record))


def fit(
    model: Any,
    observations: Any,
    priors: Mapping[str, Any] | None,
    *,
    sampler: str = "pmmh",
    derived: Mapping[str, Formula] | None = None,
    **options: Any,
) -> Posterior:
    """The posterior of the parameters that have `priors`, and of the hidden states.

    `sampler="pmmh"` suits any model or simulator; `"gibbs"` suits the static, SIS and SIR models. `options`
    are those of `pf.pmmh` or `pf.gibbs`: `chains`, `draws`, `until`, `checkpoint`, `executor` and so on.
    `derived` names functions of the parameters to record, as in `sample`.

    Ctrl-C raises `Interrupted`, which holds the draws so far.
    """
    one_of("sampler", sampler, list(_SAMPLERS))
    if not priors and sampler == "pmmh":
        raise InputError("there is nothing to fit; give priors, or use pf.smooth for the states alone")
    seed = options["seed"] if isinstance(options.get("seed"), Integral) else None
    formulas = Derived(derived, model, priors, options.get("parameters"))
    try:
        return _posterior(_SAMPLERS[sampler](model, observations, priors, **options), seed, formulas)
    except KeyboardInterrupt as interruption:
        draws = getattr(interruption, "draws", None)
        raise Interrupted(None if draws is None else _posterior(draws, seed, formulas)) from None
