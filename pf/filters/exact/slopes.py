"""The likelihood's slopes by the parameters, for proposals.

A pass gives the derivative by each input. The inputs' own are by differences: parameters that were seen to
share no input have one colour, and are nudged together. A part that the trials did not show is missed.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from abm_models.language.compiled.formulas import Formulas
from pf.filters.exact.rows import Rows
from pf.kernels.nudges import add_changes, add_formula_changes, add_rule_changes

Compute = Callable[[np.ndarray], np.ndarray]  # from the parameters' values to the inputs


@dataclass(frozen=True, eq=False)
class Colours:
    members: np.ndarray  # (colour, parameter), and a spare row
    owners: np.ndarray  # (colour, input): the parameter that it depends on, or -1

    @classmethod
    def of(cls, compute: Compute, trials: np.ndarray) -> "Colours":
        bases, owners = [(values, np.nan_to_num(compute(values))) for values in trials], list[np.ndarray]()
        members = np.zeros((trials.shape[1] + 1, trials.shape[1]), dtype=bool)
        for index, own in enumerate(np.eye(trials.shape[1], dtype=bool)):
            moved = np.zeros(len(bases[0][1]), dtype=bool)
            for values, inputs in bases:
                with suppress(ValueError):
                    nudged = np.where(own, np.where(values, 0.999 * values, 1e-3), values)
                    moved |= np.nan_to_num(compute(nudged)) != inputs
            colour = next((c for c, each in enumerate(owners) if (each[moved] < 0).all()), len(owners))
            owners += [np.full(len(moved), -1, dtype=np.int32)] * (colour == len(owners))
            owners[colour][moved], members[colour, index] = index, True
        return cls(members[: len(owners) + 1], np.array(owners))

    def changes(
        self, compute: Compute, moved: np.ndarray, by_input: np.ndarray, inputs: np.ndarray
    ) -> np.ndarray:
        """To first order, by parameter, given the values `moved` (colour, parameter)."""
        changes = np.zeros(moved.shape[1])
        for owners, values in zip(self.owners, moved, strict=False):
            add_changes(owners, by_input, inputs, compute(values), changes)
        return changes

    def compiled_changes(
        self, formulas: Formulas, rows: Rows, moved: np.ndarray, by_input: np.ndarray, inputs: np.ndarray
    ) -> np.ndarray:
        """The same with no call to Python, where no parameter changes a reading."""
        changes, rule = np.zeros(moved.shape[1]), rows.rule.compiled
        shared = self.owners, by_input, inputs, moved, changes
        if len(formulas.constants):
            add_formula_changes(formulas.address, formulas.constants, *shared)
        if len(rows.states):
            first = len(inputs) - len(rows.states) * len(rule.structure.actions)
            add_rule_changes(
                rule.address, rule.constants, (rows.states, rows.sensed, rows.times), first, *shared
            )
        return changes
