"""Guides: what one more agent in a cell is worth, by a backward and a forward pass over independent agents.

With g the factor by which one more agent changes the likelihood, and π̄ the rule at typical readings,

    h(t, s) = g(t, s) Σ_a π̄(a | t, s) ∏ over children h(t + 1, child)                    the futures' weight
    α(t, s) = g(t, s) [odds + Σ over entries α(t - 1, parent) π̄ ∏ over siblings h(t, sibling)]    the pasts'

A likelihood stops rising once its count is met, but g does not, and left alone it would breed families
without limit. So gains above 1 are added over siblings, not multiplied, and g is weakened wherever the guides
would send more agents than a count calls for.

Guides only steer proposals, so errors in them cost speed and never accuracy.
"""

from dataclasses import replace

import numpy as np

from polyabm.sampler.moves.lineages.anchors import first_counts, preferred_cells, with_implied_bounds
from polyabm.sampler.moves.lineages.arrays import SOFT_ANCHOR, Forest
from polyabm.sampler.target import Problem, Weights
from polyabm.sampler.target.tallies import NO_TABLE

_LEAST, _GREATEST = 1e-30, 1e30
_STEEPEST = 3.0
_NEARLY_BEST = 0.1  # a count is met when its log-likelihood is this near the best
_WEAKENING, _MOST_WEAKENINGS = 0.6, 12  # the power to which a gain is raised, and how often


def _tamed(values: np.ndarray) -> np.ndarray:
    return np.where(values > 0, np.clip(values, _LEAST, _GREATEST), 0.0)


def _tally_slopes(problem: Problem, weights: Weights, values: np.ndarray) -> np.ndarray:
    """The rise in each tally's log-likelihood for one more count, near the typical `values`."""
    tallies, slopes = problem.tallies, np.zeros(len(values))
    tabled = np.flatnonzero((tallies.offset != NO_TABLE) & (tallies.upper > tallies.lower))
    lower, upper, offset = tallies.lower[tabled], tallies.upper[tabled], tallies.offset[tabled]
    # The agent in hand is part of the typical count, so look half a count below it.
    at = np.clip(values[tabled] - 0.5, lower, upper - 1)
    table = np.maximum(weights.likelihood, -1e6)
    for position, share in ((np.floor(at), 1 - at % 1), (np.ceil(at), at % 1)):
        index = offset + position.astype(int)
        slopes[tabled] += share * np.clip(table[index + 1] - table[index], -_STEEPEST, _STEEPEST)
    return slopes


def likelihood_factors(
    problem: Problem, weights: Weights, tally_values: np.ndarray | None, floor: float = 0.0
) -> np.ndarray:
    """g, for each position in the vector of counts. Where no agent can be added it is `floor`."""
    problem = with_implied_bounds(problem)
    slopes = np.zeros(len(problem.tallies.lower))
    if tally_values is not None:
        slopes = _tally_slopes(problem, weights, tally_values)
    # Repeated counts can make a loss far steeper at typical parameters than at others that the chains visit.
    tallies, items = problem.tallies, problem.observations
    named = np.array([bool(items[row].noise.parameter_names) for row in tallies.rows.tolist()], dtype=bool)
    logs = tallies.forms.T @ (slopes * ~named)
    if named.any():
        logs += np.maximum(tallies.forms.T @ (slopes * named), -_STEEPEST)
    factors = np.exp(np.clip(logs, -30, 30))
    full = problem.upper == 0
    cells = problem.layout.n_cells
    full[:cells] = problem.upper[:cells] <= problem.lower[:cells]
    return np.where(full, floor, factors)


def _together(h: np.ndarray) -> np.ndarray:
    """The worth of siblings, from each one's along the last axis: losses multiply, and gains add."""
    return np.minimum(h, 1).prod(axis=-1) * (1 + np.maximum(h - 1, 0).sum(axis=-1))


def _backward(
    problem: Problem, forest: Forest, factors: np.ndarray, rule: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each cell's h / g, each event's reach and each entry's siblings."""
    layout, children, entries = problem.layout, problem.structure.children, forest.entries
    slots = np.empty(len(entries), dtype=int)
    slots[forest.children["entry"]] = np.nonzero(children >= 0)[2]
    g, g_event, _ = layout.split(factors)
    onward = np.ones_like(g)
    reach = np.zeros(g_event.shape, dtype=np.float32)
    siblings = np.zeros((layout.steps, len(entries)), dtype=np.float32)
    event = entries["parent"], entries["action"]
    own = np.arange(children.shape[2]) == slots[:, None]
    for t in reversed(range(layout.steps)):
        h = np.append(_tamed(g[t + 1] * onward[t + 1]), 1.0)[children]
        reach[t] = _tamed(g_event[t] * _together(h))
        siblings[t] = _tamed(g_event[t][event] * _together(np.where(own, 1.0, h[event])))
        onward[t] = (rule[t] * reach[t]).sum(axis=1)
    return onward, reach, siblings


def _root_weights(problem: Problem, weights: Weights, g: np.ndarray, onward: np.ndarray) -> np.ndarray:
    """The odds of each cell, scaled so that a quota that must be met is met on average."""
    sources = problem.sources
    worth = weights.odds * g.ravel()[sources.cells] * onward.ravel()[sources.cells]
    total = np.bincount(sources.quota, worth)[sources.quota]
    scale = np.where(
        sources.free | (total == 0), 1, sources.quota_lower[sources.quota] / np.maximum(total, _LEAST)
    )
    odds = np.zeros(g.size)
    odds[sources.cells] = weights.odds * scale
    return odds.reshape(g.shape)


def _guided_counts(
    problem: Problem, roots: np.ndarray, rule: np.ndarray, onward: np.ndarray, reach: np.ndarray
) -> np.ndarray:
    """The mean vector of counts in trees that the guides grow from these mean numbers of roots."""
    counts, inflow = np.zeros(problem.layout.size), problem.structure.outcomes.T
    occupancy, events, _ = problem.layout.split(counts)
    occupancy[:] = roots
    for t in range(problem.layout.steps):
        events[t] = (occupancy[t] / np.maximum(onward[t], _LEAST))[:, None] * rule[t] * reach[t]
        occupancy[t + 1] = _tamed(occupancy[t + 1] + inflow @ events[t].ravel())
    return counts


def _met_counts(problem: Problem, weights: Weights) -> np.ndarray:
    """For each tally, the count beyond which its likelihood has little more to gain. It is at least 1."""
    tallies, table = problem.tallies, weights.likelihood
    best = np.maximum.reduceat(table, np.cumsum([0, *tallies.lengths[:-1]]))
    met = first_counts(tallies, table >= np.repeat(best, tallies.lengths) - _NEARLY_BEST)
    return np.where(tallies.offset == NO_TABLE, np.inf, np.maximum(met, 1))


def _saturated(
    problem: Problem, forest: Forest, weights: Weights, factors: np.ndarray, rule: np.ndarray
) -> np.ndarray:
    """The factors, with their gains weakened until the guides overshoot no count on average."""
    if factors.max() <= 1:
        return factors
    forms, met = problem.tallies.forms, _met_counts(problem, weights)
    for _ in range(_MOST_WEAKENINGS):
        onward, reach, _ = _backward(problem, forest, factors, rule)
        g = problem.layout.split(factors)[0]
        roots = _root_weights(problem, weights, g, onward) * g * onward
        overshot = forms @ _guided_counts(problem, roots, rule, onward, reach) > met
        excessive = (forms.T @ overshot > 0) & (factors > 1)
        if not excessive.any():
            break
        factors = np.where(excessive, factors**_WEAKENING, factors)
    return factors


def _anchored_cells(problem: Problem, forest: Forest, weights: Weights) -> np.ndarray:
    """The forest's cells, with a soft anchor in each that may be empty but is unlikely to be."""
    cells, preferred = forest.cells, preferred_cells(problem, weights)
    if len(soft := preferred[cells["lower"][preferred] == 0]):
        cells = cells.copy()
        cells["lower"][soft] = SOFT_ANCHOR
    return cells


def guided(
    problem: Problem, forest: Forest, weights: Weights, factors: np.ndarray, rule: np.ndarray
) -> Forest:
    """An empty forest with new guides, from `likelihood_factors` and a typical rule (T, S, A) or (S, A)."""
    layout, entries = problem.layout, forest.entries
    rule = np.broadcast_to(rule, (layout.steps, layout.n_states, layout.n_actions))
    factors = _saturated(problem, forest, weights, factors, rule)
    onward, reach, siblings = _backward(problem, forest, factors, rule)
    g, cells = layout.split(factors)[0], _anchored_cells(problem, forest, weights)
    needed = np.abs(cells["lower"]).reshape(g.shape)
    odds, alpha = _root_weights(problem, weights, g, onward), np.zeros_like(g)
    child = np.repeat(np.arange(layout.n_states), np.diff(forest.states["entries"]))
    inflow: np.ndarray = np.zeros(layout.n_states)
    for t in range(layout.steps + 1):
        alpha[t] = np.where(needed[t] > 0, 0, _tamed(g[t] * (odds[t] + inflow)))
        if t < layout.steps:
            # A line never passes through an anchored cell, but it may end at an agent there.
            origin = alpha[t] + needed[t] / np.where(onward[t] > 0, np.maximum(onward[t], _LEAST), 1)
            flow = origin[entries["parent"]] * rule[t][entries["parent"], entries["action"]] * siblings[t]
            inflow = np.bincount(child, flow, layout.n_states)
    sites, sources = forest.sites.copy(), forest.sources.copy()
    sites["guide"] = _tamed(g).ravel()
    worth = _tamed(weights.odds[sources["position"]] * (g * onward).ravel()[sources["cell"]])
    sources["worth"] = worth
    total = np.bincount(sources["pool"], worth)[sources["pool"]]
    running = np.cumsum(worth / np.where(total > 0, total, 1))
    before = np.append(0, running)
    sources["cumulative"] = running - before[forest.pools[sources["pool"]]]
    # The chance is what the search in `swap_root` gives, rounding included.
    first = np.arange(len(sources)) == forest.pools[sources["pool"]]
    sources["chance"] = sources["cumulative"] - np.where(first, 0, np.roll(sources["cumulative"], 1))
    return replace(
        forest,
        cells=cells,
        sites=sites,
        sources=sources,
        alpha=alpha.ravel().astype(np.float32),
        reach=reach.ravel(),
        siblings=siblings.ravel(),
    )
