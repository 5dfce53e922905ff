"""First-order changes through compiled inputs, by computing again just those that each parameter owns."""

import math

import numpy as np

from abm_models.language.compiled.calls import evaluate, log_chance
from abm_models.support.jit import kernel


@kernel(lean=True)
def add_changes(
    owners: np.ndarray, by_input: np.ndarray, inputs: np.ndarray, nudged: np.ndarray, changes: np.ndarray
) -> None:
    """Put each input's change down to the parameter that owns it, if one does."""
    for i in range(len(inputs)):
        change = by_input[i] * (nudged[i] - inputs[i])
        if owners[i] >= 0 and math.isfinite(change):
            changes[owners[i]] += change


@kernel(lean=True)
def add_formula_changes(
    address: int,
    constants: np.ndarray,
    owners: np.ndarray,
    by_input: np.ndarray,
    inputs: np.ndarray,
    moved: np.ndarray,
    changes: np.ndarray,
) -> None:
    """The same for formulas, which are the first inputs. Each row of `owners` has one of values `moved`."""
    out = moved[len(owners)]
    for colour in range(len(owners)):
        values = moved[colour]
        for i in range(len(constants)):
            if owners[colour, i] >= 0 and by_input[i]:
                valid = evaluate(address, constants, i * constants.shape[1], values, 0, 0, values, out)
                changes[owners[colour, i]] += by_input[i] * (out[0] - inputs[i]) if valid else 0.0


@kernel(lean=True)
def add_rule_changes(
    address: int,
    constants: np.ndarray,
    rows: tuple[np.ndarray, np.ndarray, np.ndarray],
    first: int,
    owners: np.ndarray,
    by_input: np.ndarray,
    inputs: np.ndarray,
    moved: np.ndarray,
    changes: np.ndarray,
) -> None:
    """The same for the rule's logarithms, from the input `first` on. `rows` has states, readings, times."""
    states, sensed, times = rows
    n_actions = (len(inputs) - first) // len(states)
    for colour in range(len(owners)):
        for i in range(first, len(inputs)):
            if owners[colour, i] >= 0 and by_input[i]:
                row, action = divmod(i - first, n_actions)
                own, read = states[row] * constants.shape[1], row * sensed.shape[1]
                log = log_chance(address, constants, own, sensed, read, times[row], moved[colour], action)
                changes[owners[colour, i]] += by_input[i] * (log - inputs[i]) if math.isfinite(log) else 0.0
