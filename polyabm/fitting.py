"""Parameter fits by particle MCMC, Gibbs sampling or whole runs, as a `Posterior` with its report."""

from collections.abc import Mapping
from numbers import Integral
from typing import Any

import numpy as np

import pf
from abm_models.support.errors import InputError, Interrupted, one_of
from metamodel.search.whole_runs import wants_whole_runs
from pf.filters.flows.counted import SeriesProblem
from pf.filters.flows.survey import SurveyedProblem
from pf.mcmc.draws import Draws
from polyabm.results import AgentDraws, Posterior, Record
from polyabm.results.derived import Derived, Formula
from polyabm.results.places import sites_of
from polyabm.results.record import model_attributes, movement_graph
from polyabm.simulators.series import MARK, as_agents, with_states
from polyabm.simulators.whole_runs import synthetic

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
                space.coordinates,
                space.kind,
                draws.final_states,
                draws.population,
                *occupancy,
                graph=movement_graph(problem.model),
                individuals=problem.individuals,
                entries=draws._entries,
                sites=sites_of(problem.observations),
            )
    elif isinstance(problem, SeriesProblem):
        observations = problem.counted.observations.to_frame() if problem.counted else None
        agents = as_agents(draws.hidden_series, problem.n_times - 1)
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
        attributes=attributes | {"seed": seed, MARK: ", ".join(draws.hidden_series) or None},
        observations=observations,
        warnings=draws._warnings,
        notes=draws.notes,
        interrupted=draws.interrupted,
        targets=draws._targets,
    )
    posterior = Posterior.from_record(derived.added_to(record))
    return with_states(posterior, draws.final_states) if draws.hidden_series else posterior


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

    With `method="synthetic"`, a simulator is only run whole, `n_runs` times (500 for each parameter). The
    posterior is then approximate: it rests on a synthetic likelihood of `summaries`, a function of a table or
    by default the usual ones. Each run is saved to the `checkpoint` as it finishes. That is the only method
    for a simulator from `from_runs` or `from_command`.

    Ctrl-C raises `Interrupted`, which holds the draws so far.
    """
    one_of("sampler", sampler, list(_SAMPLERS))
    if not priors and sampler == "pmmh":
        raise InputError("there is nothing to fit; give priors, or use pf.smooth for the states alone")
    seed = options["seed"] if isinstance(options.get("seed"), Integral) else None
    formulas = Derived(derived, model, priors, options.get("parameters"))
    method = _SAMPLERS[sampler]
    if sampler == "pmmh" and wants_whole_runs(model, options.get("method")):
        method, options = synthetic, {name: value for name, value in options.items() if name != "method"}
    elif options.keys() & {"n_runs", "summaries"}:
        raise InputError("n_runs and summaries are for whole runs; give method='synthetic' too, or drop them")
    try:
        return _posterior(method(model, observations, priors, **options), seed, formulas)
    except KeyboardInterrupt as interruption:
        draws = getattr(interruption, "draws", None)
        posterior = None if draws is None else _posterior(draws, seed, formulas)
        raise Interrupted(posterior, message=str(interruption) or str(Interrupted())) from None
