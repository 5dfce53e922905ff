"""The parameters that have priors, beside those that are set, and where chains begin."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from abm_models.runtime.priors import Priors
from abm_models.runtime.priors.weaving import Rises, Weave
from abm_models.runtime.proposals import Patches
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
        usual = zip(self.names, self.usual().tolist(), strict=True)
        self.centre = self.free(np.array([self._starting(name, given, value) for name, value in usual]))
        at_values(problem, self.named(self.centre))
        with np.errstate(all="ignore"):
            lower, upper = (self.free(self.at(np.full(len(self), quartile))) for quartile in (0.25, 0.75))
            self.spread = np.nan_to_num(upper - lower, nan=1e3, posinf=1e3)
        self._weave = Weave(self, self._unread) if self.effects else None

    def _starting(self, name: str, given: Mapping[str, float], usual: float) -> float:
        """The given value, or else the model's, or else the `usual` one: the first that is allowed."""
        prior, transform = self.priors[name], self.transforms[self.names.index(name)]
        value = given.get(name, self.of_model.get(name, np.nan))
        if transform.lower < value < transform.upper and np.isfinite(prior.logpdf(value)):
            return float(value)
        if name in given:
            raise InputError(f"{name} cannot start at {value}, which is not inside its prior; change either")
        return usual

    def named(self, free: np.ndarray) -> dict[str, float]:
        """Every parameter of the model or the noise that differs from the model's, by name."""
        pairs = zip(self.names, self.values(free).tolist(), strict=True)
        return self.fixed | {name: value for name, value in pairs if name not in self._unread}

    def weave(self, state: Any, rises: Rises, patches: Patches, rng: np.random.Generator) -> None:
        """Make the moves of any hierarchical priors, on a chain's `State`."""
        if self._weave:
            known = len(patches.centres)  # the first patch covers the whole posterior
            spread = np.linalg.norm(patches.factors[0], axis=1) if known else self._weave.first_spread
            state.free = self._weave.recentred(state.free, spread, rng)
            state.log_prior = self.log_prior(state.free)
            state.free = self._weave.tried(state.free, rises, spread, rng)

    def scattered(self, reach: float, rng: np.random.Generator) -> np.ndarray:
        """A starting point near the centre, on the scale of the prior but at most 2 × `reach` away."""
        return self.centre + reach * np.minimum(self.spread, 2) * rng.uniform(-1, 1, len(self))
