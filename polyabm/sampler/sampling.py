"""`sample`: from a model and its observations to a posterior."""

from collections.abc import Iterable, Mapping, Sequence
from concurrent.futures import Executor
from typing import Any

from abm_models import InputError, Model, Observation, Observations
from abm_models.language.removals import check_removals
from abm_models.language.structure import state_space, structure_of
from abm_models.runtime.kernel import Converged, Plan
from abm_models.runtime.runner import Runner
from abm_models.support.errors import Interrupted, positive_number, whole_number
from abm_models.support.files import PathLike
from abm_models.support.parallel import Seed, progress_bar, seed_sequence
from polyabm.results import Posterior
from polyabm.results.derived import Derived, Formula
from polyabm.sampler.caps import GrowingSampler
from polyabm.sampler.kernel import Sampler
from polyabm.sampler.migration import saved_moves
from polyabm.sampler.moves import named_moves
from polyabm.sampler.quantities import Statistic
from polyabm.sampler.target import Layout, Target
from polyabm.sampler.target.problem import check_memory


def _check_size(model: Model, steps: int, threads: int, n_draws: int, tabled: bool = False) -> None:
    n_states = state_space(model).size
    kept_bytes = n_draws * (6.0 * n_states + 50 * (steps + 1))
    kept_bytes += 6.0 * min(n_draws, 4000) * min(steps * n_states, max(n_states, 2000))  # of the past
    check_memory(Layout(steps, n_states, 1), threads, kept_bytes, 0, False)  # before any outcome is built
    check_memory(Layout(steps, n_states, len(structure_of(model).actions)), threads, kept_bytes, 0, tabled)


def with_steps(
    model: Model, observations: Iterable[Observation] | None, steps: int | None
) -> tuple[Iterable[Observation] | None, int]:
    """The observations, and the steps: by default, as many as those need."""
    if steps is not None:
        return observations, whole_number("steps", steps)
    if not len(observations := Observations.of(model, observations)):
        raise InputError("with no observations to say how long the trajectory is, give steps")
    return observations, max(item.time + bool(item.actions) for item in observations)


def planned(
    model: Model,
    observations: Iterable[Observation] | None,
    steps: int,
    priors: Mapping[str, Any] | None,
    plan: Plan,
    threads: int,
    names: Sequence[str] = (),
    fermionic: bool = False,
    cap_scale: float = 1.0,
    *options: Any,
) -> Sampler:
    """The sampler that `sample` would run, if it fits in memory. The `options` are its further arguments."""
    _check_size(model, steps, threads, plan.chains * plan.draws)
    check_removals(model, observations := Observations.of(model, observations), 0, steps)
    target = Target(model, observations, steps, priors, fermionic, cap_scale)
    sampler = GrowingSampler(target, plan, names, *options)
    _check_size(model, steps, threads, plan.chains * plan.draws, sampler.tabled)
    return sampler


def sample(
    model: Model,
    observations: Iterable[Observation] | None,
    steps: int | None = None,
    *,
    chains: int = 4,
    draws: int = 1000,
    seed: Seed = None,
    priors: Mapping[str, Any] | None = None,
    fermionic: bool = False,
    moves: str | Sequence[str] = "auto",
    jobs: int | None = None,
    executor: Executor | None = None,
    progress: bool | None = None,
    warmup: int | None = None,
    thin: int | None = None,
    statistics: Mapping[str, Statistic] | None = None,
    keep_trajectories: bool = False,
    until: Converged | None = None,
    start_seconds: float = 120.0,
    checkpoint: PathLike | None = None,
    cap_scale: float = 1.0,
    derived: Mapping[str, Formula] | None = None,
    temper: bool | None = None,
    log_likelihood: bool | str = False,
    posterior_predictive: bool = False,
) -> Posterior:
    """Sample the posterior over trajectories of `steps` steps, and over any parameters that have priors.

    The method is exact: its only error is Monte Carlo error, which `Posterior.verdict` judges.

    Parameters
    ----------
    steps
        By default, the last time that the observations need.
    chains, draws
        The number of chains, and of kept draws in each. With `until`, `draws` is the least number.
    seed
        The same seed gives the same draws, at any `jobs` and on any `executor`.
    priors
        A frozen `scipy.stats` distribution for each unknown parameter of the model or of the observations.
    fermionic
        Allow at most one agent for each state, action and step, as Tang and Malleson do. This changes the
        posterior, in favour of small populations.
    moves
        "auto" takes those that suit. Or name one, or a list: "exact", "paths", "lineages", "roots", "flips".
        Flips alone are the paper's algorithm. `Posterior.moves` says which ran.
    jobs, executor
        Chains run on `jobs` threads (by default one for each core), or on a `concurrent.futures.Executor`.
    progress
        Whether to show progress bars. By default they show on a terminal.
    warmup, thin
        The draws of warm-up; and the sweeps, or with flips alone the feasible visits, between draws. By
        default warm-up chooses both.
    statistics
        More quantities to record, by name. Each is a function from a `Trajectory` to a number, or a selection
        such as `{"time": 8, "species": "prey", "x": range(4)}` that is counted as an `Observation` would be.
    keep_trajectories
        Keep every draw's whole trajectory, for `Posterior.trajectory`.
    until
        A `Converged`: go on drawing until its targets are met or its time ends.
    start_seconds
        How long each chain may look for a trajectory that fits the observations.
    checkpoint
        A file that is rewritten as the run goes. The same call resumes from it, draw for draw. It may ask
        for more draws, which equal those of one longer run if it had asked for a multiple of 10.
    cap_scale
        Multiplies the sampler's own caps on counts. The verdict says if a chain reached one.
    derived
        Functions of the parameters to record, by name: `{"R0": "beta / gamma"}`, or a function whose
        arguments are named after parameters, such as `lambda beta, gamma: beta / gamma`.
    temper
        Parallel tempering gives each of several modes its share, and the marginal likelihood. By default it
        is switched on if the chains disagree, or a search finds a region that they missed.
    log_likelihood, posterior_predictive
        Add ArviZ's groups of these names, for `loo`, `compare` and predictive plots. The log-likelihood is of
        each independent component where it is exact, and otherwise of each observation given the trajectory.
        "component" or "observation" insists on one. Neither changes the draws.

    Raises
    ------
    ImpossibleObservations
        If no trajectory fits; the message lists observations that conflict.
    StartTimeout
        If none was found in time.
    Interrupted
        On Ctrl-C; it carries the draws so far.
    """
    observations, steps = with_steps(model, observations, steps)
    names, seeds = named_moves(moves), seed_sequence(seed)
    start_seconds, cap_scale = (
        positive_number("start_seconds", start_seconds),
        positive_number("cap_scale", cap_scale),
    )
    plan = Plan(chains, draws, warmup, thin, until, temper)
    runner = Runner(plan, None if seed is None else seeds, checkpoint, jobs, executor, progress)
    formulas = Derived(derived, model, priors)
    label = None if seed is None else "/".join(map(str, (seeds.entropy, *seeds.spawn_key)))
    options = (
        statistics,
        bool(keep_trajectories),
        start_seconds,
        label,
        [] if names else saved_moves(checkpoint),
    )
    try:
        with progress_bar(None, "building the polyhedron", progress, "stage"):
            given = (
                model,
                observations,
                steps,
                priors,
                plan,
                runner.threads,
                names,
                bool(fermionic),
                cap_scale,
            )
            sampler = planned(*given, *options)
    except KeyboardInterrupt:
        raise Interrupted from None
    sampler.derived = formulas
    sampler.quantities.ask(sampler.moves[0], log_likelihood, posterior_predictive, plan.chains * plan.draws)
    return runner.run(sampler)
