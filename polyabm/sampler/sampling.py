"""`sample`: from a model and its observations to a posterior."""

import time
from collections.abc import Iterable, Mapping
from concurrent.futures import Executor
from dataclasses import replace
from numbers import Real
from typing import Any

from abm_models import InputError, Model, Observation, Observations
from abm_models.language.structure import state_space, structure_of
from abm_models.support.errors import suggest, whole_number
from abm_models.support.files import PathLike, check_writable
from abm_models.support.parallel import Seed, count_jobs, progress_bar, seed_sequence
from polyabm.results import Posterior
from polyabm.sampler.checkpoint import fingerprint, load_checkpoint
from polyabm.sampler.engine import build_engine
from polyabm.sampler.quantities import Statistic
from polyabm.sampler.run import Driver
from polyabm.sampler.session import Converged, Interrupted, Session
from polyabm.sampler.target import Layout
from polyabm.sampler.target.problem import check_memory

_MOVES = ("auto", "flips")


def _check_size(model: Model, steps: int, threads: int, n_draws: int) -> None:
    n_states = state_space(model).size
    kept_bytes = n_draws * (6.0 * n_states + 50 * (steps + 1))
    check_memory(Layout(steps, n_states, 1), threads, kept_bytes)  # before even the outcomes are built
    check_memory(Layout(steps, n_states, len(structure_of(model).actions)), threads, kept_bytes)


def sample(
    model: Model,
    observations: Iterable[Observation] | None,
    steps: int,
    *,
    chains: int = 4,
    draws: int = 1000,
    seed: Seed = None,
    priors: Mapping[str, Any] | None = None,
    fermionic: bool = False,
    moves: str = "auto",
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
) -> Posterior:
    """Sample the posterior over trajectories of `steps` steps, and over any parameters that have priors.

    The method is exact: its only error is Monte Carlo error, which `Posterior.verdict` judges.

    Parameters
    ----------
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
        "auto" alternates lineage moves with local flips. "flips" is the paper's algorithm.
    jobs, executor
        Chains run on `jobs` threads (by default one for each core), or on a `concurrent.futures.Executor`.
    progress
        Whether to show progress bars. By default they show on a terminal.
    warmup, thin
        The draws of warm-up; and the sweeps, or with "flips" the feasible visits, between draws. By default
        warm-up chooses both.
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

    Raises
    ------
    ImpossibleObservations
        If no trajectory fits; the message lists observations that conflict.
    StartTimeout
        If none was found in time.
    Interrupted
        On Ctrl-C; it carries the draws so far.
    """
    began = time.monotonic()
    steps, chains, draws = (
        whole_number("steps", steps),
        whole_number("chains", chains, 1),
        whole_number("draws", draws, 1),
    )
    warmup = None if warmup is None else whole_number("warmup", warmup)
    thin = None if thin is None else whole_number("thin", thin, 1)
    if moves not in _MOVES:
        raise InputError(f"moves cannot be {moves!r}; {suggest(moves, _MOVES)}")
    if not isinstance(until, Converged | None):
        raise InputError(f"until must be a polyabm.Converged(ess=..., r_hat=..., seconds=...), not {until!r}")
    if until is not None and chains < 2:
        raise InputError("one chain can never show convergence; with until=, use chains=2 or more")
    for name, value in (("start_seconds", start_seconds), ("cap_scale", cap_scale)):
        if not isinstance(value, Real) or not float(value) > 0:
            raise InputError(f"{name} must be a positive number, not {value!r}")
    seeds = seed_sequence(seed)
    path = None if checkpoint is None else check_writable(checkpoint)
    _check_size(model, steps, min(count_jobs(jobs), chains), chains * draws)

    try:
        with progress_bar(2, "building the polyhedron", progress, "stage") as bar:
            engine = build_engine(
                model,
                Observations.of(model, observations),
                steps,
                priors=priors,
                fermionic=bool(fermionic),
                local=moves == "auto",
                statistics=statistics,
                keep_trajectories=bool(keep_trajectories),
                cap_scale=cap_scale,
                start_seconds=start_seconds,
            )
            options = {
                "seed": None if seed is None else "/".join(map(str, (seeds.entropy, *seeds.spawn_key))),
                "moves": moves,
                "steps": steps,
                "chains": chains,
                "fermionic": bool(fermionic),
                "warmup": warmup,
                "thin": thin,
                "cap_scale": float(cap_scale),
                "keep_trajectories": bool(keep_trajectories),
            }
            identity, driver = (
                fingerprint(engine, options) if path else options,
                Driver(engine, jobs, executor),
            )
            bar.update()
            bar.set_description("finding starts (the first run also compiles, for about a minute)")
            if path and path.exists():
                run = load_checkpoint(path, identity)
                run = replace(run, target=max(run.target, draws) if until else draws)
            else:
                run = driver.start(seeds.spawn(chains), start_seconds, draws, thin)
    except KeyboardInterrupt:
        raise Interrupted from None
    return Session(driver, run, identity, path, until, progress, began).finish()
