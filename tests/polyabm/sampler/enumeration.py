"""The exact posterior of a tiny problem, by a forward and a backward pass over occupancy vectors.

It calls only the model's own methods and SciPy's distributions: no table, bound or compiled form of the
library takes part. The agents of one state act at a time, and histories with the same future are merged.

A trajectory is a flat vector: the occupancy (steps + 1, states), then the actions (steps, states, actions).
"""

import inspect
import itertools
import math
from dataclasses import dataclass
from functools import cache
from types import SimpleNamespace

import numpy as np
from scipy import sparse, stats
from scipy.special import gammaln

from abm_models import Exactly, Trajectory
from abm_models.language.families import BERNOULLI, FIXED, ONE_OF, SIZED
from abm_models.language.states import StateSpace, flat_states
from abm_models.runtime.convergence import measure

_NEGLIGIBLE = 1e-12  # of a layer's weight; what is dropped is added up, and must not matter
_Z = 4.5  # one false alarm in 150,000 comparisons


def likelihood(noise, true, parameters):
    """The probability of a report, for each true count."""
    if noise.family == "function":
        return np.exp([float(noise.function(int(n))) for n in true])
    if noise.family == "bounds":
        return 1.0 * ((noise.lower <= true) & (true <= noise.upper))
    detection, k, background = (
        parameters[v] if isinstance(v, str) else v
        for v in (noise.detection, noise.dispersion, noise.background)
    )
    if noise.family == "false_positive":
        rate = (
            parameters[noise.false_positive]
            if isinstance(noise.false_positive, str)
            else noise.false_positive
        )
        right, others = np.arange(noise.count + 1)[:, None], np.maximum(noise.tested - true, 0)
        ways = stats.binom.pmf(right, true, detection) * stats.binom.pmf(noise.count - right, others, rate)
        return ways.sum(axis=0)
    if noise.family == "binomial":
        return stats.binom.pmf(noise.count, true, detection)
    mean = detection * true + background
    if noise.family == "poisson":
        return stats.poisson.pmf(noise.count, mean)
    return stats.nbinom.pmf(noise.count, k, k / (k + mean))


def _call(method, *arguments, time):
    return (
        method(*arguments, time)
        if len(inspect.signature(method).parameters) > len(arguments)
        else method(*arguments)
    )


@cache
def _splits(n, parts):
    picks = itertools.combinations_with_replacement(range(parts), n)
    return np.array([np.bincount(np.array(pick, dtype=int), minlength=parts) for pick in picks])


def _distinct(rows):
    keys = rows @ np.random.default_rng(0).integers(2**62, size=rows.shape[1])
    _, first, inverse = np.unique(keys, return_index=True, return_inverse=True)
    return rows[first], inverse


@dataclass
class _Layer:
    """Edges between two layers of nodes. Each edge sets the trajectory's entries from `position` on."""

    n_sources: int
    source: np.ndarray
    target: np.ndarray
    weight: np.ndarray
    reach: np.ndarray  # the weight of all paths up to and along the edge
    position: int
    values: np.ndarray


class Exact:
    """`mean`, `variance` and `evidence` of the posterior; `draw` and `trajectories` give its members.

    `parameters` has the values of those that the observations name. A node holds what each state's agents
    have yet to do, the next occupancy so far, and the running counts of observed actions.
    """

    def __init__(self, model, observations, steps, fermionic=False, parameters=None):
        self.model, self.steps, self._fermionic = model, steps, fermionic
        self.space = StateSpace(model.states())
        self._agents, size = self.space.agents(), self.space.size
        declared = model.actions(self._agents)
        self.actions = list(declared)
        self._children = np.zeros((size, len(declared), size + 1), dtype=int)
        for action, result in enumerate(declared.values()):
            for child in result if isinstance(result, list | tuple) else [result]:
                self._children[np.arange(size), action, flat_states(child)[0]] += 1
        self._observations, self._parameters = list(observations or ()), parameters or {}
        self._of_actions = [item for item in self._observations if item.actions]
        self.n_cells = (steps + 1) * size
        self.size = self.n_cells + steps * size * len(declared)
        self._nodes = np.zeros((1, 2 * size + len(self._of_actions)), dtype=np.int64)
        self._forward, self._layers, self._dropped = np.ones(1), [], 0.0
        for time in range(steps + 1):
            self._arrive(model.arrivals(self._agents, time) if time else model.start(self._agents))
            agenda = self._observe(time)
            for state in range(size if time < steps else 0):
                self._act(time, state, agenda)
        self.evidence = self._forward.sum()
        assert self._dropped <= 1e-3 * self.evidence, "too unlikely, or too large, to enumerate"
        self.mean, self.variance = self._moments() if self.evidence else (None, None)

    def _extend(self, source, weight, nodes, position=0, values=None):
        reach = self._forward[source] * weight
        kept = reach > _NEGLIGIBLE * reach.sum()
        self._dropped += reach[~kept].sum()
        values = np.zeros((len(source), 0), dtype=int) if values is None else values
        n_sources, (self._nodes, target) = len(self._nodes), _distinct(nodes[kept])
        self._forward = np.bincount(target, reach[kept], len(self._nodes))
        self._layers.append(
            _Layer(n_sources, source[kept], target, weight[kept], reach[kept], position, values[kept])
        )

    def _labels(self, names):
        """A number for each state, which is the same where these coordinates are."""
        names = [names] if isinstance(names, str) else names
        lengths = [len(self.space.labels[name]) for name in names]
        codes = [self._agents.codes[name] for name in names]
        return np.ravel_multi_index(codes, lengths) if names else np.zeros(self.space.size, dtype=int)

    def _arrive_exactly(self, start):
        """List every subset of each group's members, and then every state that each member can be in."""
        size, groups, members = self.space.size, self._labels(start.by or []), self._labels(start.among)
        count, chosen, rest = (np.broadcast_to(x, size) for x in (start.count, start.chosen, start.rest))
        for group in np.unique(groups[(chosen > 0) | (rest > 0)]):
            present = (groups == group) & ((chosen > 0) | (rest > 0))
            able, ways, chances = np.unique(members[present & (chosen > 0)]), [], []
            subsets = list(itertools.combinations(able, int(count[present][0])))
            for subset in subsets:
                shares = np.where(np.isin(members, subset), chosen, rest) * present
                options = [np.flatnonzero(shares * (members == m)) for m in np.unique(members[present])]
                for states in itertools.product(*options):
                    ways.append(np.bincount(states, minlength=size))
                    chances.append(shares[list(states)].prod() / len(subsets))
            node, way = np.indices((len(self._nodes), len(ways))).reshape(2, -1)
            nodes = self._nodes[node]
            nodes[:, size : 2 * size] += np.array(ways)[way]
            self._extend(node, np.array(chances)[way], nodes)

    def _arrive(self, distribution):
        if distribution is None:
            return
        if hasattr(distribution, "second"):  # a sum
            self._arrive(distribution.first)
            self._arrive(distribution.second)
            return
        if isinstance(distribution, Exactly):
            self._arrive_exactly(distribution)
            return
        source, size = distribution.resolve(self.space), self.space.size
        choices = [
            (np.flatnonzero(source.group == g), 1, source.value[source.group == g])
            for g in range(source.group.max() + 1)
        ]
        for state in np.flatnonzero((source.value > 0) & (source.family != ONE_OF)):
            family, value = source.family[state], source.value[state]
            if family == FIXED:
                counts, chances = [int(value)], [1.0]
            elif family == BERNOULLI:
                counts, chances = [0, 1], [1 - value, value]
            else:
                k, zero = source.size[state], source.zero[state]
                law = stats.nbinom(k, k / (k + value)) if family in SIZED else stats.poisson(value)
                counts = np.arange(int(law.isf(_NEGLIGIBLE)) + 1)
                chances = (1 - zero) * law.pmf(counts) + zero * (counts == 0)
            choices.append((np.full(len(counts), state), counts, chances))
        for states, counts, chances in choices:
            node, choice = np.indices((len(self._nodes), len(states))).reshape(2, -1)
            nodes = self._nodes[node]
            nodes[np.arange(len(node)), size + states[choice]] += np.resize(counts, len(states))[choice]
            self._extend(node, np.asarray(chances)[choice], nodes)

    def _region(self, item):
        weights = np.ones(self.space.size) if item.weights is None else np.ravel(item.weights)
        for name, wanted in item.coordinates.items():
            labels = [wanted] if np.isscalar(wanted) else list(wanted)
            weights = weights * (np.isin(getattr(self._agents, name), labels) | (labels == ["*"]))
        return weights.astype(int)

    def _weights(self, sensor):
        """How much an agent in each state (the row) senses one in each state, from the definition."""
        if not hasattr(sensor, "over"):
            return np.where(sensor.form_of[:, None] >= 0, sensor.forms.toarray()[sensor.form_of], 0)
        label = self._labels(sensor.over)
        n, matrix = label.max() + 1, sensor.weights
        matrix = sparse.coo_array(matrix, shape=(n, n)) if isinstance(matrix, tuple) else matrix
        matrix = np.eye(n, dtype=int) if matrix is None else matrix
        matrix = matrix.toarray() if sparse.issparse(matrix) else np.asarray(matrix)
        return matrix[np.ix_(label, label)] * np.ravel(sensor.marked) * np.reshape(sensor.reading, (-1, 1))

    def _rule(self, occupancy, time):
        """For each occupied state of each row: its position, and the probability of each action."""
        row, state = np.nonzero(occupancy)
        sensed = {}
        for name, sensor in _call(self.model.sensors, self._agents, time=time).items():
            sensed[name] = np.minimum(occupancy @ self._weights(sensor).T, sensor.cap or 10**18)[row, state]
        rule = _call(self.model.rule, self.space.agents(state), SimpleNamespace(**sensed), time=time)
        chances = [np.broadcast_to(rule.get(action, 0.0), len(row)) for action in self.actions]
        return row, state, np.maximum(np.stack(chances, axis=1), 0)

    def _observe(self, time):
        """Weigh the counts at `time`. Returns the distinct (number of agents, probabilities) that act."""
        size = self.space.size
        occupancy, weight = self._nodes[:, size : 2 * size], np.ones(len(self._nodes))
        counted = [(o, occupancy @ self._region(o)) for o in self._observations if not o.actions]
        counted += zip(self._of_actions, self._nodes[:, 2 * size :].T, strict=True)
        for item, true in counted:
            if item.time + bool(item.actions) == time and len(true):
                weight *= likelihood(item.noise, np.arange(true.max() + 1), self._parameters)[true]
        nodes, agenda = np.zeros_like(self._nodes), [np.zeros(1 + len(self.actions))]
        if time < self.steps and occupancy.any():
            row, state, chances = self._rule(occupancy, time)
            weight[row[~(np.abs(chances.sum(axis=1) - 1) < 1e-6)]] = 0  # the rule is invalid there
            tasks = np.column_stack([occupancy[row, state], chances])
            tasks, index = np.unique(tasks, axis=0, return_inverse=True)
            nodes[row, state], agenda = 1 + index.ravel(), [*agenda, *tasks]
        self._extend(np.arange(len(nodes)), weight, nodes, time * size, occupancy)
        return agenda

    def _act(self, time, state, agenda):
        size, n_actions = self.space.size, len(self.actions)
        parts = [(np.zeros(0, dtype=int), np.zeros((0, n_actions), dtype=int), np.zeros(0))]
        for task in np.unique(self._nodes[:, state]):
            n, chances = int(agenda[task][0]), agenda[task][1:]
            possible = np.flatnonzero(chances) if n else [0]
            splits = _splits(n, len(possible)) @ np.eye(n_actions, dtype=int)[possible]
            splits = splits[splits.max(axis=1) <= 1] if self._fermionic else splits
            weight = np.exp(gammaln(n + 1) - gammaln(splits + 1).sum(axis=1)) * (chances**splits).prod(axis=1)
            members = np.flatnonzero(self._nodes[:, state] == task)
            node, split = np.indices((len(members), len(splits))).reshape(2, -1)
            parts.append((members[node], splits[split], weight[split]))
        node, splits, weight = map(np.concatenate, zip(*parts, strict=True))
        nodes = self._nodes[node]
        nodes[:, state] = 0
        nodes[:, size : 2 * size] += splits @ self._children[state, :, :size]
        for column, item in enumerate(self._of_actions, 2 * size):
            if item.time == time:
                nodes[:, column] += self._region(item)[state] * (splits @ np.isin(self.actions, item.actions))
        self._extend(node, weight, nodes, self.n_cells + (time * size + state) * n_actions, splits)

    def _moments(self):
        moments, backward = np.zeros((2, self.size)), np.ones(1)
        for layer in reversed(self._layers):
            share = layer.reach * backward[layer.target] / self.evidence
            span = slice(layer.position, layer.position + layer.values.shape[1])
            moments[:, span] += share @ layer.values, share @ layer.values**2
            backward = np.bincount(layer.source, layer.weight * backward[layer.target], layer.n_sources)
        return moments[0], np.maximum(moments[1] - moments[0] ** 2, 0)

    def draw(self, n, rng):
        """Independent draws from the posterior, shape (n, size)."""
        draws, node = np.zeros((n, self.size), dtype=np.int32), np.zeros(n, dtype=int)
        for layer in reversed(self._layers):
            order = np.argsort(layer.target, kind="stable")
            shares = layer.reach / np.bincount(layer.target, layer.reach)[layer.target]
            edge = order[np.searchsorted(np.cumsum(shares[order])[:-1], node + rng.random(n))]
            draws[:, layer.position : layer.position + layer.values.shape[1]] = layer.values[edge]
            node = layer.source[edge]
        return draws

    def trajectories(self, least=0.0):
        """Every trajectory (n, size) whose posterior probability is over `least`, and that probability."""
        paths, node, weight = np.zeros((1, self.size), dtype=np.int32), np.zeros(1, dtype=int), np.ones(1)
        for layer in reversed(self._layers):
            shares = layer.reach / np.bincount(layer.target, layer.reach)[layer.target]
            path, edge = np.nonzero((node[:, None] == layer.target) & (shares > least / weight[:, None]))
            paths, node, weight = paths[path], layer.source[edge], weight[path] * shares[edge]
            paths[:, layer.position : layer.position + layer.values.shape[1]] = layer.values[edge]
        return paths, weight

    def split(self, vectors):
        """The occupancy (..., steps + 1, states) and the actions (..., steps, states, actions)."""
        lead, size = vectors.shape[:-1], self.space.size
        return (
            vectors[..., : self.n_cells].reshape(*lead, self.steps + 1, size),
            vectors[..., self.n_cells :].reshape(*lead, self.steps, size, len(self.actions)),
        )

    def as_trajectory(self, vector):
        """One vector, as a `Trajectory`."""
        (occupancy, actions), shape = self.split(vector), self.space.shape
        actions = actions.reshape(self.steps, *shape, len(self.actions))
        return Trajectory(self.model, occupancy.reshape(self.steps + 1, *shape), actions)

    def vectors(self, posterior):
        """The draws (chain, draw, size) of a posterior that was sampled with `keep_trajectories=True`."""
        kept, size = posterior.data["trajectories"], self.space.size
        chain, draw, time, state, action, count = (
            kept[f"entry_{name}"].values for name in ("chain", "draw", "time", "state", "action", "count")
        )
        draws = np.zeros((*posterior.data["posterior/population"].shape[:2], self.size), dtype=np.int32)
        np.add.at(draws, (chain, draw, time * size + state), count)
        event = self.n_cells + (time * size + state) * len(self.actions) + action
        draws[chain[action >= 0], draw[action >= 0], event[action >= 0]] = count[action >= 0]
        return draws

    def quantities(self):
        """Names and linear forms: each count, and totals of counts, which show a small bias sooner."""
        occupancy, actions = self.split(np.arange(self.size))
        named = {f"agents at {t} in {s}": occupancy[t, s] for t, s in np.ndindex(occupancy.shape)}
        named |= {
            f"{self.actions[a]} at {t} in {s}": actions[t, s, a] for t, s, a in np.ndindex(actions.shape)
        }
        named |= {f"agents at {t}": cells for t, cells in enumerate(occupancy)}
        named |= {f"agents ever in {s}": cells for s, cells in enumerate(occupancy.T)}
        named |= {f"{name} ever": actions[..., a] for a, name in enumerate(self.actions)}
        forms = np.zeros((len(named), self.size))
        for row, positions in enumerate(named.values()):
            forms[row, np.ravel(positions)] = 1
        return list(named), forms


def discrepancies(exact, draws, independent_chains=False, least_ess=100):
    """What is wrong with draws (chain, draw, size) of the posterior `exact`: a list that should be empty.

    Each mean must be within 4.5 Monte Carlo errors, plus the few stray draws that a rare event allows. With
    `independent_chains`, each of many short chains began at an exact draw, and counts as one observation.
    """
    names, forms = exact.quantities()
    values, truth = draws @ forms.T, forms @ exact.mean
    spread, n = values.var(axis=(0, 1)), math.prod(draws.shape[:2])
    variance = np.maximum(spread, np.append(exact.variance, np.zeros(len(names) - exact.size)))
    if independent_chains:
        error = values.mean(axis=1).std(axis=0) / math.sqrt(len(values))
    else:
        error = np.nan_to_num(measure(values)["mcse_mean"])
    varied = spread > 0
    ess = np.minimum(spread / np.maximum(error**2, 1e-300), n)
    ess[~varied] = np.median(ess[varied]) if varied.any() else n
    # A rare event that is seen less than it should be also looks less correlated than it is.
    ess = np.where(spread < 0.02, np.minimum(ess, np.median(ess)), ess)
    found, allowed = values.mean(axis=(0, 1)), _Z * np.sqrt(variance / ess) + _Z / ess
    wrong = [
        f"{names[i]}: {found[i]:.4f}, not {truth[i]:.4f} ± {allowed[i]:.4f}"
        for i in np.flatnonzero(np.abs(found - truth) > allowed)
    ]
    if np.median(ess) < least_ess:
        wrong.append(f"only {np.median(ess):.0f} effective draws, too few to show a bias")
    return wrong


def assert_matches(exact, posterior):
    """A posterior, sampled with `keep_trajectories=True`, agrees with the truth."""
    wrong = discrepancies(exact, exact.vectors(posterior))
    assert not wrong, "; ".join(wrong[:10])
