"""New data sets, simulated at the estimate, for data that hold no replication of their own."""

import math

import numpy as np

from metamodel.errors import FitError
from metamodel.inference.fitted import Fit, fit
from metamodel.inference.surface import count_terms
from metamodel.search import search
from metamodel.search.history import History, Round
from metamodel.search.space import Window
from metamodel.search.view import View


def next_round(history: History) -> Round | None:
    """After the search, the data sets that are still wanted, each with a small design of its own."""
    settings, view = history.settings, search.view_of(history, history.search[-1].window)
    count = settings.n_data_sets - sum(each.data_sets for each in history.replicates)
    surface = view.surface
    if count <= 0 or surface is None or not view.central or not _are_needed(history, view):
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


def _are_needed(history: History, view: View) -> bool:
    if history.settings.sampling != "auto":
        return history.settings.sampling == "simulation"
    real = search.fit_of(history, view)
    if not real._has_proxy:
        return True
    return any(each.code in ("few_blocks", "uneven_blocks") for each in real.slope_variance().warnings)


def fits(history: History) -> tuple[list[Fit], int]:
    """A fit to each finished data set, and the number of their simulations that gave minus infinity."""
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
