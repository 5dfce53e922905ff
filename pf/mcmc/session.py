"""Seeing a fit through: its size, progress, checkpoints and interruptions."""

import time
from collections.abc import Callable
from concurrent.futures import Executor
from dataclasses import dataclass
from typing import Any

from abm_models.support.errors import whole_number
from abm_models.support.files import PathLike, check_writable
from abm_models.support.limits import check_limit
from abm_models.support.parallel import Seed, count_jobs, progress_bar, seed_sequence
from pf.filters.flows.survey import SurveyedProblem
from pf.filters.pilots import AS_ASKED
from pf.mcmc import checkpoint as checkpoints
from pf.mcmc.draws import Draws, count_draws, gather
from pf.mcmc.fingerprints import digest, fingerprints
from pf.mcmc.running import Plan, Runner
from pf.mcmc.samplers import Marginal, Sampler
from pf.mcmc.state import Fit

_CHECKPOINT_SECONDS = 20.0


class Interrupted(KeyboardInterrupt):
    """Ctrl-C stopped a fit. `draws` are those so far, or `None` if there were none yet."""

    def __init__(self, draws: Draws | None = None) -> None:
        super().__init__("the fit was interrupted")
        self.draws = draws


def plan_for(sampler: Sampler, chains: int, draws: int, warmup: int | None, thin: int | None) -> Plan:
    """The user's numbers, checked. Refuses draws that would not fit in memory."""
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


@dataclass
class Session:
    """One call: a sampler, a plan, and notes for the result."""

    sampler: Sampler
    plan: Plan
    notes: list[str]

    def _result(self, fit: Fit, interrupted: bool) -> Draws:
        tuning, notes = fit.tuning, list(self.notes)
        settings: dict[str, Any] = {"warmup": self.plan.warmup, "thin": tuning.thin}
        if isinstance(self.sampler, Marginal):
            settings |= {"filter": tuning.method, "n_particles": tuning.n_particles}
            if self.plan.warmup:
                settings["log_likelihood_variance"] = tuning.noise
            if tuning.reason != AS_ASKED:
                notes.append(f"The {tuning.method} filter was chosen: {tuning.reason}.")
            if tuning.noise > 4:
                notes.append(
                    f"The log-likelihood's variance is about {tuning.noise:.2g} with {tuning.n_particles:,} "
                    "particles, so the chains will stick; give more particles, or a better filter."
                )
        return gather(self.sampler, fit, min(count_draws(fit), self.plan.draws), settings, notes, interrupted)

    def _advance(self, runner: Runner, fit: Fit, save: Callable[[Fit], None], progress: bool | None) -> Fit:
        saved = time.monotonic()

        def after_round(fit: Fit) -> None:
            nonlocal saved
            bar.total = self.plan.chains * self.plan.length(fit.tuning)
            warming = fit.tuning.stage < len(self.plan.stage_ends)
            bar.set_description("warming up" if warming else "sampling", False)
            bar.update(sum(chain.iteration for chain in fit.chains) - bar.n)
            if time.monotonic() - saved >= _CHECKPOINT_SECONDS:
                save(fit)
                saved = time.monotonic()

        try:
            with progress_bar(self.plan.chains * self.plan.length(fit.tuning), "warming up", progress) as bar:
                return runner.run(fit, after_round)
        finally:
            save(runner.fit or fit)

    def run(
        self,
        seed: Seed,
        checkpoint: PathLike | None,
        jobs: int | None,
        executor: Executor | None,
        progress: bool | None,
    ) -> Draws:
        """Begin or resume the fit, and finish it."""
        path = None if checkpoint is None else check_writable(checkpoint)
        self.sampler.settings.check(self.sampler.problem, min(count_jobs(jobs), self.plan.chains))
        entropy = seed_sequence(seed).generate_state(4).tolist()
        runner = Runner(self.sampler, self.plan, jobs, executor)
        prints = {} if path is None else fingerprints(self.sampler, self.plan)

        def save(fit: Fit) -> None:
            if path is not None:
                checkpoints.save(path, fit, prints | {"seed": digest(fit.entropy)})

        try:
            if path is not None and path.exists():
                fit = checkpoints.load(path, prints if seed is None else prints | {"seed": digest(entropy)})
            else:
                fit = runner.begin(entropy)
            return self._result(self._advance(runner, fit, save, progress), interrupted=False)
        except KeyboardInterrupt:
            latest = runner.fit
            draws = self._result(latest, interrupted=True) if latest and count_draws(latest) else None
            raise Interrupted(draws) from None
