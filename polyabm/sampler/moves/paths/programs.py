"""What the rule's compiled program proves about each state, at all readings, times and parameter values."""

import numpy as np

from abm_models.language.compiled.programs import LEAVES, Branch, Program
from abm_models.language.compiled.rule import CompiledRule

_CURVED = 2


def _degrees(branch: Branch) -> list[int]:
    """Of each instruction in the readings: 0 for a constant, 1 for a linear function, 2 for any other."""
    found: list[int] = []
    for op, *arguments in branch.code:
        of = [] if op in LEAVES else [found[argument] for argument in arguments]
        if op == "multiply":
            found.append(min(sum(of), _CURVED))
        elif (
            op in ("add", "subtract", "negative")
            or (op, of[-1:]) == ("divide", [0])
            or (op == "where" and of[0] == 0)
        ):
            found.append(max(of))
        else:
            found.append(1 if op == "reading" else _CURVED * any(of))
    return found


def _linear_action(branch: Branch, n_actions: int) -> int:
    degrees = _degrees(branch)
    return next((a for a, log in enumerate(branch.results[1 + n_actions :]) if degrees[log] == 1), -1)


def linear_actions(rule: CompiledRule) -> np.ndarray:
    """(S,): an action whose log-probability is linear in the readings, as staying is under hazards; or -1."""
    if not (isinstance(rule.code, Program) and rule.symbolic):
        return np.full(len(rule.constants), -1)
    actions = [_linear_action(branch, rule.code.n_outputs) for branch in rule.code.branches]
    return np.array(actions)[rule.constants[:, 0].astype(int)]


def possible_actions(rule: CompiledRule) -> np.ndarray:
    """(S, A): false where an action leaves the state space, or its probability is the constant 0."""
    if not (isinstance(rule.code, Program) and rule.symbolic):
        return ~rule.structure.leaves_space
    n, never = rule.code.n_outputs, ("literal", (0.0).hex())
    live = [[branch.code[out] != never for out in branch.results[1 : 1 + n]] for branch in rule.code.branches]
    return np.array(live)[rule.constants[:, 0].astype(int)] & ~rule.structure.leaves_space
