"""The graph of a form's joint states that are reachable, and from which the observations can still be met.

A step is many layers, in each of which the agents of one state act, so that ways to the same future merge
early. A node holds the next occupancy so far, the running counts of observed actions, and what the other
states have yet to do. Each quota of roots is a layer too, and so is each count that tells nodes apart.

Where nothing else bounds a state's count, a cap does. A way past it is a leak, which is kept so that the mass
left out can be bounded.
"""

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from abm_models.support.interrupts import check_stop
from pf.filters.exact.bounds import Bounds, bounds_by_time
from pf.filters.exact.components import Form
from pf.filters.exact.counting import Budget, TooLarge, affordable, distinct, splits
from pf.filters.exact.roots import Quota
from pf.filters.exact.rows import RowFinder

# The kinds of term. One is a row of its kind, a subject, and numbers. The subject of roots is a cell, of the
# rule a row, and of noise a slot.
NOTHING, ROOTS, RULE, NOISE = range(4)


class _NoPath(Exception):
    """No trajectory within the caps fits the observations."""


@dataclass(frozen=True, eq=False)
class Edges:
    """The target of a leak is the state whose cap it passes."""

    source: np.ndarray
    target: np.ndarray
    terms: np.ndarray

    def __getitem__(self, kept: Any) -> "Edges":
        return Edges(self.source[kept], self.target[kept], self.terms[kept])


@dataclass(frozen=True, eq=False)
class Layer:
    """`size` nodes, with the ways into them from the layer before. It may weigh one `slot`."""

    time: int
    later: bool  # whether it is part of the step that follows that time
    size: int
    edges: Edges
    leaks: Edges
    slot: int | None = None

    def renumbered(self, kept: np.ndarray, numbers: np.ndarray) -> "Layer":
        """The edges into the nodes that are `kept`, which get new `numbers`."""
        edges = self.edges[np.flatnonzero(kept[self.edges.target])]
        edges = replace(edges, target=numbers[(np.cumsum(kept) - 1)[edges.target]])
        return replace(self, size=int(numbers.max(initial=-1)) + 1, edges=edges)


class Search:
    """Grows the graph forwards. No state gets more than `cap` agents beyond those that the form bounds.

    The terms that are `certain` are those that every path has, which need no layer.
    """

    def __init__(self, form: Form, rows: RowFinder, cap: float, fermionic: bool, budget: Budget) -> None:
        self._form, self._rows, self._cap, self._fermionic, self._budget = form, rows, cap, fermionic, budget
        self._n_states, self._later, self._leaking = len(form.possible), False, False
        self._nodes, self._slack = np.zeros((1, self._n_states), dtype=np.int64), np.zeros((1, 0))
        zero = np.zeros(1, dtype=np.int64)
        first = Edges(zero, zero, self.terms(NOTHING, zero, zero))
        self._layers, self.certain = [Layer(0, False, 1, first, first[:0])], [first.terms[:0]]

    def terms(self, kind: int, subjects: Any, numbers: np.ndarray) -> np.ndarray:
        """From one number for each, or a row of them."""
        terms = np.zeros((len(numbers), 2 + self._form.possible.shape[1]), dtype=np.int64)
        terms[:, 0], terms[:, 1], terms[:, 2 if numbers.ndim == 1 else slice(2, None)] = (
            kind,
            subjects,
            numbers,
        )
        return terms

    def _keep(self, kept: np.ndarray, nodes: np.ndarray | None = None) -> None:
        """Drop the newest nodes that are not `kept`. If they are described anew, equal ones merge."""
        if not kept.any():
            raise _NoPath
        if nodes is None and kept.all():
            return
        nodes = (self._nodes if nodes is None else nodes)[kept]
        first, numbers = distinct(nodes)
        self._layers[-1] = self._layers[-1].renumbered(kept, numbers)
        self._nodes, self._slack = nodes[first], self._slack[kept][first]

    def _extend(
        self,
        source: np.ndarray,
        terms: np.ndarray,
        nodes: np.ndarray,
        slack: np.ndarray,
        leaks: Edges | None = None,
        slot: int | None = None,
    ) -> None:
        first, target = distinct(nodes)
        edges = Edges(source, target, terms)
        self._layers.append(
            Layer(self._budget.time, self._later, len(first), edges, leaks or edges[:0], slot)
        )
        self._nodes, self._slack = nodes[first], slack[first]
        self._leaking |= len(self._layers[-1].leaks.source) > 0
        if not len(source):
            raise _NoPath

    def _limit(self, slack: np.ndarray) -> None:
        """Take up new bounds. The slack is what a node has left if all that is to come uses the least."""
        self._budget.spend(slack.size)
        self._slack = slack
        self._keep(slack.min(axis=1, initial=0) >= 0)

    def _most_roots(self, quota: Quota, excess: np.ndarray, cell: int) -> tuple[np.ndarray, Edges | None]:
        """For each node, beyond the fewest; and the leaks, which stand for any more."""
        if quota.high < np.inf:
            return np.full(len(self._nodes), int(quota.high - quota.low)), None
        state, wanted = quota.states[0], affordable(self._slack, excess[:, 0])
        room = np.clip(self._cap + self._form.n_bounded - self._nodes[:, state], 0, self._cap)
        if (most := np.minimum(wanted, room)).max() == np.inf:
            raise TooLarge("nothing bounds the agents that start or arrive, or their log_likelihood function")
        most, source = most.astype(np.int64), np.flatnonzero(wanted > room)
        return most, Edges(source, np.full(len(source), state), self.terms(ROOTS, cell, -1 - most[source]))

    def _add_roots(self, quota: Quota, weights: np.ndarray) -> None:
        """A quota of one state has a second option, which is not to come."""
        costs, single = weights[:, quota.states], len(quota.states) == 1
        costs = np.hstack([costs, 0 * costs]) if single else costs
        excess = costs - costs.min(axis=1, keepdims=True)
        cells = self._budget.time * self._n_states + quota.states
        total, leaks = self._most_roots(quota, excess, cells[0])
        total += not single
        most = np.outer(total, np.ones(costs.shape[1], dtype=np.int64))
        source, counts, slack = splits(total, most, self._slack, excess, self._budget)
        counts = counts[:, :1] + quota.low if single else counts
        self._budget.spend(len(source) * self._n_states)
        nodes = self._nodes[source]
        nodes[:, quota.states] += counts
        terms = self.terms(ROOTS, cells[counts.argmax(axis=1)], counts.max(axis=1))
        self._extend(source, terms, nodes, slack, leaks)

    def _arrive(self, quotas: Sequence[Quota], bounds: Bounds) -> None:
        to_come = sum(quota.least(bounds.weights) for quota in quotas)
        self._limit(bounds.limits - to_come - self._nodes @ bounds.weights.T)
        for quota in quotas:
            self._add_roots(quota, bounds.weights)

    def _observe(self, slot: int, true: np.ndarray) -> None:
        least, most = self._form.support[slot]
        source = np.flatnonzero(kept := (least <= true) & (true <= most))
        terms = self.terms(NOISE, slot, true[source])
        if len(source) and not self._leaking and np.ptp(true[source]) == 0:
            self.certain.append(terms[:1])
            return self._keep(kept)
        self._budget.spend(len(source) * self._nodes.shape[1])
        return self._extend(source, terms, self._nodes[source], self._slack[source], slot=slot)

    def _act(self, tasks: np.ndarray, effects: np.ndarray, excess: np.ndarray) -> None:
        """The agents of one state act. A node's last column is their task: a row and a count."""
        row, total = tasks[self._nodes[:, -1]].T
        most = self._rows.allowed[row] * (np.minimum(total, 1) if self._fermionic else total)[:, None]
        source, counts, slack = splits(total, most, self._slack, excess, self._budget)
        self._budget.spend(len(source) * self._nodes.shape[1])
        nodes = self._nodes[source, :-1]
        changed = np.flatnonzero(effects.any(axis=0))
        nodes[:, changed] += counts @ effects[:, changed]
        terms = self.terms(RULE, row[source], counts) * (total[source] > 0)[:, None]
        if self._cap == math.inf:
            return self._extend(source, terms, nodes, slack)
        over = nodes[:, : self._n_states] > self._cap + self._form.n_bounded
        kept = ~over.any(axis=1)
        leaks = Edges(source, over.argmax(axis=1), terms)[~kept]
        return self._extend(source[kept], terms[kept], nodes[kept], slack[kept], leaks)

    def _step(self, time: int, bounds: Bounds, counted: np.ndarray) -> None:
        """Leaves nodes that hold the next occupancy, and then the true count of each of the `counted`."""
        occupancy, n_nodes, form = self._nodes, len(self._nodes), self._form
        self._budget.spend(occupancy.size * 3)
        rows = self._rows.find(time, occupancy)
        tallies = form.weights[counted].T[:, None, :] * form.mask[counted].T
        effects = np.concatenate([form.outcomes, tallies], axis=2)
        # Nodes multiply least if the counted and the few act first, which is from the last column.
        states = np.lexsort([-occupancy.max(axis=0), tallies.any(axis=(1, 2))])
        states = states[occupancy[:, states].any(axis=0)]
        tasks = np.stack([rows[:, states].ravel(), occupancy[:, states].ravel()], axis=1)
        first, task = distinct(tasks)
        possible = np.zeros(effects.shape[:2], dtype=bool)
        taken = self._rows.allowed[rows[:, states]] & (occupancy[:, states, None] > 0)
        possible[states] = taken.any(axis=0)
        least = np.where(possible | ~possible.any(axis=1, keepdims=True), bounds.weights, np.inf).min(axis=2)
        blank = np.zeros((n_nodes, effects.shape[2]), dtype=np.int64)
        self._nodes = np.hstack([blank, task.reshape(n_nodes, len(states))])
        self._limit(bounds.limits - occupancy @ least.T)
        for state in states[::-1]:
            self._act(tasks[first], effects[state], bounds.weights[:, state] - least[:, [state]])

    def _pruned(self, kept: np.ndarray) -> list[Layer]:
        """The layers, less the nodes that lead neither to a leak nor to those that are `kept` of the last."""
        layers = list[Layer]()
        for index in range(len(self._layers) - 1, -1, -1):
            layer = self._layers[index].renumbered(kept, np.arange(kept.sum()))
            kept = np.zeros(self._layers[index - 1].size, dtype=bool) if index else np.ones(1, dtype=bool)
            kept[layer.edges.source] = kept[layer.leaks.source] = True
            numbers = np.cumsum(kept) - 1
            edges, leaks = (replace(e, source=numbers[e.source]) for e in (layer.edges, layer.leaks))
            layers.append(replace(layer, edges=edges, leaks=leaks))
        return layers[::-1]

    def _grow(self) -> None:
        form, n_states, of_actions = self._form, self._n_states, self._form.mask.any(axis=1)
        on_agents, on_actions = bounds_by_time(form, self._fermionic)
        for time, bounds in enumerate(on_agents):
            check_stop()
            self._budget.time, self._later, now = time, False, form.times == time
            self._arrive(form.quotas[time], bounds)
            for slot in np.flatnonzero(now & ~of_actions).tolist():
                self._observe(slot, self._nodes @ form.weights[slot])
            if time < len(on_actions):
                self._later = True
                self._step(time, on_actions[time], counted := np.flatnonzero(now & of_actions))
                for column, slot in enumerate(counted.tolist(), n_states):
                    self._observe(slot, self._nodes[:, column])
                self._keep(np.ones(len(self._nodes), dtype=bool), self._nodes[:, :n_states])
        self._keep(np.ones(len(self._nodes), dtype=bool), self._nodes[:, :0])

    def run(self) -> list[Layer]:
        """The whole graph. Its last layer has one node, or none if no trajectory within the caps fits."""
        with suppress(_NoPath):
            self._grow()
            return self._pruned(np.ones(1, dtype=bool))
        return self._pruned(np.zeros(self._layers[-1].size, dtype=bool))
