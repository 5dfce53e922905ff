"""The rows of the rule that a graph uses: a state, with what it senses, in one step if that matters."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from abm_models import Model
from abm_models.language.compiled.calls import evaluate_rows
from abm_models.language.compiled.programs import Program
from abm_models.language.compiled.rule import CompiledRule
from abm_models.language.compiled.sensing import Sensing
from abm_models.language.structure import action_probabilities
from pf.filters.exact.counting import Budget, distinct

_ZERO = ("literal", (0.0).hex())


class Valued(NamedTuple):
    """Parameters, the sensors' weights there, and the model if it has to be called."""

    values: np.ndarray
    weights: np.ndarray
    model: Model | None


@dataclass(frozen=True, eq=False)
class Rule:
    """The rule and the sensors, with what their code shows to hold at any parameters."""

    compiled: CompiledRule
    sensing: Sensing

    @cached_property
    def is_compiled(self) -> bool:
        """Whether the parameters' values are enough, without the model."""
        rule, sensing = self.compiled, self.sensing
        return rule.symbolic and rule.reason is None and not (sensing.varies and sensing.formulas is None)

    @cached_property
    def possible(self) -> np.ndarray:
        """(state, action): all but those that the code rules out at any readings and time."""
        possible, code = ~self.compiled.structure.leaves_space, self.compiled.code
        if self.compiled.symbolic and isinstance(code, Program):
            outputs = slice(1, 1 + code.n_outputs)
            kinds = [[branch.code[at] != _ZERO for at in branch.results[outputs]] for branch in code.branches]
            possible &= np.array(kinds)[self.compiled.constants[:, 0].astype(int)]
        return np.asarray(possible | ~possible.any(axis=1, keepdims=True))

    @cached_property
    def form_of(self) -> np.ndarray:
        """(state, sensor): the form that is read, or -1 if the reading cannot matter."""
        return np.where(self.compiled.reads, self.sensing.form_of, -1)

    @property
    def timed(self) -> np.ndarray:
        return self.compiled.timed


@dataclass(frozen=True, eq=False)
class Rows:
    """Their readings are `counts` (row × sensor, weight) times the sensors' weights, up to `caps`."""

    rule: Rule
    states: np.ndarray
    times: np.ndarray
    counts: sparse.csr_array
    caps: np.ndarray
    sensed: np.ndarray | None = None  # the readings, if no parameter changes them

    @classmethod
    def of(cls, rule: Rule, weights: np.ndarray, own: np.ndarray, examples: np.ndarray) -> "Rows":
        """From an example of each, over a component's `own` states: one, a time, and then the occupancy."""
        sensing, states, times = rule.sensing, own[examples[:, 0]], examples[:, 1].copy()
        (starts, targets, weight_of), form_of = sensing.by_form, rule.form_of[states]
        forms = np.where(form_of < 0, -1, sensing.layer_of[times, None] * sensing.n_forms + form_of).ravel()
        sizes = np.append(np.diff(starts), 0)[forms]
        reading = np.repeat(np.arange(len(forms)), sizes)
        entry = np.arange(len(reading)) + (starts[forms] + sizes - sizes.cumsum())[reading]
        local = np.searchsorted(own, targets[entry]).clip(max=len(own) - 1)
        agents = examples[reading // max(form_of.shape[1], 1), 2 + local] * (own[local] == targets[entry])
        counts = sparse.csr_array((1.0 * agents, (reading, weight_of[entry])), (len(forms), len(weights)))
        counts.eliminate_zeros()
        rows = cls(rule, states, times, counts, np.append(sensing.caps, 0)[forms].reshape(form_of.shape))
        return rows if sensing.varies else replace(rows, sensed=rows._sensed(weights))

    def taken(self, rows: np.ndarray, states: np.ndarray) -> "Rows":
        """Some of them, for other states that sense the same."""
        readings = (rows[:, None] * self.caps.shape[1] + np.arange(self.caps.shape[1])).ravel()
        if self.sensed is None:
            return Rows(self.rule, states, self.times[rows], self.counts[readings], self.caps[rows])
        return Rows(self.rule, states, self.times[rows], self.counts, self.caps[rows], self.sensed[rows])

    @classmethod
    def joined(cls, parts: Sequence["Rows"]) -> "Rows":
        states, times, caps = (
            np.concatenate([getattr(p, n) for p in parts]) for n in ("states", "times", "caps")
        )
        if parts[0].sensed is None:
            return cls(parts[0].rule, states, times, sparse.vstack([p.counts for p in parts], "csr"), caps)
        sensed = np.concatenate([np.asarray(part.sensed) for part in parts])
        return cls(parts[0].rule, states, times, parts[0].counts, caps, sensed)

    def _sensed(self, weights: np.ndarray) -> np.ndarray:
        if self.sensed is not None:
            return self.sensed
        return np.minimum((self.counts @ weights).reshape(self.caps.shape), self.caps)

    def logs(self, at: Valued) -> np.ndarray:
        """The rule's log-probabilities (row, action), with NaN where it is invalid."""
        rule, situations = self.rule.compiled, (self.states, self._sensed(at.weights), self.times)
        if at.model is None or (rule.symbolic and rule.reason is None):
            logs = np.empty((len(self.states), len(rule.structure.actions)))
            evaluate_rows(rule.address, rule.constants, *situations, at.values, logs, True)
            return logs
        chances = action_probabilities(at.model, rule.structure, *situations, reached=True, lenient=True)
        with np.errstate(divide="ignore"):
            return np.where(chances.any(axis=1, keepdims=True), np.log(chances), np.nan)

    def refuse(self, model: Model, row: int) -> None:
        """Raise the error that names what is wrong with an invalid row."""
        sensed = self._sensed(self.rule.sensing.weights(model))[row]
        self.rule.compiled.refuse(model, int(self.states[row]), sensed, int(self.times[row]))


class RowFinder:
    """Numbers the rows as a search meets them, for components of one form with these `states` (component, n).

    The actions `allowed` in each are those that have any chance in one of the components, in one of the
    `trials`; or, if `loose`, all that could have one at any parameter values.
    """

    def __init__(
        self, rule: Rule, states: np.ndarray, trials: Sequence[Valued], loose: bool, budget: Budget
    ) -> None:
        self._rule, self._own, self._budget = rule, states[0], budget
        self._weights, self._trials = trials[0].weights, () if loose else trials
        self._states = states[distinct(rule.compiled.classes[states])[0]]
        self._numbers: dict[bytes, int] = {}
        self._matrices: dict[int, np.ndarray] = {}
        self.examples = np.zeros((0, 2 + states.shape[1]), dtype=np.int64)
        self.allowed = np.zeros((0, rule.possible.shape[1]), dtype=bool)

    def _matrix(self, layer: int) -> np.ndarray:
        """(state, sensor, state counted): the weights, or 1 for any that varies."""
        if layer not in self._matrices:
            sensing, forms = self._rule.sensing, self._rule.form_of[self._own]
            whole = sensing.matrix(np.ones(len(self._weights)) if sensing.varies else self._weights, layer)
            self._matrices[layer] = np.zeros((*forms.shape, len(self._own)))
            self._matrices[layer][forms >= 0] = whole[forms[forms >= 0]][:, self._own].toarray()
        return self._matrices[layer]

    def _views(self, time: int, occupancy: np.ndarray, node: np.ndarray, state: np.ndarray) -> np.ndarray:
        """What each state senses in its node: the readings or, if their weights vary, the agents counted."""
        sensing = self._rule.sensing
        matrix = self._matrix(layer := sensing.layer_of[time])
        if not sensing.varies:
            caps = np.append(sensing.caps[layer], 0)[self._rule.form_of[self._own]]
            return np.asarray(np.minimum(np.tensordot(occupancy, matrix, (1, 2))[node, state], caps[state]))
        self._budget.spend(len(node) * occupancy.shape[1])
        counted = occupancy[node] * (matrix.sum(axis=1) > 0)[state]
        return np.column_stack([np.full(len(node), float(layer)), counted])

    def _add(self, examples: np.ndarray) -> None:
        self._budget.spend(examples.size + len(examples) * 100)
        possible = self._rule.possible[self._own[examples[:, 0]]]
        allowed, every = possible & (not self._trials), np.tile(np.arange(len(examples)), len(self._states))
        rows = self.rows(examples).taken(every, self._states[:, examples[:, 0]].ravel())
        for trial in self._trials:
            allowed |= possible & (rows.logs(trial) > -np.inf).reshape(-1, *possible.shape).any(axis=0)
            if np.array_equal(allowed, possible):
                break
        self.examples, self.allowed = np.vstack([self.examples, examples]), np.vstack([self.allowed, allowed])

    def rows(self, examples: np.ndarray) -> Rows:
        """Those of the first component."""
        return Rows.of(self._rule, self._weights, self._own, examples)

    def find(self, time: int, occupancy: np.ndarray) -> np.ndarray:
        """The row of each state in each node, given the occupancy (node, state). An empty state gets 0."""
        node, state = np.nonzero(occupancy)
        timed = self._rule.timed[self._own[state]]
        keys = np.column_stack([state, time * timed, self._views(time, occupancy, node, state)])
        (first, which), known = distinct(keys), len(self._numbers)
        numbers = np.array(
            [self._numbers.setdefault(k.tobytes(), len(self._numbers)) for k in keys[first]], int
        )
        if len(new := first[numbers >= known]):
            self._add(np.column_stack([state[new], np.full(len(new), time), occupancy[node[new]]]))
        rows = np.zeros_like(occupancy)
        rows[node, state] = numbers[which]
        return rows
