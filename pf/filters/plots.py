"""Figures of runs and likelihood surfaces."""

from typing import TYPE_CHECKING, Any

import numpy as np

from abm_models.catalogue.epidemics import Epidemic
from abm_models.support.pages import colour, new_figure, plot_label
from pf.filters.flows.base import Problem
from pf.filters.flows.epidemic import EpidemicProblem
from pf.filters.flows.survey import SurveyedProblem

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_AGENTS = 400  # rows of the map of infections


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


def plot_run(run: Any, problem: Problem) -> "Figure":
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
    axes[-1].set(xlabel="time", ylabel="effective\nsample size", ylim=(0, 1.05 * run.n_particles))
    if run.failure is not None:
        axes[-1].axvline(run.failure.time, color=colour(1))
    figure.suptitle(f"{run.method} filter: log-likelihood {run.log_likelihood:.2f}", fontsize=10)
    return figure


def plot_surface(names: list[str], grids: list[np.ndarray], values: np.ndarray, depth: float) -> "Figure":
    """A curve or a map, down to `depth` below the peak. Further parameters are maximised over."""
    figure, axes = new_figure(size=(5.5, 4.0))
    axis, profile = axes[0, 0], values.max(axis=tuple(range(2, values.ndim)))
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
