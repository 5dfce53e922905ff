"""Calling the rule with symbols, for all states at once."""

from collections.abc import Mapping
from functools import reduce
from typing import Any

import numpy as np

from abm_models.language.compiled.programs import Branch, Program, lower
from abm_models.language.compiled.schedules import over_time
from abm_models.language.hazards import Competing
from abm_models.language.model import Model
from abm_models.language.structure import NEGATIVE_TOLERANCE, SUM_TOLERANCE, Structure, call_rule
from abm_models.language.symbols import Symbol, share, symbol, where


def _from_hazards(declared: Competing, actions: tuple[str, ...]) -> tuple[list[Any], list[Any], list[Any]]:
    """The conditions of validity, the probabilities and their logarithms, each with the least work."""
    hazards = {name: symbol(hazard) * 1.0 for name, hazard in declared.hazards.items()}
    total: Any = sum(hazards.values(), symbol(0.0))
    leaving = -np.expm1(-total)
    chances = {name: where(h == 0, 0, leaving * share(h, total)) for name, h in hazards.items()}
    chances[declared.rest] = where(total < 0.5, 1 - leaving, np.exp(-total))
    outputs = [chances.get(name, symbol(0.0)) for name in actions]
    logs = [-total if name == declared.rest else np.log(p) for name, p in zip(actions, outputs, strict=True)]
    return [total < np.inf, *(hazard >= 0 for hazard in hazards.values())], outputs, logs


def _from_probabilities(
    declared: Mapping[str, Any], actions: tuple[str, ...]
) -> tuple[list[Any], list[Any], list[Any]]:
    given = [symbol(declared.get(name, 0.0)) * 1.0 for name in actions]
    conditions = [np.fabs(reduce(np.add, given) - 1) <= SUM_TOLERANCE]
    conditions += [p >= -NEGATIVE_TOLERANCE for p in given]
    return conditions, [np.maximum(0, p) for p in given], []


def _results(model: Model, structure: Structure, time: Any) -> list[Symbol]:
    """Validity, the probabilities and perhaps their logarithms."""
    size = structure.space.size
    readings = [
        Symbol("reading", (), (size,), float if r else np.int64, k) for k, r in enumerate(structure.real)
    ]
    with np.errstate(all="ignore"):
        declared = call_rule(model, structure, np.arange(size), readings, time)
    if isinstance(declared, Competing) and declared.is_intact():
        conditions, outputs, logs = _from_hazards(declared, structure.actions)
    else:
        conditions, outputs, logs = _from_probabilities(declared, structure.actions)
    leaving = zip(structure.leaves_space.T, outputs, strict=True)
    conditions += [~leaves | (p == 0) for leaves, p in leaving if leaves.any()]
    return [reduce(np.logical_and, conditions), *outputs, *logs]


def trace_rule(model: Model, structure: Structure, steps: int) -> tuple[Program, np.ndarray]:
    """The rule's program, and each state's constants. Where it cannot be traced, this may raise anything."""
    try:
        results = _results(model, structure, Symbol("time", (), (), np.int64))
    except Exception:  # as with `if time < 10` or `closed[time]`
        if not structure.timed_rule:
            raise
        results = over_time([_results(model, structure, t) for t in range(steps)], structure.space.size)
    branches: dict[Branch, int] = {}
    constants = lower(results, structure.space.size, branches)
    return Program(tuple(branches), len(structure.actions)), constants
