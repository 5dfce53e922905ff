"""The rule as a function that kernels call, for any readings, time and parameter values.

    rule = compiled_rule(model, names, steps)         # `names`: the parameters that will vary
    values = rule.values(model)                       # values[i] is names[i]; a kernel may change them
    ... in a kernel, with `calls.evaluate` or `calls.log_chance`, where C = rule.constants.shape[1]:
    if not evaluate(address, constants, state * C, readings, first, time, values, out): return where_it_failed
    ... and back in Python:
    rule.refuse(model, state, readings, time)         # raises the ModelError that names the cause

There is always an address, and it is always right. It is of one of three kinds:

| | `reason` | `symbolic` | for other parameter values | a call takes |
|---|---|---|---|---|
| all traced | None | True | change `values` | 3 to 20 ns |
| parameters not traced | None | False | `rule.at(model)`, in Python: about 1 ms | 3 to 20 ns |
| not traced | why | True | change `values` | 3 µs if seen before, else 50 µs |

`rule.at(model)` is right for every kind, but take the address and the constants (their width too) from its
result. An address is good only in this process and while the rule lives. Pickle the rule, never the address,
and so keep no address in a `Bundle` that is pickled or saved.
"""

import weakref
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NoReturn

import numpy as np

from abm_models.language.compiled.calls import evaluate_rows
from abm_models.language.compiled.interpreted import Interpreted
from abm_models.language.compiled.native import address_of
from abm_models.language.compiled.programs import Program, distinct_rows
from abm_models.language.compiled.tracing import trace_rule
from abm_models.language.model import Model
from abm_models.language.structure import (
    Structure,
    action_probabilities,
    describe_situation,
    structure_of,
    unchecked_probabilities,
)
from abm_models.language.symbols import Untraceable, with_symbols
from abm_models.support.errors import ModelError
from abm_models.support.parameters import nearby_models, parameter_values

_CHECKED_ROWS, _CHECKED_STEPS = 512, 8


@dataclass(frozen=True, eq=False)
class CompiledRule:
    """For S states and K sensors. `steps` bounds the times at which it may be called."""

    structure: Structure
    names: tuple[str, ...]
    steps: int
    code: Program | Interpreted
    constants: np.ndarray  # (S, C), float64
    symbolic: bool  # whether `values` alone carries the parameters
    reason: str | None = None  # why the rule is not compiled
    obstacle: str | None = None  # why it is not `symbolic`

    @property
    def address(self) -> int:
        """The function, which is compiled on first use. Equal programs share one."""
        return address_of(self.code) if isinstance(self.code, Program) else self.code.address

    @cached_property
    def classes(self) -> np.ndarray:
        """(S,), numbered from 0: states that have the same probabilities at the same readings and time.

        That holds for all parameter values, so without `symbolic` each state is a class of its own. The
        states of a class also have the same number of children for each action.
        """
        if not self.symbolic:
            return np.arange(len(self.constants))
        return distinct_rows(np.hstack([self.constants, (self.structure.children >= 0).sum(axis=2)]))[1]

    def _uses(self, leaves: Sequence[tuple[str, int | None]]) -> np.ndarray:
        """(S, leaves): whether a state's code may use each leaf. A datum of `None` stands for any."""
        if not (isinstance(self.code, Program) and self.symbolic):
            return np.ones((len(self.constants), len(leaves)), dtype=bool)
        used = [
            [any(i[0] == op and datum in (None, i[1]) for i in branch.code) for op, datum in leaves]
            for branch in self.code.branches
        ]
        return np.array(used, dtype=bool)[self.constants[:, 0].astype(int)]

    @cached_property
    def reads(self) -> np.ndarray:
        """(S, K): whether the reading can matter to the state, at any parameter values. Equal in a class."""
        return self._uses([("reading", k) for k in range(len(self.structure.sensors))])

    @cached_property
    def timed(self) -> np.ndarray:
        """(S,): whether the time can matter to the state."""
        used = self._uses([("time", None), ("timed", None)])
        return (used[:, 0] | used[:, 1]) & self.structure.timed_rule

    @property
    def uses_time(self) -> bool:
        """Whether the time can matter to any state."""
        return bool(self.timed.any())

    @cached_property
    def depends(self) -> np.ndarray:
        """(S, len(names)): whether the parameter can matter to the state, other than through its readings."""
        used = self._uses([("value_at", None), *(("value", i) for i in range(len(self.names)))])
        return used[:, 1:] | used[:, :1]

    def values(self, model: Model) -> np.ndarray:
        """The model's value of each of `names`; NaN for a name that is not the model's, and is never read."""
        return parameter_values(model, self.names)

    def at(self, model: Model) -> "CompiledRule":
        """The rule of a model that differs only in `names`."""
        if self.symbolic:
            return self
        try:
            program, constants = trace_rule(model, self.structure, self.steps)
            if program == self.code:
                return replace(self, constants=constants)
        except Exception:  # the full path says why
            pass
        rule = _compile(model, self.structure, self.names, self.steps, [False])
        return replace(rule, symbolic=False, obstacle=self.obstacle)

    def probabilities(
        self, values: np.ndarray, states: np.ndarray, sensed: np.ndarray, time: Any = 0, logs: bool = False
    ) -> np.ndarray:
        """From Python: shape (n, A), at readings (n, K) and one time or n. Invalid rows are NaN."""
        out = np.empty((len(states), len(self.structure.actions)))
        times = np.full(len(states), time, dtype=np.int64)
        if self.structure.timed_rule and np.any((times < 0) | (times >= self.steps)):
            raise ValueError(f"the rule was compiled for the steps from 0 to {self.steps - 1} only")
        rows, readings = np.require(states, np.int64, ["C", "W"]), np.require(sensed, float, ["C", "W"])
        evaluate_rows(self.address, self.constants, rows, readings, times, values, out, logs)
        return out

    def refuse(self, model: Model, state: int, readings: Any, time: int) -> NoReturn:
        """Raise the error for a call that was invalid. `model` has the parameter values of that call."""
        sensed = np.where(self.reads[state], np.asarray(readings, dtype=float)[: self.reads.shape[1]], 0)
        action_probabilities(model, self.structure, np.array([state]), sensed[None], time, reached=True)
        where = describe_situation(self.structure, state, sensed, time)
        raise ModelError(f"the rule gives no valid probabilities {where}; make them finite and sum to 1")


def _random_situations(rule: CompiledRule, rng: np.random.Generator) -> tuple[np.ndarray, ...]:
    """States of every branch, with readings of every size, at a few times that include the first and last."""
    structure, n = rule.structure, _CHECKED_ROWS
    branches = np.unique(rule.constants[:, 0], return_index=True)[1]
    states = np.where(
        rng.random(n) < 0.5, rng.choice(branches, n), rng.integers(structure.space.size, size=n)
    )
    shape = n, len(structure.sensors)
    sensed = rng.exponential(size=shape) * rng.choice([0, 0.1, 1, 3, 10, 300], shape)
    sensed = np.where(structure.real, sensed, np.ceil(sensed))
    if not structure.timed_sensors:
        sensed = np.minimum(sensed, np.append(structure.caps, 0)[structure.form_of[states]])
    times = np.append([0, rule.steps - 1], rng.integers(rule.steps, size=_CHECKED_STEPS - 2))
    return states, sensed, rng.choice(times, n)


def _check(rule: CompiledRule, model: Model) -> None:
    """Compare with NumPy wherever that gives valid probabilities, here and at other parameter values."""
    rng = np.random.default_rng(0)
    for variant in [model, *(nearby_models(model, rule.names, rng) if rule.symbolic else ())]:
        states, sensed, times = _random_situations(rule, rng)
        expected = unchecked_probabilities(variant, rule.structure, states, sensed, times)
        valid = ~np.isnan(expected[:, 0])
        for logs in (False, True):
            found = rule.probabilities(rule.values(variant), states, sensed, times, logs)[valid]
            if not np.allclose(np.exp(found) if logs else found, expected[valid], rtol=2e-8, atol=1e-13):
                raise Untraceable("its compiled form disagrees with NumPy")


def _compile(
    model: Model, structure: Structure, names: tuple[str, ...], steps: int, attempts: Sequence[bool]
) -> CompiledRule:
    cause = None
    for symbolic in attempts:
        try:
            traced = trace_rule(with_symbols(model, names) if symbolic else model, structure, steps)
            rule = CompiledRule(structure, names, steps, *traced, symbolic, obstacle=cause)
            _check(rule, model)
            return rule
        except Exception as error:  # the model's code may raise anything when it meets a symbol
            cause = str(error) if isinstance(error, Untraceable) else f"{type(error).__name__}: {error}"
    reason = f"the rule is not compiled, because of what it does with a reading ({cause})"
    constants = np.arange(structure.space.size, dtype=float)[:, None]
    return CompiledRule(
        structure, names, steps, Interpreted(model, structure, names), constants, True, reason
    )


def compiled_rule(model: Model, names: Sequence[str], steps: int) -> CompiledRule:
    """Trace, compile and check the rule for the steps from 0 to `steps - 1`, with `names` free to vary."""
    varies = not np.isnan(parameter_values(model, names)).all()
    attempts = [True, False] if varies else [True]
    return _compile(model, structure_of(model), tuple(names), max(steps, 1), attempts)


_kept: dict[int, dict[int, CompiledRule | None]] = {}


def kept_rule(model: Model, time: int) -> CompiledRule | None:
    """The rule with no free parameters for a step, kept while the model lives; `None` if NumPy must serve."""
    structure = structure_of(model)
    if structure is not structure_of(model):  # the model is not frozen
        return None
    if id(model) not in _kept:
        weakref.finalize(model, _kept.pop, id(model), None)
    rules, steps = _kept.setdefault(id(model), {}), 2 ** max(int(time).bit_length(), 6) * structure.timed_rule
    if steps not in rules:
        rule = compiled_rule(model, (), steps)
        rules[steps] = None if rule.reason else rule  # an interpreted rule would keep the model alive
    return rules[steps]
