"""What the tables leave out of a trajectory's density: detectors, and a rule that one only stands in for."""

from typing import Any

import numpy as np
from scipy.special import xlogy

from abm_models import ModelError
from abm_models.language.structure import action_probabilities, describe_situation
from polyabm.sampler.moves.protocol import Position
from polyabm.sampler.refusals import NEAR, count
from polyabm.sampler.target import Target


class Correction:
    """One chain's working memory. `typical` has the probabilities of the rows of a stand-in, if any."""

    def __init__(self, target: Target, typical: Any) -> None:
        self._target, self._typical, self.work = target, typical, 0.0
        if typical is not None:
            self._situations = target.situations(target.rule.classes, target.rule.reads)

    def reweigh(self, position: Position) -> None:
        """Take in new parameters."""
        if self._typical is not None and self._target.sensing.varies:
            self._situations.weigh(self._target.sensing.weights(position.setting[0]))

    def _chances(self, position: Position, *situations: np.ndarray) -> np.ndarray:
        target, (states, sensed, times) = self._target, situations
        if target.is_compiled:
            return np.nan_to_num(target.rule.probabilities(position.values, states, sensed, times))
        self.work += 4000
        model = position.setting[0]
        return action_probabilities(
            model, target.structure, states, sensed, times, reached=True, lenient=True
        )

    def _check(self, position: Position, chances: np.ndarray, *situations: np.ndarray) -> None:
        """Refuse a table that rules out what the rule allows, and tell where the rule is invalid."""
        target, (states, sensed, times) = self._target, situations
        lost = (chances > 1e-12) & (
            self._typical[target.problem.table.rows_of(states, 1 * (sensed > 0))] == 0
        )
        for row, action in np.argwhere(lost)[:1]:
            where = describe_situation(target.structure, states[row], sensed[row], times[row])
            raise ModelError(
                f"the rule allows {target.structure.actions[action]!r} {where}, which trial values did not "
                "show; give that action a small probability at other readings and parameter values too"
            )
        for row in np.flatnonzero(~chances.any(axis=1))[:1]:
            try:
                target.rule.refuse(position.setting[0], states[row], sensed[row], times[row])
            except ValueError as error:
                count(position.refusals, NEAR, str(error))

    def __call__(self, position: Position, counts: np.ndarray) -> tuple[int, float]:
        """How many actions the rule forbids; and, over the rest, its log-density less the tables'."""
        faults, excess = (0, 0.0) if self._typical is None else self._of_rule(position, counts)
        if hearing := self._target.hearing:
            excess += float(hearing.log_likelihood(counts, position.setting))
            self.work += hearing.work
        return faults, excess

    def _of_rule(self, position: Position, counts: np.ndarray) -> tuple[int, float]:
        table, (occupancy, events, _) = self._target.problem.table, self._target.layout.split(counts)
        self._situations.gather(counts)
        *situations, uses = self._situations.arrays()
        self._check(position, chances := self._chances(position, *situations), *situations)
        times, states = np.nonzero(occupancy[:-1])
        rows = table.rows_of(states, table.structure.sense(occupancy, times, states))
        rough = xlogy(events[times, states], self._typical[rows]).sum()
        self.work += (
            5000 + len(counts) / 8 + 6 * len(states) + int(self._situations.books.now["links"][0]) / 25
        )
        return int(uses[chances == 0].sum()), float(
            xlogy(uses, np.where(chances > 0, chances, 1)).sum() - rough
        )
