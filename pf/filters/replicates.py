"""Many independent filter runs: at one point, for smoothing, or over a grid of parameter values.

Each run has its own seed, so results are the same on any number of threads and on any executor.
"""

import itertools
import math
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, field
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy.special import logsumexp

from abm_models.support import pages
from abm_models.support.errors import InputError, whole_number
from abm_models.support.limits import check_limit
from abm_models.support.pages import colour, new_figure, plot_label
from abm_models.support.parallel import Seed, count_jobs, progress_bar, run_tasks
from pf.filters.flows.base import Problem
from pf.filters.particles import Genealogy, each
from pf.filters.pilots import Failure, explain_zero, explained, settle, variance_of
from pf.filters.problems import Settings, at_values, problem_of
from pf.filters.run import smoothed_means
from pf.filters.smc import sweep

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_TASKS = 32  # runs are batched, so that a worker builds the backward filter once for several


def _log_mean(log_likelihoods: np.ndarray) -> Any:
    return logsumexp(log_likelihoods, axis=-1) - math.log(log_likelihoods.shape[-1])


@dataclass(frozen=True, eq=False, repr=False)
class Replicates:
    """Independent runs of one filter. `increments` is (run, time). `failure` is set if all are zero."""

    increments: np.ndarray
    method: str
    reason: str
    n_particles: int
    failure: Failure | None

    @property
    def log_likelihoods(self) -> np.ndarray:
        """Each run's estimate."""
        return self.increments.sum(axis=1)

    @property
    def log_likelihood(self) -> float:
        """The log of the mean likelihood. The mean of the logs would be too low, by half their variance."""
        return float(_log_mean(self.log_likelihoods))

    @property
    def standard_error(self) -> float:
        """Of `log_likelihood`, by the delta method. It is too small if `variance` is well above 1."""
        if self.failure is not None or len(self.increments) < 2:
            return math.nan
        ratios = np.exp(self.log_likelihoods - self.log_likelihood)
        return float(ratios.std(ddof=1) / len(ratios) ** 0.5)

    @property
    def variance(self) -> float:
        """Of one run's log-likelihood; infinite if any run's estimate is zero."""
        return variance_of(self.log_likelihoods)

    def facts(self) -> list[tuple[str, Any]]:
        """The names and values that printing it shows."""
        facts = [
            ("log-likelihood", f"{self.log_likelihood:.3f} (standard error {self.standard_error:.2g})"),
            ("variance of one run", f"{self.variance:.3g}"),
            ("method", explained(self.method, self.reason)),
            ("runs", f"{len(self.increments):,} of {self.n_particles:,} particles"),
        ]
        if self.failure is not None:
            return [*facts, (self.failure.kind, self.failure.message)]
        if self.variance > 4:
            facts.append(
                ("caution", "the runs differ too much to trust the standard error; use more particles")
            )
        return facts

    def __repr__(self) -> str:
        return "\n".join(f"{name}: {value}" for name, value in self.facts())

    def _repr_html_(self) -> str:
        return pages.fragment([pages.facts(self.facts())])


@dataclass(frozen=True, eq=False, repr=False)
class Smoothing(Replicates):
    """Replicates, with the smoothed `mean` state and its Monte Carlo `error`, as in `Run.smoothed`."""

    mean: Any
    error: Any


@dataclass(frozen=True, eq=False)
class Surface:
    """Log-likelihoods on a grid. `estimates` has an axis for each parameter, then one for the repeats."""

    grid: dict[str, np.ndarray]
    estimates: np.ndarray = field(repr=False)
    method: str

    @property
    def log_likelihood(self) -> np.ndarray:
        """The log of the mean likelihood at each point."""
        return _log_mean(self.estimates)

    @property
    def best(self) -> dict[str, float]:
        """The point with the highest estimate."""
        if not np.isfinite(self.estimates).any():
            raise InputError("the estimate is zero at every point; run pf.filter at one to see why")
        index = np.unravel_index(np.argmax(self.log_likelihood), self.estimates.shape[:-1])
        return {name: float(values[i]) for (name, values), i in zip(self.grid.items(), index, strict=True)}

    def to_frame(self) -> pd.DataFrame:
        """One row for each point."""
        frame = pd.DataFrame(itertools.product(*self.grid.values()), columns=list(self.grid))
        return frame.assign(log_likelihood=self.log_likelihood.ravel())

    def plot(self, depth: float = 25.0) -> "Figure":
        """A curve or a map, down to `depth` below the peak. Further parameters are maximised over."""
        names, grids = list(self.grid), list(self.grid.values())
        figure, axes = new_figure(size=(5.5, 4.0))
        axis, profile = axes[0, 0], self.log_likelihood.max(axis=tuple(range(2, len(names))))
        finite = profile[np.isfinite(profile)]
        relative = profile - (finite.max() if len(finite) else 0)
        axis.set_xlabel(plot_label(names[0]))
        if len(names) == 1:
            axis.plot(grids[0], np.where(relative >= -depth, relative, np.nan), ".-", color=colour(0))
            axis.set_ylabel("log-likelihood less its maximum")
            return figure
        image = axis.pcolormesh(grids[0], grids[1], np.maximum(relative, -depth).T, shading="nearest")
        figure.colorbar(image, ax=axis, label="log-likelihood less its maximum", extend="min")
        best = np.unravel_index(np.argmax(profile), profile.shape)
        axis.plot(grids[0][best[0]], grids[1][best[1]], "o", color=colour(1))
        axis.set_ylabel(plot_label(names[1]))
        return figure

    def _repr_html_(self) -> str:
        return pages.fragment([pages.picture(self.plot(), "The log-likelihood over the grid")])


def _run_batch(
    problem: Problem, settings: Settings, smoothing: bool, task: tuple[Mapping[str, float], Sequence[Any]]
) -> list[tuple[np.ndarray, Any]]:
    flow, results = settings.flow(problem, task[0]), []
    for seed in task[1]:
        genealogy, rng = Genealogy(), np.random.default_rng(seed)
        result = sweep(problem, flow, settings, rng, genealogy.add if smoothing else None)
        alive = smoothing and result.zero_at is None
        means = smoothed_means(problem, genealogy, result.weights) if alive else None
        results.append((result.increments, means))
    return results


class _Batches:
    """The steps that `replicate`, `smooth` and `surface` share. One method is chosen for all the runs."""

    def __init__(
        self, problem: Problem, asked: Settings, pilot_at: Mapping[str, float], seed: Seed, jobs: int | None
    ) -> None:
        self.problem, self.jobs = problem, jobs
        self.settings, self.reason, self.seeds = settle(problem, asked, pilot_at, seed, count_jobs(jobs))

    def run(
        self,
        points: list[Mapping[str, float]],
        repeats: int,
        smoothing: bool,
        executor: Executor | None,
        progress: bool | None,
    ) -> tuple[np.ndarray, list[Any]]:
        """Each run's increments and smoothed means, point by point."""
        total = len(points) * whole_number("repeats", repeats, 1)
        for_each = 1000 + self.problem.n_times * (8 + smoothing * 16 * self.problem.particle_bytes)
        check_limit("memory_bytes", total * for_each, f"keeping {total:,} runs", "ask for fewer")
        size, tasks = math.ceil(total / _MOST_TASKS), []
        for point in points:
            seeds = self.seeds.spawn(repeats)
            tasks += [(point, seeds[start : start + size]) for start in range(0, repeats, size)]
        work: Callable[[Any], Any] = partial(_run_batch, self.problem, self.settings, smoothing)
        done = {}
        with progress_bar(total, "filtering", progress, "run") as bar:
            for index, batch in run_tasks(work, tasks, self.jobs, executor, defer=False):
                done[index] = batch
                bar.update(len(batch))
        results = [result for index in sorted(done) for result in done[index]]
        return np.array([increments for increments, _ in results]), [means for _, means in results]

    def pooled(self, increments: np.ndarray, values: Mapping[str, float]) -> Replicates:
        """The runs at one point, with the reason if all of them are zero."""
        zeros, failure = np.isneginf(increments), None
        if zeros.any(axis=1).all():
            failure = explain_zero(self.problem, self.settings, values, int(zeros.argmax(axis=1).max()))
        return Replicates(increments, self.settings.method, self.reason, self.settings.n_particles, failure)


def _weighted_mean(means: list[Any], log_likelihoods: np.ndarray) -> tuple[Any, Any]:
    """The mean of the live runs' smoothed means, weighed by their likelihoods, and its standard error."""
    shares = np.exp(log_likelihoods - logsumexp(log_likelihoods))[np.isfinite(log_likelihoods)]
    means = [mean for mean in means if mean is not None]

    def pooled(*arrays: np.ndarray) -> Any:
        return sum(share * array for share, array in zip(shares, arrays, strict=True))

    def error(centre: np.ndarray, *arrays: np.ndarray) -> np.ndarray:
        squares = sum((share * (array - centre)) ** 2 for share, array in zip(shares, arrays, strict=True))
        spare = 1 - shares @ shares  # nothing is left to judge by if one run has all the weight
        return np.sqrt(squares / spare) if spare > 1e-6 else np.full_like(centre, np.nan)

    mean = each(pooled, *means)
    return mean, each(error, mean, *means)


def replicate(
    model: Any,
    observations: Any,
    repeats: int = 20,
    *,
    seed: Seed = None,
    steps: int | None = None,
    parameters: Mapping[str, float] | None = None,
    jobs: int | None = None,
    executor: Executor | None = None,
    progress: bool | None = None,
    **options: Any,
) -> Replicates:
    """Run a filter many times, for a better estimate with its standard error. `options` are `pf.filter`'s."""
    values = parameters or {}
    batches = _Batches(problem_of(model, observations, steps), Settings.of(**options), values, seed, jobs)
    return batches.pooled(batches.run([values], repeats, False, executor, progress)[0], values)


def smooth(
    model: Any,
    observations: Any,
    repeats: int = 50,
    *,
    seed: Seed = None,
    steps: int | None = None,
    parameters: Mapping[str, float] | None = None,
    jobs: int | None = None,
    executor: Executor | None = None,
    progress: bool | None = None,
    **options: Any,
) -> Smoothing:
    """The mean state at each time given all the data, with Monte Carlo errors. `options` are `pf.filter`'s.

    Runs are weighed by their likelihoods, so the bias falls as 1 / `repeats` for any number of particles.
    """
    values, problem = parameters or {}, problem_of(model, observations, steps)
    batches = _Batches(problem, Settings.of(**options), values, seed, jobs)
    increments, means = batches.run([values], whole_number("repeats", repeats, 2), True, executor, progress)
    runs = batches.pooled(increments, values)
    if runs.failure is not None:
        raise InputError(f"there is nothing to smooth: {runs.failure}")
    mean, error = (problem.label(part, ("time",)) for part in _weighted_mean(means, runs.log_likelihoods))
    return Smoothing(**vars(runs), mean=mean, error=error)


def surface(
    model: Any,
    observations: Any,
    grid: Mapping[str, Any],
    repeats: int = 1,
    *,
    seed: Seed = None,
    steps: int | None = None,
    parameters: Mapping[str, float] | None = None,
    jobs: int | None = None,
    executor: Executor | None = None,
    progress: bool | None = None,
    **options: Any,
) -> Surface:
    """Estimate the log-likelihood at every combination of the values in `grid`, a dict of lists."""
    try:
        axes = {name: np.array(values, dtype=float) for name, values in grid.items()}
    except (AttributeError, TypeError, ValueError):
        axes = {}
    if not axes or not all(
        axis.ndim == 1 and len(axis) and np.isfinite(axis).all() for axis in axes.values()
    ):
        raise InputError(
            "grid must map parameters to lists of numbers, as in {'beta_infection[0]': [-1, 0, 1]}"
        )
    shape, problem = [len(axis) for axis in axes.values()], problem_of(model, observations, steps)
    check_limit("memory_bytes", 2000.0 * math.prod(shape), "the grid", "use fewer points")
    fixed = dict(parameters or {})
    points: list[Mapping[str, float]] = [
        fixed | dict(zip(axes, point, strict=True)) for point in itertools.product(*axes.values())
    ]
    middle = fixed | {name: axis[len(axis) // 2] for name, axis in axes.items()}
    at_values(problem, middle)
    batches = _Batches(problem, Settings.of(**options), middle, seed, jobs)
    increments = batches.run(points, repeats, False, executor, progress)[0]
    return Surface(axes, increments.sum(axis=1).reshape(*shape, repeats), batches.settings.method)
