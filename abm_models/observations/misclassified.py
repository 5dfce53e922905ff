"""Tests with false positives.

Each of the n counted agents is positive with probability `detection`, and each of the other N − n agents of
the group tested with probability `false_positive`. The model must fix N, so that the likelihood is a function
of n alone, as that of every other observation is.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np
from scipy import sparse

from abm_models.language.individuals import status_coordinate
from abm_models.language.model import Model
from abm_models.language.structure import structure_of
from abm_models.observations.families import Formula, log_binomial
from abm_models.observations.noise import NO_PARAMETERS, Noise, check_setting

FAMILY = "false_positive"


def _log_one_test(y: Any, n: Any, detection: Any, _: Any, __: Any, false_positive: Any) -> Any:
    return np.where(n > 1, -np.inf, log_binomial(y, 1, np.where(n > 0, detection, false_positive)))


@dataclass(frozen=True)
class Misclassified(Noise):
    """Binomial(n, detection) + Binomial(tested − n, false_positive). `Observations` fills in `tested`."""

    false_positive: float | str = 0.0
    tested: int | None = None

    roles = (*Noise.roles, "false_positive")

    @property
    def law(self) -> tuple[Any, ...]:
        return *super().law, self.false_positive, self.tested

    @property
    def formula(self) -> Formula | None:
        return _log_one_test if self.tested == 1 and self.count is not None else None

    def _rates(self, parameters: Mapping[str, float]) -> tuple[Any, Any, int]:
        """The detection, the chance of a false positive, and the number tested."""
        if self.tested is None:
            raise ValueError("the size of the tested group is not known until Observations has the model")
        rate = self.false_positive
        rate = check_setting("false_positive", parameters[rate]) if isinstance(rate, str) else rate
        return self.settings(parameters)[0], rate, self.tested

    def support(self, parameters: Mapping[str, float] = NO_PARAMETERS) -> tuple[int, float]:
        detection, rate, tested = self._rates(parameters)
        least, most = (self.lower, min(self.upper, tested)) if self.count is None else (self.count,) * 2
        lower = max(least * (rate == 0), int(tested - most) * (rate == 1))
        return lower, min(tested - least * (detection == 0), most if detection == 1 else tested)

    def log_likelihood(self, true: Any, parameters: Mapping[str, float] = NO_PARAMETERS) -> np.ndarray:
        n, (detection, rate, tested) = np.asarray(true), self._rates(parameters)
        most = min(self.upper, tested) if self.count is None else np.max(self.count)
        others = np.maximum(tested - n, 0)
        ways = (
            log_binomial(right, n, detection) + self._log_rest(right, others, rate)
            for right in range(int(most) + 1)
        )
        return np.where(n <= tested, reduce(np.logaddexp, ways), -np.inf)

    def _log_rest(self, right: int, others: np.ndarray, rate: Any) -> np.ndarray:
        """The log-probability that false positives make up the report, with `right` true ones."""
        if self.count is None:
            rest = Noise("binomial", None, rate, lower=max(self.lower - right, 0), upper=self.upper - right)
            return rest.log_likelihood(others)
        wrong = self.count - right
        return np.where(wrong >= 0, log_binomial(np.maximum(wrong, 0), others, rate), -np.inf)

    def draw(
        self, true: Any, rng: np.random.Generator, parameters: Mapping[str, float] = NO_PARAMETERS
    ) -> np.ndarray:
        n, (detection, rate, tested) = np.asarray(true), self._rates(parameters)
        return np.asarray(rng.binomial(n, detection) + rng.binomial(np.maximum(tested - n, 0), rate))


def tested_groups(model: Model, counted: sparse.csr_array) -> sparse.csr_array:
    """For each row of counted states, 1 for those and for the same agents in any other status."""
    structure = structure_of(model)
    space, status = structure.space, status_coordinate(structure)
    codes = space.agents().codes
    first = np.ravel_multi_index([code * (name != status) for name, code in codes.items()], space.shape)
    alike = sparse.csr_array((np.ones(space.size), (np.arange(space.size), first)), (space.size,) * 2)
    return sparse.csr_array((counted @ alike @ alike.T) > 0)
