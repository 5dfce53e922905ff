"""The parameters that have priors, beside those that are set, and where chains begin."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from abm_models.runtime.priors import Priors
from abm_models.support.errors import InputError
from pf.filters.flows.base import Problem
from pf.filters.problems import at_values


class Unknowns(Priors):
    """`given` values are `fixed`, unless they have priors: then they are the `centre` of the starts."""

    def __init__(
        self, problem: Problem, priors: Mapping[str, Any] | None, given: Mapping[str, float]
    ) -> None:
        super().__init__(problem.model, priors)
        self.fixed = {name: value for name, value in given.items() if name not in self.priors}
        self._unread = self.hyperparameters - set(self.of_model) - set(problem.noise_names)
        self.centre = self.free(np.array([self._starting(name, given) for name in self.names]))
        at_values(problem, self.named(self.centre))
        lower, upper = (self.free(self.at(np.full(len(self), quartile))) for quartile in (0.25, 0.75))
        self.spread = np.nan_to_num(upper - lower, posinf=1e3)

    def _starting(self, name: str, given: Mapping[str, float]) -> float:
        """The given value, or else the model's, or else the prior's median: the first that is allowed."""
        prior, transform = self.priors[name], self.transforms[self.names.index(name)]
        value = given.get(name, self.of_model.get(name, np.nan))
        if transform.lower < value < transform.upper and np.isfinite(prior.logpdf(value)):
            return float(value)
        if name in given:
            raise InputError(f"{name} cannot start at {value}, which is not inside its prior; change either")
        return float(prior.median())

    def named(self, free: np.ndarray) -> dict[str, float]:
        """Every parameter of the model or the noise that differs from the model's, by name."""
        pairs = zip(self.names, self.values(free).tolist(), strict=True)
        return self.fixed | {name: value for name, value in pairs if name not in self._unread}

    def scattered(self, reach: float, rng: np.random.Generator) -> np.ndarray:
        """A starting point near the centre, on the scale of the prior but at most 2 × `reach` away."""
        return self.centre + reach * np.minimum(self.spread, 2) * rng.uniform(-1, 1, len(self))
