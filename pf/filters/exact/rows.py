"""The rows of the rule that a graph uses: a state, with what it senses, in one step if that matters."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from abm_models import Model
from abm_models.language.compiled.programs import Program
from abm_models.language.compiled.rule import CompiledRule
from abm_models.language.compiled.sensing import Sensing
from abm_models.language.structure import action_probabilities
from pf.filters.exact.counting import Budget, distinct

_ZERO = ("literal", (0.0).hex())


def _possible_actions(rule: CompiledRule) -> np.ndarray:
    """(state, action): all but those that the rule's code rules out at any readings, time and parameters."""
    possible, code = ~rule.structure.leaves_space, rule.code
    if rule.symbolic and isinstance(code, Program):
        outputs = slice(1, 1 + code.n_outputs)
        kinds = [[branch.code[at] != _ZERO for at in branch.results[outputs]] for branch in code.branches]
        possible &= np.array(kinds)[rule.constants[:, 0].astype(int)]
    return np.asarray(possible | ~possible.any(axis=1, keepdims=True))


class Valued(NamedTuple):
    """A model at some parameters, with their values and its sensors' weights. The `rule` may be of others."""

    model: Model
    rule: CompiledRule
    values: np.ndarray
    weights: np.ndarray


@dataclass(frozen=True, eq=False)
class Rows:
    """Their readings are `counts` (row × sensor, weight) times the sensors' weights, up to `caps`."""

    states: np.ndarray
    times: np.ndarray
    counts: sparse.csr_array
    caps: np.ndarray
    sensed: np.ndarray | None = None  # the readings, if no parameter changes them

    @classmethod
    def of(cls, sensing: Sensing, at: Valued, examples: np.ndarray) -> "Rows":
        """From an example of each: a state, a time, and then the occupancy."""
        states, times, occupancy = examples[:, 0].copy(), examples[:, 1].copy(), examples[:, 2:]
        (starts, targets, weight_of), form_of = sensing.by_form, sensing.form_of[states]
        forms = np.where(form_of < 0, -1, sensing.layer_of[times, None] * sensing.n_forms + form_of).ravel()
        sizes = np.append(np.diff(starts), 0)[forms]
        reading = np.repeat(np.arange(len(forms)), sizes)
        entry = np.arange(len(reading)) + (starts[forms] + sizes - sizes.cumsum())[reading]
        agents = occupancy[reading // max(form_of.shape[1], 1), targets[entry]]
        counts = sparse.csr_array((1.0 * agents, (reading, weight_of[entry])), (len(forms), len(at.weights)))
        counts.eliminate_zeros()
        rows = cls(states, times, counts, np.append(sensing.caps, 0)[forms].reshape(form_of.shape))
        return rows if sensing.varies else replace(rows, sensed=rows._sensed(at))

    def _sensed(self, at: Valued) -> np.ndarray:
        if self.sensed is not None:
            return self.sensed
        return np.minimum((self.counts @ at.weights).reshape(self.caps.shape), self.caps)

    def logs(self, at: Valued) -> np.ndarray:
        """The rule's log-probabilities (row, action), with NaN where it is invalid."""
        if at.rule.symbolic and at.rule.reason is None:
            return at.rule.probabilities(at.values, self.states, self._sensed(at), self.times, logs=True)
        situations = self.states, self._sensed(at), self.times
        chances = action_probabilities(at.model, at.rule.structure, *situations, reached=True, lenient=True)
        with np.errstate(divide="ignore"):
            return np.where(chances.any(axis=1, keepdims=True), np.log(chances), np.nan)

    def refuse(self, at: Valued, row: int) -> None:
        """Raise the error that names what is wrong with an invalid row."""
        at.rule.refuse(at.model, int(self.states[row]), self._sensed(at)[row], int(self.times[row]))


class RowFinder:
    """Numbers the rows as a search meets them.

    The actions `allowed` in each are those that have any chance in one of the `trials`, or, if `loose`, all
    that could have one at any parameter values.
    """

    def __init__(self, sensing: Sensing, trials: Sequence[Valued], loose: bool, budget: Budget) -> None:
        self._sensing, self._trials, self._loose, self._budget = sensing, trials, loose, budget
        self._rule, self.structure = trials[0].rule, sensing.structure
        self.possible = _possible_actions(self._rule)
        self._numbers: dict[bytes, int] = {}
        self._examples = [np.zeros((0, 2 + self.structure.space.size), dtype=np.int64)]
        self.allowed = np.zeros((0, len(self.structure.actions)), dtype=bool)

    def _views(self, time: int, occupancy: np.ndarray, node: np.ndarray, state: np.ndarray) -> np.ndarray:
        """What each state senses in its node: the readings or, if their weights vary, the agents counted."""
        sensing, weights = self._sensing, self._trials[0].weights
        layer, forms = sensing.layer_of[time], np.where(self._rule.reads, sensing.form_of, -1)
        matrix = sensing.matrix(np.ones(len(weights)) if sensing.varies else weights, layer).toarray()
        matrix = np.vstack([matrix, np.zeros(occupancy.shape[1])])
        if not sensing.varies:
            readings = np.minimum(occupancy @ matrix.T, np.append(sensing.caps[layer], 0))
            return np.asarray(readings[node[:, None], forms[state]])
        self._budget.spend(len(node) * occupancy.shape[1])
        counted = occupancy[node] * (matrix[forms].sum(axis=1) > 0)[state]
        return np.column_stack([np.full(len(node), float(layer)), counted])

    def _rows(self, examples: np.ndarray) -> Rows:
        return Rows.of(self._sensing, self._trials[0], examples)

    def _add(self, examples: np.ndarray) -> None:
        self._budget.spend(examples.size + len(examples) * 10 * (5 + len(self._trials)))
        allowed = self.possible[examples[:, 0]]
        if not self._loose:
            rows = self._rows(examples)
            allowed &= np.any([rows.logs(trial) > -np.inf for trial in self._trials], axis=0)
        self._examples.append(examples)
        self.allowed = np.vstack([self.allowed, allowed])

    def find(self, time: int, occupancy: np.ndarray) -> np.ndarray:
        """The row of each state in each node, given the occupancy (node, state). An empty state gets 0."""
        node, state = np.nonzero(occupancy)
        keys = np.column_stack(
            [state, time * self._rule.timed[state], self._views(time, occupancy, node, state)]
        )
        (first, which), known = distinct(keys), len(self._numbers)
        numbers = np.array(
            [self._numbers.setdefault(k.tobytes(), len(self._numbers)) for k in keys[first]], int
        )
        if len(new := first[numbers >= known]):
            self._add(np.column_stack([state[new], np.full(len(new), time), occupancy[node[new]]]))
        rows = np.zeros_like(occupancy)
        rows[node, state] = numbers[which]
        return rows

    def found(self) -> Rows:
        """All the rows so far."""
        return self._rows(np.vstack(self._examples))
