"""The graph of the joint states that are reachable, and from which the observations can still be met.

A step is many layers, in each of which the agents of one state act, so that ways to the same future merge
early. A node holds the next occupancy so far, the running counts of observed actions, and what the other
states have yet to do. Each quota of roots is a layer too, and so is each observation that tells nodes apart.
"""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from abm_models import Observations
from abm_models.observations.noise import Noise
from abm_models.support.interrupts import check_stop
from pf.filters.exact.bounds import Bounds, bounds_by_time
from pf.filters.exact.counting import Budget, TooLarge, affordable, distinct, splits
from pf.filters.exact.reports import SHIFT, Supports
from pf.filters.exact.roots import Quota
from pf.filters.exact.rows import RowFinder

ROOTS, RULE, NOISE = range(3)  # the kinds of layer, in the order of their factors


class NoPath(Exception):
    """No trajectory fits the observations."""


@dataclass(frozen=True, eq=False)
class Layer:
    """Edges between two layers of nodes. Each has a label for the first of its factors, then their powers."""

    kind: int
    time: int
    source: np.ndarray
    target: np.ndarray
    terms: np.ndarray  # (edge, 1 + factor)

    def renumbered(self, kept: np.ndarray, numbers: np.ndarray) -> "Layer":
        """The edges into the nodes that are `kept`, which get new `numbers`."""
        edges = np.flatnonzero(kept[self.target])
        target = numbers[(np.cumsum(kept) - 1)[self.target[edges]]]
        return replace(self, source=self.source[edges], target=target, terms=self.terms[edges])


class Search:
    """Grows the graph forwards. `noises` counts the layers of each; other observations add `log_constant`."""

    def __init__(self, observations: Observations, rows: RowFinder, fermionic: bool, budget: Budget) -> None:
        self._observations, self._rows, self._budget = observations, rows, budget
        self._fermionic, self._structure = fermionic, rows.structure
        self._n_states = n_states = rows.structure.space.size
        self._outcomes = rows.structure.outcomes.toarray().reshape(n_states, -1, n_states)
        self._weights, self._mask = observations.weights.toarray(), observations.action_mask()
        self._nodes, self._slack = np.zeros((1, n_states), dtype=np.int64), np.zeros((1, 0))
        zero = np.zeros(1, dtype=np.int64)
        self._layers, self._n_root_factors = [Layer(RULE, 0, zero, zero, np.zeros((1, 2), np.int64))], 0
        self.noises, self._numbers = Counter[Noise](), dict[Noise, int]()
        self.log_constant = 0.0

    def _keep(self, kept: np.ndarray, nodes: np.ndarray | None = None) -> None:
        """Drop the newest nodes that are not `kept`. If they are described anew, equal ones merge."""
        if not kept.any():
            raise NoPath
        if nodes is None and kept.all():
            return
        nodes = (self._nodes if nodes is None else nodes)[kept]
        first, numbers = distinct(nodes)
        self._layers[-1] = self._layers[-1].renumbered(kept, numbers)
        self._nodes, self._slack = nodes[first], self._slack[kept][first]

    def _extend(
        self, kind: int, source: np.ndarray, terms: np.ndarray, nodes: np.ndarray, slack: np.ndarray
    ) -> None:
        if not len(source):
            raise NoPath
        first, target = distinct(nodes)
        self._layers.append(Layer(kind, self._budget.time, source, target, terms))
        self._nodes, self._slack = nodes[first], slack[first]

    def _limit(self, slack: np.ndarray) -> None:
        """Take up new bounds. The slack is what a node has left if all that is to come uses the least."""
        self._budget.spend(slack.size)
        self._slack = slack
        self._keep(slack.min(axis=1, initial=0) >= 0)

    def _most_roots(self, quota: Quota, excess: np.ndarray) -> int:
        if quota.high < np.inf:
            return int(quota.high - quota.low)
        if (most := affordable(self._slack, excess[:, 0]).max()) == np.inf:
            where = self._structure.space.describe(quota.states[0])
            raise TooLarge(f"nothing bounds the number of agents that start or arrive in ({where})")
        return int(most)

    def _add_roots(self, quota: Quota, weights: np.ndarray) -> None:
        """A quota of one state has a second option, which is not to come."""
        costs, single = weights[:, quota.states], len(quota.states) == 1
        costs = np.hstack([costs, 0 * costs]) if single else costs
        excess = costs - costs.min(axis=1, keepdims=True)
        total = np.full(len(self._nodes), self._most_roots(quota, excess) if single else quota.low)
        most = np.outer(total, np.ones(costs.shape[1], dtype=np.int64))
        source, counts, slack = splits(total, most, self._slack, excess, self._budget)
        counts = counts[:, :1] + quota.low if single else counts
        self._budget.spend(len(source) * self._n_states)
        nodes, labels = self._nodes[source], np.full(len(source), self._n_root_factors)
        nodes[:, quota.states] += counts
        self._extend(ROOTS, source, np.column_stack([labels, quota.powers(counts)]), nodes, slack)
        self._n_root_factors += len(quota.states) + 1

    def _arrive(self, quotas: Sequence[Quota], bounds: Bounds) -> None:
        to_come = sum(quota.least(bounds.weights) for quota in quotas)
        self._limit(bounds.limits - to_come - self._nodes @ bounds.weights.T)
        for quota in quotas:
            self._add_roots(quota, bounds.weights)

    def _observe(self, index: int, true: np.ndarray, support: np.ndarray) -> None:
        """Weigh the nodes by one observation. Only noise with no parameters may rule any out by its zeros."""
        noise, kept = self._observations[index].noise, (support[0] <= true) & (true <= support[1])
        if not noise.parameter_names:
            logs = noise.log_likelihood(true)
            kept &= logs > -np.inf
            if kept.any() and np.ptp(logs[kept]) == 0:
                self.log_constant += logs[kept][0]
                return self._keep(kept)
        source, number = np.flatnonzero(kept), self._numbers.setdefault(noise, len(self._numbers))
        self.noises[noise] += 1
        self._budget.spend(len(source) * self._nodes.shape[1])
        terms = np.column_stack([(number << SHIFT) + true[source], np.ones_like(source)])
        return self._extend(NOISE, source, terms, self._nodes[source], self._slack[source])

    def _act(self, tasks: np.ndarray, effects: np.ndarray, excess: np.ndarray) -> None:
        """The agents of one state act. A node's last column is their task: a row and a count."""
        row, total = tasks[self._nodes[:, -1]].T
        most = self._rows.allowed[row] * (np.minimum(total, 1) if self._fermionic else total)[:, None]
        source, counts, slack = splits(total, most, self._slack, excess, self._budget)
        self._budget.spend(len(source) * self._nodes.shape[1])
        nodes = self._nodes[source, :-1]
        changed = np.flatnonzero(effects.any(axis=0))
        nodes[:, changed] += counts @ effects[:, changed]
        self._extend(RULE, source, np.column_stack([row[source] * len(effects), counts]), nodes, slack)

    def _step(self, time: int, bounds: Bounds, counted: np.ndarray) -> None:
        """Leaves nodes that hold the next occupancy, and then the true count of each of the `counted`."""
        occupancy, n_nodes = self._nodes, len(self._nodes)
        self._budget.spend(occupancy.size * (2 + len(self._structure.sensors)))
        rows = self._rows.find(time, occupancy)
        tallies = self._weights[counted].T[:, None, :] * self._mask[counted].T
        effects = np.concatenate([self._outcomes, tallies], axis=2)
        # Nodes multiply least if the counted and the few act first, which is from the last column.
        states = np.lexsort([-occupancy.max(axis=0), tallies.any(axis=(1, 2))])
        states = states[occupancy[:, states].any(axis=0)]
        tasks = np.stack([rows[:, states].ravel(), occupancy[:, states].ravel()], axis=1)
        first, task = distinct(tasks)
        possible = np.zeros(effects.shape[:2], dtype=bool)
        possible[states] = (self._rows.allowed[rows[:, states]] & (occupancy[:, states, None] > 0)).any(
            axis=0
        )
        least = np.where(possible | ~possible.any(axis=1, keepdims=True), bounds.weights, np.inf).min(axis=2)
        blank = np.zeros((n_nodes, effects.shape[2]), dtype=np.int64)
        self._nodes = np.hstack([blank, task.reshape(n_nodes, len(states))])
        self._limit(bounds.limits - occupancy @ least.T)
        for state in states[::-1]:
            self._act(tasks[first], effects[state], bounds.weights[:, state] - least[:, [state]])

    def _pruned(self) -> list[Layer]:
        """The layers, less the nodes from which the end cannot be reached."""
        layers, kept = list[Layer](), np.ones(1, dtype=bool)
        for index in range(len(self._layers) - 1, -1, -1):
            layer = self._layers[index].renumbered(kept, np.arange(kept.sum()))
            kept = np.zeros(self._layers[index - 1].target.max() + 1 if index else 1, dtype=bool)
            kept[layer.source] = True
            layers.append(replace(layer, source=(np.cumsum(kept) - 1)[layer.source]))
        return layers[::-1]

    def run(self, quotas: Sequence[Sequence[Quota]], supports: Supports) -> list[Layer]:
        """The whole graph, given the roots at each time and the bounds on the true counts."""
        observations, n_states, of_actions = self._observations, self._n_states, self._mask.any(axis=1)
        support = np.array([supports[item.noise] for item in observations], dtype=float).reshape(-1, 2)
        on_agents, on_actions = bounds_by_time(
            self._structure, observations, support, quotas, self._rows.possible, self._fermionic
        )
        for time, bounds in enumerate(on_agents):
            check_stop()
            self._budget.time, now = time, observations.times == time
            self._arrive(quotas[time], bounds)
            for index in np.flatnonzero(now & ~of_actions).tolist():
                self._observe(index, self._nodes @ self._weights[index], support[index])
            if time < len(on_actions):
                self._step(time, on_actions[time], counted := np.flatnonzero(now & of_actions))
                for column, index in enumerate(counted.tolist(), n_states):
                    self._observe(index, self._nodes[:, column], support[index])
                self._keep(np.ones(len(self._nodes), dtype=bool), self._nodes[:, :n_states])
        self._keep(np.ones(len(self._nodes), dtype=bool), self._nodes[:, :0])
        return self._pruned()
