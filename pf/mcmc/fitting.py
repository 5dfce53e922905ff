"""`pf.pmmh` and `pf.gibbs`: from a user's arguments to a sampler."""

from collections.abc import Mapping
from concurrent.futures import Executor
from dataclasses import replace
from typing import Any

from abm_models.runtime.kernel import Converged, Plan
from abm_models.runtime.runner import Runner
from abm_models.support.errors import InputError, one_of, whole_number
from abm_models.support.files import PathLike
from abm_models.support.parallel import Seed
from pf.filters import static
from pf.filters.flows.epidemic import EpidemicProblem
from pf.filters.flows.simulated import SimulatorProblem
from pf.filters.problems import Settings, problem_of
from pf.mcmc.draws import Draws
from pf.mcmc.kernel import Fitting
from pf.mcmc.samplers import Approximate, Augmented, Marginal, Sampler
from pf.mcmc.unknowns import Unknowns

_FIRST_PARTICLES = 64
_LARGEST_BLOCK = 8
_MOST_KEPT = 2e7  # numbers in all the draws of a simulator's series


def _filter(method: str, n_particles: int | None, options: Mapping[str, Any]) -> Settings:
    n_particles = _FIRST_PARTICLES if n_particles is None else n_particles
    return Settings.of(method=method, n_particles=n_particles, **options)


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
    until: Converged | None = None,
    temper: bool | None = None,
    **options: Any,
) -> Draws:
    """Sample parameters and hidden states by particle marginal Metropolis-Hastings. It is exact.

    - `priors`: frozen `scipy.stats` distributions by name: a field, an entry (`"beta_infection[1]"`), a whole
      vector, or a name in the observations. Half of the chains start about the model's values, and half from
      the priors.
    - `parameters`: values in place of the model's: fixed ones, or starting points for those with priors.
    - `method` and `options`: as for `pf.filter`. For the static model, `"translated-poisson"` is an
      approximate likelihood.
    - `n_particles`, `warmup` and `thin`: automatic unless given. A draw is `thin` iterations; `draws` counts
      those that each chain keeps, and `warmup` those that it discards first.
    - `states=False` keeps only the parameters.
    - `until`, `temper`, `checkpoint`, `seed`, `jobs`, `executor` and `progress`: as for `polyabm.sample`.

    Ctrl-C raises `Interrupted`, which has the draws so far as `.draws`.
    """
    runner = Runner(
        Plan(chains, draws, warmup, thin, until, temper), seed, checkpoint, jobs, executor, progress
    )
    problem = problem_of(model, observations, steps)
    unknowns = Unknowns(problem, priors, parameters or {})
    sampler: Sampler
    notes: list[str] = []
    if method == "translated-poisson":
        sampler = Approximate(
            static.as_static(problem), unknowns, Settings.of(method="auxiliary", **options), False
        )
    else:
        settings = _filter(method, n_particles, options)
        noiseless = static.is_static(problem) and method in ("auto", "auxiliary", "controlled")
        if states and isinstance(problem, SimulatorProblem):
            if len(problem.names) * problem.n_times * chains * draws > _MOST_KEPT:
                problem.names = ()
                notes.append("The hidden series are too long to keep; fewer draws or series would fit.")
            states = problem.plain or bool(problem.names)  # Python objects cannot be saved
        sampler = Marginal(
            problem, unknowns, replace(settings, n_particles=1) if noiseless else settings, bool(states)
        )
        sampler.tunes_particles = n_particles is None and not noiseless
    return runner.run(Fitting(sampler, runner.plan, runner.threads, sampler.states, notes))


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
    until: Converged | None = None,
    temper: bool | None = None,
    method: str = "auxiliary",
    n_particles: int | None = None,
    states: bool = True,
    **options: Any,
) -> Draws:
    """Sample the history of a static, SIS or SIR model, and any parameters with priors, by Gibbs updates.

    It is exact, but parameters mix more slowly than by `pmmh`. An iteration scans all agents, by
    `update="single-site"` or in random blocks of `block_size`; with `swaps`, half of the iterations swap
    statuses instead. The other arguments are those of `pmmh`; here the filter only draws the first history.
    """
    runner = Runner(
        Plan(chains, draws, warmup, thin, until, temper), seed, checkpoint, jobs, executor, progress
    )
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
    sampler, notes = (
        Augmented(problem, unknowns, _filter(method, n_particles, options), size, bool(swaps)),
        [],
    )
    if (sampler.law(unknowns.centre).log_reports > -float("inf")).sum(axis=1).min() == 1:
        if not swaps and (size or 1) == 1:
            raise InputError("one agent at a time cannot change an exact count; use swaps, or larger blocks")
        if problem.immune or model.network is not None:
            notes.append("With exact counts, these updates may not reach every history; check against pmmh.")
    return runner.run(Fitting(sampler, runner.plan, runner.threads, bool(states), notes))
