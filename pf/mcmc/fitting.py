"""`pf.pmmh` and `pf.gibbs`: check the arguments, run the chains, and keep a checkpoint."""

import time
from collections.abc import Mapping
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from typing import Any

from abm_models.limits import check_limit
from abm_models.support.errors import InputError, one_of, whole_number
from abm_models.support.files import PathLike, check_writable
from abm_models.support.parallel import Seed, count_jobs, progress_bar, seed_sequence
from pf import static
from pf.flows.base import Problem
from pf.flows.epidemic import EpidemicProblem
from pf.flows.simulated import SimulatorProblem
from pf.flows.survey import SurveyedProblem
from pf.mcmc import checkpoint as checkpoints
from pf.mcmc.draws import Draws, count_draws, gather
from pf.mcmc.running import Plan, Runner
from pf.mcmc.samplers import Approximate, Augmented, Marginal, Sampler
from pf.mcmc.state import Fit
from pf.mcmc.unknowns import Unknowns
from pf.particles import arrays_of
from pf.settings import Settings, problem_of

CHECKPOINT_SECONDS = 20.0
_FIRST_PARTICLES = 64
_LARGEST_BLOCK = 8


def _plan(sampler: Sampler, chains: int, draws: int, warmup: int | None, thin: int | None) -> Plan:
    plan = Plan(
        whole_number("chains", chains, 1),
        whole_number("draws", draws, 1),
        500 + 250 * len(sampler.unknowns.names) if warmup is None else whole_number("warmup", warmup),
        None if thin is None else whole_number("thin", thin, 1),
    )
    problem, each_draw, each_chain = sampler.problem, 100.0 + 24 * len(sampler.unknowns.names), 0.0
    if sampler.states:
        each_draw += problem.particle_bytes
    if sampler.states and isinstance(problem, SurveyedProblem):
        kinds = len(problem.space.labels[problem.space.kind]) if problem.space.kind else 1
        each_draw, each_chain = (
            each_draw + 24 * problem.n_times * kinds,
            50.0 * problem.n_times * problem.space.size,
        )
    needed = plan.chains * (
        plan.draws * each_draw + each_chain + plan.warmup * 16 * len(sampler.unknowns.names)
    )
    check_limit("memory_bytes", needed, "keeping the draws", "use fewer draws or chains, or states=False")
    return plan


def _described(problem: Problem) -> Any:
    if isinstance(problem, SimulatorProblem):
        return problem.n_times, problem.data
    assert isinstance(problem, SurveyedProblem)
    observations = problem.observations
    rows = [(item.time, item.actions, item.noise) for item in observations]
    return (
        problem.n_times,
        rows,
        observations.weights.indptr,
        observations.weights.indices,
        observations.weights.data,
    )


@dataclass
class _Session:
    """One call: a sampler, a plan, and where its state is saved."""

    sampler: Sampler
    plan: Plan
    notes: list[str]

    def _fingerprints(self, entropy: list[int] | None) -> dict[str, str]:
        sampler, plan = self.sampler, self.plan
        parts = {
            "model": (sampler.problem.model, sampler.unknowns.fixed),
            "data set": _described(sampler.problem),
            "prior": sampler.unknowns.priors,
            "setting": (
                sampler.name,
                sampler.settings,
                sampler.states,
                getattr(sampler, "tunes_particles", False),
            ),
            "number of chains, warm-up or thinning": (plan.chains, plan.warmup, plan.thin),
        }
        return checkpoints.fingerprints(parts if entropy is None else parts | {"seed": entropy})

    def _result(self, fit: Fit, interrupted: bool) -> Draws:
        tuning, notes = fit.tuning, list(self.notes)
        settings: dict[str, Any] = {"warmup": self.plan.warmup, "thin": tuning.thin}
        if isinstance(self.sampler, Marginal):
            settings |= {"filter": tuning.method, "n_particles": tuning.n_particles}
            if self.plan.warmup:
                settings["log_likelihood_variance"] = tuning.noise
            if tuning.reason != "as asked":
                notes.append(f"The {tuning.method} filter was chosen: {tuning.reason}.")
            if tuning.noise > 4:
                notes.append(
                    f"The log-likelihood's variance is about {tuning.noise:.2g} with {tuning.n_particles:,} "
                    "particles, so the chains will stick; give more particles, or a better filter."
                )
        return gather(self.sampler, fit, min(count_draws(fit), self.plan.draws), settings, notes, interrupted)

    def run(
        self,
        seed: Seed,
        checkpoint: PathLike | None,
        jobs: int | None,
        executor: Executor | None,
        progress: bool | None,
    ) -> Draws:
        path = None if checkpoint is None else check_writable(checkpoint)
        self.sampler.settings.check(self.sampler.problem, min(count_jobs(jobs), self.plan.chains))
        entropy, runner = (
            seed_sequence(seed).generate_state(4).tolist(),
            Runner(self.sampler, self.plan, jobs, executor),
        )
        if path is not None and path.exists():
            fit = checkpoints.load(path, self._fingerprints(None if seed is None else entropy))
        else:
            fit = runner.begin(entropy)
        prints, saved = {} if path is None else self._fingerprints(fit.entropy), time.monotonic()

        def after_round(fit: Fit) -> None:
            nonlocal saved
            bar.total = self.plan.chains * self.plan.length(fit.tuning)
            bar.set_description(
                "warming up" if fit.tuning.stage < len(self.plan.stage_ends) else "sampling", False
            )
            bar.update(sum(chain.iteration for chain in fit.chains) - bar.n)
            if path is not None and time.monotonic() - saved >= CHECKPOINT_SECONDS:
                checkpoints.save(path, fit, prints)
                saved = time.monotonic()

        try:
            with progress_bar(self.plan.chains * self.plan.length(fit.tuning), "warming up", progress) as bar:
                return self._result(runner.run(fit, after_round), interrupted=False)
        except KeyboardInterrupt as interruption:
            latest = runner.fit or fit
            interruption.draws = self._result(latest, interrupted=True) if count_draws(latest) else None  # type: ignore[attr-defined]
            raise
        finally:
            if path is not None:
                checkpoints.save(path, runner.fit or fit, prints)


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
    session = _Session(sampler, _plan(sampler, chains, draws, warmup, thin), [])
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
    session = _Session(sampler, _plan(sampler, chains, draws, warmup, thin), notes)
    return session.run(seed, checkpoint, jobs, executor, progress)
