"""Pictures of a calibration. Axes are on the parameters' own scales, spaced as the working scales are."""

import math
from collections.abc import Mapping
from itertools import combinations
from typing import TYPE_CHECKING, Any

import numpy as np

from abm_models.support.errors import InputError
from abm_models.support.pages import colour, new_figure, plot_label
from metamodel.inference.confidence import Interval
from metamodel.inference.fitted import Fit, Options
from metamodel.search.space import Space
from metamodel.search.view import View

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_GREY = "#999999"


def _panels(count: int, height: float) -> tuple["Figure", Any]:
    columns = count if count <= 3 else 2 if count == 4 else 3
    rows = math.ceil(count / columns)
    figure, axes = new_figure(rows, columns, (min(9.0, 2.5 + 3.5 * columns), height * rows))
    for spare in axes.flat[count:]:
        spare.set_visible(False)
    return figure, axes.flat[:count]


def _label(axis: Any, space: Space, index: int, low: float, high: float) -> None:
    """Put round values of a parameter on an axis that runs from `low` to `high` on the working scale."""
    from matplotlib.ticker import MaxNLocator

    values = MaxNLocator(5).tick_values(*space.natural(index, np.array([low, high])))
    places = space.working(index, values)
    places = places[(low <= places) & (places <= high)]
    if len(places) < 3 or np.diff(np.r_[low, places, high]).max() > 0.4 * (high - low):
        rough = space.natural(index, np.linspace(low, high, 11)[1::2])  # a wide range, on a curved scale
        rounded = [float(f"{v:.1g}") if not 0.9 < v < 1 else 1 - float(f"{1 - v:.1g}") for v in rough]
        places = np.unique(space.working(index, rounded))
        places = places[(low <= places) & (places <= high)]
    axis.set_ticks(places, [f"{value:.8g}" for value in np.round(space.natural(index, places), 14)])
    axis.set_label_text(plot_label(space.names[index]))


def profiles(fit: Fit, space: Space, intervals: Mapping[str, Interval]) -> "Figure":
    """Each parameter's profile of the quadratic, with the residuals scattered about it."""
    figure, axes = _panels(len(space.names), 3.2)
    residuals = fit.log_likelihoods.sum(axis=1) - fit.predict(fit.points)
    for index, axis in enumerate(axes):
        values, interval = fit.points[:, index], intervals[space.names[index]]
        ends = space.working(index, [interval.lower, interval.upper])
        shown = np.r_[
            values, np.clip(ends[np.isfinite(ends)], *(values.mean() + np.ptp(values) * np.r_[-1, 1]))
        ]
        low, high = shown.min() - 0.04 * np.ptp(shown), shown.max() + 0.04 * np.ptp(shown)
        lower, upper = np.clip(ends, low, high)
        spans = [(low, lower), (upper, high)] if interval.shape == "two_rays" else [(lower, upper)]
        for number, span in enumerate(spans):
            label = None if number else f"{100 * interval.level:g}% interval"
            axis.axvspan(*span, color=colour(0), alpha=0.15, linewidth=0, label=label)
        heights = _profile(fit, index, values) + residuals
        axis.plot(values, heights, ".", color=_GREY, markersize=3, label="simulations")
        grid = np.linspace(low, high, 101)
        axis.plot(grid, _profile(fit, index, grid), color=colour(1), label="quadratic")
        if low <= fit.estimate[index] <= high:
            axis.axvline(fit.estimate[index], color=colour(0), label="estimate")
        axis.set_xlim(low, high)
        axis.ticklabel_format(axis="y", useOffset=False)
        _label(axis.xaxis, space, index, low, high)
    axes[0].set_ylabel("log-likelihood")
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=4, frameon=False)
    return figure


def _profile(fit: Fit, index: int, values: np.ndarray) -> np.ndarray:
    """The fit along its ridge or, if it has no maximum, along a line through the middle of the design."""
    if not fit.concave:
        points = np.tile(fit.points.mean(axis=0), (len(values), 1))
        points[:, index] = values
        return fit.predict(points)
    ridge = np.linalg.inv(fit.coefficients.c)[index]
    return fit.predict(fit.estimate + np.outer(values - fit.estimate[index], ridge / ridge[index]))


def regions(fit: Fit, space: Space, level: float, target: str, options: Options) -> "Figure":
    """Each pair's region at `level`, around the one at 50%."""
    pairs = list(combinations(range(len(space.names)), 2))
    if not pairs:
        raise InputError("a region needs two parameters; with one, use plot()")
    figure, axes = _panels(len(pairs), 3.6 if len(pairs) == 1 else 2.9)
    for (first, second), axis in zip(pairs, axes, strict=True):
        region = fit.region(level, target, (first, second), 61 if len(pairs) == 1 else 31, **options)
        x, y = region.x, region.y
        for each, alpha in ((level, 0.2), (min(level, 0.5), 0.35)):
            axis.contourf(x, y, region.p_values, [1 - each, 2], colors=[colour(0)], alpha=alpha)
        axis.plot(*fit.points[:, [first, second]].T, ".", color=_GREY, markersize=2)
        axis.plot(*fit.estimate[[first, second]], "+", color=colour(1), markersize=11, markeredgewidth=2)
        axis.set(xlim=x[[0, -1]], ylim=y[[0, -1]])
        if not region.bounded:
            axis.set_title("unbounded", fontsize=9)
        _label(axis.xaxis, space, first, x[0], x[-1])
        _label(axis.yaxis, space, second, y[0], y[-1])
    return figure


def search(view: View, space: Space, estimate: np.ndarray) -> "Figure":
    """Each parameter's value in each simulation, in order."""
    figure, axes = _panels(len(space.names), 2.8)
    order, finite = np.arange(len(view.points)) + 1, view.totals != -np.inf
    groups = [
        (finite & ~view.usable, ".", _GREY, "outside the last window"),
        (view.usable, ".", colour(0), "used in the fit"),
        (~finite, "x", colour(1), "failed" if view.pool else "minus infinity"),
    ]
    for index, axis in enumerate(axes):
        for chosen, marker, shade, label in groups:
            if chosen.any():
                axis.plot(order[chosen], view.points[chosen, index], marker, color=shade, ms=3, label=label)
        low, high = axis.get_ylim()
        if low < estimate[index] < high:
            axis.axhline(estimate[index], color="black", linewidth=0.7)
        axis.set_xlabel("simulation")
        _label(axis.yaxis, space, index, low, high)
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=3, frameon=False)
    return figure
