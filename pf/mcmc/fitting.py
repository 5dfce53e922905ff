"""`pf.pmmh` and `pf.gibbs`: from a user's arguments to a sampler."""

from collections.abc import Mapping
from concurrent.futures import Executor
from dataclasses import replace
from typing import Any

from abm_models.support.errors import InputError, one_of, whole_number
from abm_models.support.files import PathLike
from abm_models.support.parallel import Seed
from pf.filters import static
from pf.filters.flows.epidemic import EpidemicProblem
from pf.filters.flows.simulated import SimulatorProblem
from pf.filters.particles import arrays_of
from pf.filters.problems import Settings, problem_of
from pf.mcmc.draws import Draws
from pf.mcmc.samplers import Approximate, Augmented, Marginal, Sampler
from pf.mcmc.session import Session, plan_for
from pf.mcmc.unknowns import Unknowns

_FIRST_PARTICLES = 64
_LARGEST_BLOCK = 8


def pmmh(
    model: Any,
    observations: Any,
    priors: Mapping[str, Any] | None,
    *,
    method: str = "auto",
    n_particles: int | None = None,
    chains: int = 4,
    draws: int = 1000,
    warmup: int | None = None,
    thin: int | None = None,
    seed: Seed = None,
    steps: int | None = None,
    parameters: Mapping[str, float] | None = None,
    states: bool = True,
    checkpoint: PathLike | None = None,
    jobs: int | None = None,
    executor: Executor | None = None,
    progress: bool | None = None,
    **options: Any,
) -> Draws:
    """Sample parameters and hidden states by particle marginal Metropolis-Hastings. It is exact.

    - `priors`: frozen `scipy.stats` distributions by name: a field, an entry (`"beta_infection[1]"`), a whole
      vector, or a name in the observations. Chains start scattered about the model's values.
    - `parameters`: values in place of the model's: fixed ones, or starting points for those with priors.
    - `method` and `options`: as for `pf.filter`. For the static model, `"translated-poisson"` is an
      approximate likelihood.
    - `n_particles`, `warmup` and `thin`: automatic unless given. `draws` counts kept draws for each chain.
    - `states=False` keeps only the parameters.
    - `checkpoint`: a file to save to, and to resume from if it exists; a larger `draws` extends the fit.

    After Ctrl-C, the `KeyboardInterrupt` has the draws so far as `.draws`.
    """
    problem = problem_of(model, observations, steps)
    unknowns = Unknowns(problem, priors, parameters or {})
    sampler: Sampler
    if method == "translated-poisson":
        sampler = Approximate(
            static.as_static(problem), unknowns, Settings.of(method="auxiliary", **options), False
        )
    else:
        settings = Settings.of(
            method=method, n_particles=_FIRST_PARTICLES if n_particles is None else n_particles, **options
        )
        noiseless = static.is_static(problem) and method in ("auto", "auxiliary", "controlled")
        if isinstance(problem, SimulatorProblem) and any(
            a.dtype == object for a in arrays_of(problem.example)
        ):
            states = False  # Python objects cannot be saved
        sampler = Marginal(
            problem, unknowns, replace(settings, n_particles=1) if noiseless else settings, bool(states)
        )
        sampler.tunes_particles = n_particles is None and not noiseless
    session = Session(sampler, plan_for(sampler, chains, draws, warmup, thin), [])
    return session.run(seed, checkpoint, jobs, executor, progress)


def gibbs(
    model: Any,
    observations: Any,
    priors: Mapping[str, Any] | None = None,
    *,
    update: str = "block",
    block_size: int = 5,
    swaps: bool = True,
    chains: int = 4,
    draws: int = 1000,
    warmup: int | None = None,
    thin: int | None = None,
    seed: Seed = None,
    steps: int | None = None,
    parameters: Mapping[str, float] | None = None,
    checkpoint: PathLike | None = None,
    jobs: int | None = None,
    executor: Executor | None = None,
    progress: bool | None = None,
) -> Draws:
    """Sample the history of a static, SIS or SIR model, and any parameters with priors, by Gibbs updates.

    It is exact, but parameters mix more slowly than by `pmmh`. An iteration scans all agents, by
    `update="single-site"` or in random blocks of `block_size`; with `swaps`, half of the iterations swap
    statuses instead. The other arguments are those of `pmmh`.
    """
    one_of("update", update, ("block", "single-site"))
    problem = problem_of(model, observations, steps)
    if not isinstance(problem, EpidemicProblem) or problem.others:
        raise InputError(
            "the Gibbs samplers need Static, SIS or SIR with reports of the total infected; use pmmh"
        )
    if whole_number("block_size", block_size, 1) > _LARGEST_BLOCK:
        raise InputError(
            f"block_size must be at most {_LARGEST_BLOCK}: a block's cost is exponential in its size"
        )
    unknowns, size = Unknowns(problem, priors, parameters or {}), block_size if update == "block" else None
    sampler, notes = Augmented(problem, unknowns, size, bool(swaps)), []
    if (sampler.law(unknowns.centre).log_reports > -float("inf")).sum(axis=1).min() == 1:
        if not swaps and (size or 1) == 1:
            raise InputError("one agent at a time cannot change an exact count; use swaps, or larger blocks")
        if problem.immune or model.network is not None:
            notes.append("With exact counts, these updates may not reach every history; check against pmmh.")
    session = Session(sampler, plan_for(sampler, chains, draws, warmup, thin), notes)
    return session.run(seed, checkpoint, jobs, executor, progress)
