"""The search for a window: a trust-region method that wants the narrowest window with a resolved curvature.

Bias grows as the square of a window's width, and the cubic test sees it late, so narrow is safe. But too
narrow a window drowns the curvature in noise and gives unbounded intervals. Small pilot rounds find the place
and shape. The size for the full design then follows from the noise: the drop to the edge must be some five
standard errors.

The design "points" has the same pilot rounds. It then follows Park: far points are down-weighted, and each
new one goes where it would most sharpen the estimate.

Data that hold no replication of their own then get a last round, of new data sets simulated at the estimate.
Each step is a pure function of the history, so a resumed run equals an unbroken one.
"""

import math
from dataclasses import replace
from itertools import pairwise
from typing import Any

import numpy as np
from scipy.optimize import lsq_linear

from metamodel.errors import FitError
from metamodel.inference.fitted import Fit, fit
from metamodel.inference.surface import LARGEST, Surface, count_terms
from metamodel.inference.weighting import next_points, tuned
from metamodel.search.history import History, Round
from metamodel.search.pooling import Pool
from metamodel.search.space import Space, Window
from metamodel.search.view import RESOLVED, View

_LEAST_DROP = 2.0  # to the edge, so that even without noise the window spans two standard errors each way
_SHRINK, _GROW = 0.35, 2.0  # the limits of one step
_REPEATS = 8  # points that a pilot round simulates twice, to tell noise from a poor fit
_BATCHES = 8  # in which the design "points" spends `n_points`, with a new fit for each
_REUSED = 200  # whole runs that stand in for new data sets, at no cost


def default_points(dimension: int) -> int:
    return max(400, 8 * count_terms(dimension, 3))


def fewest_points(dimension: int) -> int:
    return count_terms(dimension, 3) + 2 * _REPEATS


def view_of(history: History, window: Window) -> View:
    if history.settings.compared:
        pool = Pool.of(history, window)
        return View(window, pool.points, pool.totals(), pool=pool)
    (points, rows), settings = history.simulations(), history.settings
    weighted = settings.design == "points" and history.search[-1].aim >= settings.n_points
    with np.errstate(over="ignore"):
        totals = np.array([row.sum() for row in rows])
    totals[totals < -LARGEST] = -np.inf  # a stand-in for minus infinity
    return View(window, points, totals, weighted)


class _PooledFit(Fit):
    """The noise of a pooled log-likelihood is uneven, but leaves no gap below it, and so no bias."""

    def _noise_bias(self, pivot: Any) -> np.ndarray:
        return np.zeros(len(self.names))


def fit_of(history: History, view: View) -> Fit:
    """The fit to the usable simulations of a view, on the working scales. Unobserved times get no column."""
    points, names = view.points[view.usable], history.settings.space.names
    if view.pool:
        plain = fit(points, view.totals[view.usable], names=names)
        return _PooledFit(plain.names, plain.points, plain.log_likelihoods, plain._surface)
    rows = history.simulations()[1]
    table = np.array([rows[index] for index in np.flatnonzero(view.usable)])
    observed = table.any(axis=0)
    table = table[:, observed] if observed.any() else table
    found = fit(points, table, names=names)
    if view.surface is None or view.surface.discounts is None:
        return found
    return replace(found, _surface=replace(found._surface, discounts=view.surface.discounts))


def next_round(history: History) -> Round | None:
    """The next batch, given that all earlier ones are complete; None when the calibration is over."""
    return _search_round(history) or _replicate_round(history)


def _search_round(history: History) -> Round | None:
    settings, rounds = history.settings, history.search
    dimension = len(settings.space.names)
    if rounds:
        view = view_of(history, rounds[-1].window)
        if view.weighted:
            return _chosen_round(history, view)
        step = (_pilot_step if rounds[-1].aim < settings.n_points else _full_step)(history, view)
        if step is None:
            return None
        if settings.design == "points" and step[1] >= settings.n_points:
            return _chosen_round(history, view)
        window, aim = settings.space.confine(step[0]), step[1]
        count = max(aim - int(window.contains(view.points).sum()), aim // 4, 2 * _REPEATS)
    else:
        window = settings.space.first_window()
        aim = count = min(max(20 + 20 * dimension, 3 * count_terms(dimension, 3)), settings.n_points)
    if count > _unspent(history):
        return None
    repeats = min(_REPEATS, count // 4) if aim < settings.n_points or not rounds else 0
    rng = np.random.default_rng(settings.seed(len(history.rounds), 0))
    points = settings.space.design(window, count - repeats, rng)
    return Round(window, aim, np.vstack([points, points[:repeats]]))


def _chosen_round(history: History, view: View) -> Round | None:
    """A batch of Park's next points. The window only grows to hold them."""
    settings, space, window = history.settings, history.settings.space, view.window
    left = max(settings.n_points - int(view.inside.sum()), not view.weighted)
    if (count := min(left, math.ceil(settings.n_points / _BATCHES), _unspent(history))) <= 0:
        return None
    rng = np.random.default_rng(settings.seed(len(history.rounds), 0))
    try:
        surface, bandwidth = tuned(Surface.of(view.local[view.usable], view.totals[view.usable]))
    except FitError:  # there is no peak yet to weigh the points around
        window = _modelled(view, space, settings.n_points) if view.surface else window
        return Round(window, settings.n_points, space.design(window, count, rng))
    low, high = surface.restore(surface.z.min(axis=0) - 0.5), surface.restore(surface.z.max(axis=0) + 0.5)
    candidates = space.design(window.changed((low + high) / 2, np.diag((high - low) / 2)), 1024, rng)
    local = window.local(candidates)
    rows = next_points(surface, bandwidth, surface.standardise(local), count)
    low, high = np.minimum(local[rows].min(axis=0), -1), np.maximum(local[rows].max(axis=0), 1)
    return Round(
        window.changed((low + high) / 2, np.diag((high - low) / 2)), settings.n_points, candidates[rows]
    )


def _unspent(history: History) -> int:
    return history.settings.max_points - sum(len(each.points) for each in history.search)


def _pilot_step(history: History, view: View) -> tuple[Window, int] | None:
    settings, aim = history.settings, history.search[-1].aim
    if not view.usable.any():
        return view.window, min(2 * aim, settings.n_points)
    lost = _is_lost(view)
    window = _contracted(view) if lost else _modelled(view, settings.space, aim)
    if not lost and view.window.resembles(window, factor=1.45, shift=0.5):
        return _modelled(view, settings.space, settings.n_points), settings.n_points
    if _unspent(history) < settings.n_points + aim:
        return window, settings.n_points
    return window, min(_next_aim(history, window), settings.n_points)


def _full_step(history: History, view: View) -> tuple[Window, int] | None:
    space, aim = history.settings.space, history.search[-1].aim
    if not view.usable.any():
        return None
    sound = view.resolution >= RESOLVED and view.central
    if not sound and _is_lost(view):
        return _contracted(view), aim
    window = _modelled(view, space, aim)
    if not sound:
        if not view.window.resembles(window, factor=1.15, shift=0.1):
            return window, _next_aim(history, window)
        # The ranges hold the window back. More points can resolve a faint curvature, but not an absent one.
        return (window, 2 * aim) if 1 < view.resolution < RESOLVED else None
    if view.window.stretches(window).min() < 0.6:
        return window, aim  # far wider than it need be
    if view.adequate and not view.failures_cluster:
        return None
    # Halving the width divides the resolution by four, and only more points can win that back.
    factor = math.sqrt((RESOLVED + 1.5) / view.resolution)
    if factor > 0.85:
        factor, aim = min(factor, 1) * 2**-0.25, 2 * aim
    return Window(window.centre, max(factor, 0.6) * view.window.axes), aim


def _next_aim(history: History, window: Window) -> int:
    """A search that shrank and now grows again is undecided at this many points, so give it more."""
    windows = [each.window for each in history.search[-2:]] + [window]
    growth = [first.stretches(second).prod() for first, second in pairwise(windows)]
    undecided = len(growth) == 2 and growth[0] < 0.8 and growth[1] > 1.2
    return math.ceil(history.search[-1].aim * (1.5 if undecided else 1))


def _wanted_resolution(dimension: int) -> float:
    """The smallest of several noisy eigenvalues is too small, so more dimensions need a wider margin."""
    return 4 + math.sqrt(dimension)


def _is_lost(view: View) -> bool:
    """Whether the quadratic is no guide to the next window."""
    if view.surface is None or view.failures_cluster:
        return True
    return view.misfit and view.resolution < 2 * _wanted_resolution(view.surface.dimension)


def _contracted(view: View) -> Window:
    """A smaller window around the best third of the points. This relies on their ranks alone."""
    local, totals = view.local[view.usable], view.totals[view.usable]
    best = local[np.argsort(-totals, kind="stable")[: max(1, int(view.inside.sum()) // 3)]]
    weights = np.log((len(best) + 0.5) / np.arange(1, len(best) + 1))
    centre = np.average(best, axis=0, weights=weights)
    scatter = (best - centre).T @ ((best - centre) * weights[:, None]) / weights.sum()
    variances, directions = np.linalg.eigh(scatter)
    factors = np.sqrt(np.clip(4 * variances + _SHRINK**2, 0, 1))  # a whole window has variance 1/3
    factors[0] = min(factors[0], 0.75)
    return view.window.changed(centre, (directions * factors) @ directions.T)


def _modelled(view: View, space: Space, aim: int) -> Window:
    """The window in which, if the quadratic is right, `aim` points would just resolve every curvature."""
    assert view.surface is not None
    directions, drops, errors = view.bowl
    slopes = directions.T @ view.surface.unpack()[1]
    firmness = np.maximum(drops, 2 * errors)  # an unresolved curvature must not fling the window away
    moves = np.clip(slopes / (2 * firmness), -1, 1)
    target = view.window.centre + view.window.axes @ directions @ moves
    metric = np.sqrt(firmness / firmness.max())[:, None] * directions.T @ np.linalg.inv(view.window.axes)
    centre = _nearest_in_range(target, metric, space)

    future_errors = errors * math.sqrt(min(1.0, view.inside.sum() / aim))
    wanted = np.maximum(_wanted_resolution(len(drops)) * future_errors, _LEAST_DROP)
    factors = np.clip(np.sqrt(wanted / np.maximum(drops, errors)), _SHRINK, _GROW)
    travelling = np.abs(directions.T @ view.window.local(centre)) > 0.95
    # Keep the stride until the peak is inside.
    factors = np.where(travelling, np.maximum(factors, 1), factors)
    return space.confine(Window(centre, view.window.axes @ (directions * factors) @ directions.T))


def _nearest_in_range(target: np.ndarray, metric: np.ndarray, space: Space) -> np.ndarray:
    low, high = space.box
    if ((low <= target) & (target <= high)).all():
        return target
    step = lsq_linear(metric, np.zeros(len(target)), (low - target, high - target), method="bvls").x
    return target + step


def _replicate_round(history: History) -> Round | None:
    """After the search, the data sets that are still wanted, each with a small design of its own."""
    if history.settings.compared:
        return None
    settings, view = history.settings, view_of(history, history.search[-1].window)
    count = settings.n_data_sets - sum(each.data_sets for each in history.replicates)
    surface = view.surface
    if count <= 0 or surface is None or not view.central or not _needs_replicates(history, view):
        return None
    # Use enough points that a slope's simulation noise is under half the sampling variance of a true
    # likelihood. Beyond the real design's size, the noise in the real slope would dominate anyway.
    noise = np.trace(np.linalg.solve(-2 * surface.c, surface.slope_noise(surface.peak))) / surface.dimension
    size = max(count_terms(surface.dimension) + 5, math.ceil(min(2 * noise, 1) * len(surface.z)))
    window = view.window.changed(surface.restore(surface.peak), np.eye(surface.dimension))
    window = Window(np.clip(window.centre, *settings.space.box), window.axes)
    rng = np.random.default_rng(settings.seed(len(history.rounds), 0))
    designs = [settings.space.design(window, size, rng) for _ in range(count)]
    return Round(window, size, np.vstack(designs), data_sets=count)


def _needs_replicates(history: History, view: View) -> bool:
    if history.settings.sampling != "auto":
        return history.settings.sampling == "simulation"
    real = fit_of(history, view)
    if not real._has_proxy:
        return True
    return any(each.code in ("few_blocks", "uneven_blocks") for each in real.slope_variance().warnings)


def replicate_fits(history: History, view: View) -> tuple[list[Fit], int]:
    """A fit to each finished data set, and the number of their simulations that gave minus infinity."""
    if view.pool and view.pool.likelihood and view.surface and view.surface.concave:
        count = max(history.settings.n_data_sets, _REUSED)
        tables = view.pool.likelihood.of_other_data(view.surface.restore(view.surface.peak), count)
        return [fit(view.points[view.usable], totals) for totals in tables], 0
    found, failures = [], 0
    for each in history.replicates:
        for positions in np.split(np.arange(len(each.points)), each.data_sets):
            if not all(position in each.results for position in positions):
                continue
            totals = np.array([each.results[position].sum() for position in positions])
            finite = np.isfinite(totals)
            failures += int((~finite).sum())
            try:
                found.append(fit(each.points[positions[finite]], totals[finite]))
            except FitError:  # too few finite points, which `failures` reports
                continue
    return found, failures
