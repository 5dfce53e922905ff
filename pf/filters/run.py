"""`pf.filter`: one run of a particle filter, its result and its figure."""

from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from abm_models.catalogue.epidemics import Epidemic
from abm_models.support import pages
from abm_models.support.errors import InputError, ModelError, whole_number
from abm_models.support.limits import check_limit
from abm_models.support.pages import colour, new_figure, plot_label
from abm_models.support.parallel import Seed, seed_sequence
from pf.filters.exact.filtering import ExactFilter
from pf.filters.flows.base import Problem
from pf.filters.flows.epidemic import EpidemicProblem
from pf.filters.flows.survey import SurveyedProblem
from pf.filters.particles import Genealogy, joined, take
from pf.filters.pilots import AS_ASKED, Failure, explain_zero, explained, settle
from pf.filters.problems import Settings, at_values, problem_of
from pf.filters.smc import Sweep, Watcher, sweep

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_AGENTS = 400  # rows of the map of infections


class Run:
    """One run of a particle filter. Arrays have an entry for each time, from 0.

    - `log_likelihood`: the log of an unbiased estimate of the likelihood.
    - `increments`: estimates of log p(data at t | earlier data), which sum to it. The controlled filter's are
      rough, since its particles anticipate later data.
    - `ess`: the effective sample size of the weights once they take in the data at t.
    - `tries`: the particles drawn, which is `n_particles` except in the alive filter.
    - `method` and `reason`: the filter that ran, and why.

    A run holds no particles. The first call that needs them repeats the run from its seed.
    """

    def __init__(self, problem: Problem, asked: Settings, values: Mapping[str, float], seed: Seed) -> None:
        settings, self.reason, self._seed = settle(problem, asked, values, seed)
        self._problem, self._settings, self._values = problem, settings, dict(values)
        self.method, self.n_particles = settings.method, settings.n_particles
        result = self._sweep(settings)
        self.log_likelihood, self.increments = result.log_likelihood, result.increments
        self.ess, self.tries, self._zero_at = result.ess, result.tries, result.zero_at

    def _sweep(self, settings: Settings, watch: Watcher | None = None) -> Sweep:
        flow = settings.flow(self._problem, self._values)
        return sweep(self._problem, flow, settings, np.random.default_rng(self._seed), watch)

    @cached_property
    def failure(self) -> Failure | None:
        """Why the estimate is zero, or None if it is not."""
        if self._zero_at is None:
            return None
        return explain_zero(self._problem, self._settings, self._values, self._zero_at)

    def _check_room(self, rows: float, subject: str, remedy: str) -> None:
        if self.failure is not None:
            raise InputError(f"this run has no states to show: {self.failure}")
        needed = rows * self._problem.n_times * self._problem.particle_bytes
        check_limit("memory_bytes", needed, subject, remedy)

    @cached_property
    def _history(self) -> tuple[Genealogy, np.ndarray]:
        self._check_room(8, "the particles' history", "use fewer steps")
        genealogy = Genealogy()
        result = self._sweep(self._settings, genealogy.add)
        if result.log_likelihood != self.log_likelihood:
            raise ModelError("the same seed gave another run; draw all of a simulator's randomness from rng")
        return genealogy, result.weights

    def filtered(self) -> Any:
        """The mean state at each time, given the data up to then. Approximate, with bias O(1 / particles).

        For a `Model` it is a DataArray of occupancies over time and the model's coordinates; for a
        `Simulator`, arrays with time in place of the particles. A controlled run's particles avoid states
        that later data rule out, so there the auxiliary filter answers.
        """
        return self._problem.label(self._filtered, ("time",))

    @cached_property
    def _filtered(self) -> Any:
        self._check_room(16, "the filtered means", "use fewer steps")
        settings = replace(self._settings, method="auxiliary" if self.method == "controlled" else self.method)
        means: list[Any] = []
        result = self._sweep(
            settings, lambda states, _, weights: means.append(self._problem.mean(states, weights))
        )
        if result.zero_at is not None:
            raise InputError(f"the auxiliary filter died at time {result.zero_at}; use more particles")
        return joined(np.stack, means)

    def smoothed(self) -> Any:
        """The mean state at each time, given all the data, in the form of `filtered`.

        It averages the ancestors of the last particles. Early times may have few (see `ancestors`);
        `pf.smooth` pools many runs, and gives standard errors.
        """
        return self._problem.label(smoothed_means(self._problem, *self._history), ("time",))

    def ancestors(self) -> np.ndarray:
        """The effective number of particles behind `smoothed` at each time."""
        genealogy, weights = self._history
        lineages = genealogy.lineages(np.arange(len(weights)))
        return np.array([1 / np.sum(np.bincount(rows, weights) ** 2) for _, rows in lineages])

    def infection_probabilities(self, smoothed: bool = True) -> Any:
        """For SIS and SIR: each agent's smoothed or filtered chance of being infected, over (time, agent)."""
        if not isinstance(self._problem.model, Epidemic):
            raise InputError(
                "only SIS, SIR and Static have infection probabilities; use smoothed() or filtered()"
            )
        return (self.smoothed() if smoothed else self.filtered()).sel(status="infected", drop=True)

    def trajectories(self, n: int = 1, seed: Seed = None) -> Any:
        """Histories drawn from this run's particles, over (draw, time, ...). They share ancestors."""
        self._check_room(whole_number("n", n, 1), f"drawing {n:,} trajectories", "ask for fewer")
        genealogy, weights = self._history
        seeds = seed_sequence(self._seed).spawn(1)[0] if seed is None else seed_sequence(seed)
        rng = np.random.default_rng(seeds)
        paths = genealogy.paths(rng.choice(len(weights), n, p=weights))
        return self._problem.label(self._problem.occupancy(paths), ("draw", "time"))

    def to_frame(self) -> pd.DataFrame:
        """The increments, sample sizes and tries, by time."""
        columns = {"increment": self.increments, "ess": self.ess, "tries": self.tries}
        return pd.DataFrame(columns).rename_axis("time")

    def plot(self) -> "Figure":
        """The increments and sample sizes and, for a `Model`, its smoothed populations and infections."""
        return _plot_run(self, self._problem)

    def facts(self) -> list[tuple[str, Any]]:
        """The names and values that printing it shows."""
        facts = [
            ("log-likelihood", f"{self.log_likelihood:.3f}"),
            ("method", explained(self.method, self.reason)),
            ("particles", self.n_particles),
        ]
        if self.failure is not None:
            return [*facts, (self.failure.kind, self.failure.message)]
        return [*facts, ("least ESS", f"{self.ess.min():.1f}, at time {self.ess.argmin()}")]

    def __repr__(self) -> str:
        return "\n".join(f"{name}: {value}" for name, value in self.facts())

    def _repr_html_(self) -> str:
        by_time = pages.folded("By time", pages.table(self.to_frame()))
        return pages.fragment([pages.facts(self.facts()), by_time])


class ExactRun(Run):
    """The forward algorithm, over each independent component. Nothing in it is an estimate.

    It has no particles, so `ess` is infinite and `tries` is 0. `increments` and `filtered` need a pass for
    each time, and are worked out when they are first read.
    """

    method, reason, n_particles = "exact", AS_ASKED, 0

    def __init__(self, problem: Problem, values: Mapping[str, float], seed: Seed) -> None:
        if not isinstance(problem, SurveyedProblem):
            raise InputError("method='exact' needs a Model, whose states can be listed; use method='auto'")
        self._problem, self._seed, (model, _) = problem, seed_sequence(seed), at_values(problem, values)
        self._exact = ExactFilter(model, problem.observations, problem.n_times - 1, values)
        self.log_likelihood = self._exact.log_likelihood
        self.ess, self.tries = np.full(problem.n_times, np.inf), np.zeros(problem.n_times, dtype=int)

    @cached_property
    def increments(self) -> np.ndarray:  # type: ignore[override]
        """NaN beside a time at which the data so far leave too many joint states."""
        return self._exact.increments()

    @cached_property
    def failure(self) -> Failure | None:
        if self.log_likelihood > -np.inf:
            return None
        time = int(np.argmax(self._exact.so_far == -np.inf))
        return Failure(time, "impossible", f"the data are impossible at time {time}: no trajectory fits them")

    def filtered(self) -> Any:
        """The mean occupancy at each time, given the data up to then."""
        self._check_room(1, "the filtered means", "use fewer steps")
        return self._problem.label(self._exact.filtered(), ("time",))

    def smoothed(self) -> Any:
        """The mean occupancy at each time, given all the data."""
        self._check_room(1, "the smoothed means", "use fewer steps")
        return self._problem.label(self._exact.smoothed(), ("time",))

    def ancestors(self) -> np.ndarray:
        """Infinite, as `ess` is."""
        return self.ess.copy()

    def trajectories(self, n: int = 1, seed: Seed = None) -> Any:
        """Independent draws from the posterior, over (draw, time, ...)."""
        self._check_room(whole_number("n", n, 1), f"drawing {n:,} trajectories", "ask for fewer")
        rng = np.random.default_rng(seed_sequence(self._seed if seed is None else seed))
        return self._problem.label(self._exact.draws(n, rng), ("draw", "time"))

    def facts(self) -> list[tuple[str, Any]]:
        facts = [("log-likelihood", f"{self.log_likelihood:.6f}"), ("method", self.method)]
        return facts + ([(self.failure.kind, self.failure.message)] if self.failure else [])


def smoothed_means(problem: Problem, genealogy: Genealogy, weights: np.ndarray) -> Any:
    """The weighted mean of the last particles' ancestors, at each time."""
    means = []
    for states, rows in genealogy.lineages(np.arange(len(weights))):
        inherited = np.bincount(rows, weights)
        kept = np.flatnonzero(inherited)
        means.append(problem.mean(take(states, kept), inherited[kept]))
    return joined(np.stack, means)


def filter(
    model: Any,
    observations: Any,
    method: str = "auto",
    n_particles: int = 512,
    seed: Seed = None,
    *,
    steps: int | None = None,
    parameters: Mapping[str, float] | None = None,
    resampling: str = "systematic",
    ess_threshold: float = 0.5,
    backward: str = "auto",
    clusters: int | None = None,
    max_tries: int | None = None,
) -> Run:
    """Estimate the likelihood, without bias, and the hidden states.

    A `Model` takes `Observations`. A `Simulator` takes a list, array or table with an entry for each time
    from 0, or a dict by time; None or NaN is a gap. The run ends at the last observation, or after `steps`
    steps.

    - `method`: `"bootstrap"` or `"alive"` for any model; `"auxiliary"` or `"controlled"` for SIS and SIR;
      `"auto"` chooses among those by pilot runs. `"exact"` is the forward algorithm, for a model whose
      independent components each have few joint states.
    - `parameters`: values that replace the model's, or that the observations name (`detection="rho"`).
    - `resampling`: `"systematic"`, `"stratified"` or `"multinomial"`, whenever the effective sample size is
      below `ess_threshold` × `n_particles`. The alive filter always draws its parents independently.
    - `backward`: the controlled filter's guide. The paper's are `"exact"`, `"translated-poisson"` and
      `"clustered"`, the last with `clusters` (2 by default) groups of similar agents. `"auto"` is
      `"weighted"`, which also allows for who is likely to be infected at each count.
    - `max_tries`: the alive filter's cap at each time, by default 1,000 × `n_particles`.

    A zero estimate is a result: `log_likelihood` is minus infinity, and `failure` says when and why.
    """
    settings = Settings.of(
        method="bootstrap" if method == "exact" else method,
        n_particles=n_particles,
        resampling=resampling,
        ess_threshold=ess_threshold,
        backward=backward,
        clusters=clusters,
        max_tries=max_tries,
    )
    problem = problem_of(model, observations, steps)
    if method == "exact":
        return ExactRun(problem, parameters or {}, seed)
    return Run(problem, settings, parameters or {}, seed)


def _draw_populations(axis: Any, smoothed: Any, problem: SurveyedProblem) -> None:
    space = problem.space
    totals = problem.population(smoothed.values).reshape(problem.n_times, -1)
    for index, name in enumerate(space.labels[space.kind][:8] if space.kind else ["agents"]):
        axis.plot(totals[:, index], color=colour(index), label=plot_label(name))
    if isinstance(problem, EpidemicProblem):
        for row, status in enumerate(problem.totalled):
            item = problem.observations[row]
            if status >= 0 and item.noise.count is not None:
                axis.plot(item.time, item.noise.count, ".", color=colour(status), markersize=4)
    axis.set_ylabel("smoothed mean\n(dots: reports)")
    axis.legend(fontsize=8, frameon=False, ncols=4, loc="lower left", bbox_to_anchor=(0, 1))


def _draw_infections(axis: Any, smoothed: Any) -> None:
    chances = smoothed.sel(status="infected").values.T
    ranked = chances[np.argsort(chances.mean(axis=1))]
    bands = np.array([band.mean(axis=0) for band in np.array_split(ranked, min(len(ranked), _MOST_AGENTS))])
    extent = (-0.5, chances.shape[1] - 0.5, 0, len(chances))
    image = axis.imshow(bands, aspect="auto", origin="lower", vmin=0, vmax=1, cmap="Reds", extent=extent)
    axis.figure.colorbar(image, ax=axis, label="chance of infection")
    axis.set_ylabel("agents, by\ntime infected")


def _plot_run(run: Run, problem: Problem) -> "Figure":
    with_states = isinstance(problem, SurveyedProblem) and run.failure is None
    with_agents = with_states and isinstance(problem.model, Epidemic)
    rows = 2 + with_states + with_agents
    figure, grid = new_figure(rows, 1, (7.0, 1.7 * rows + 0.4), sharex=True)
    axes, times = list(grid[:, 0]), np.arange(problem.n_times)
    if with_states and isinstance(problem, SurveyedProblem):
        smoothed = run.smoothed()
        _draw_populations(axes[0], smoothed, problem)
        if with_agents:
            _draw_infections(axes[1], smoothed)
    shown = problem.observed & np.isfinite(run.increments) & (run.ess > 0)
    axes[-2].plot(times[shown], run.increments[shown], ".-", color=colour(0), linewidth=0.8, markersize=4)
    axes[-2].set_ylabel("log-likelihood\nincrement")
    axes[-1].plot(times, run.ess, color=colour(0))
    axes[-1].set(xlabel="time", ylabel="effective\nsample size", ylim=(0, 1.05 * max(run.n_particles, 1)))
    if run.failure is not None:
        axes[-1].axvline(run.failure.time, color=colour(1))
    figure.suptitle(f"{run.method} filter: log-likelihood {run.log_likelihood:.2f}", fontsize=10)
    return figure
