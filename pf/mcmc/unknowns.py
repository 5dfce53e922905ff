"""The parameters that have priors, as one vector on the whole line."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from abm_models.support.errors import InputError
from abm_models.support.parameters import Transform, field_names, get_parameter, split_name
from pf.flows.base import Problem
from pf.settings import at_values


def _entries(model: Any, priors: Mapping[str, Any]) -> dict[str, Any]:
    """A prior on a vector stands for one on each of its entries that has none of its own."""
    found: dict[str, Any] = {}
    for name, prior in priors.items():
        if name in field_names(model) and np.ndim(getattr(model, name)) == 1:
            entries = [f"{name}[{entry}]" for entry in range(len(getattr(model, name)))]
            found |= {entry: priors.get(entry, prior) for entry in entries}
        else:
            found[name] = prior
    return found


class Unknowns:
    """`free` vectors are unconstrained, and `log_prior` is their density, Jacobian included."""

    def __init__(
        self, problem: Problem, priors: Mapping[str, Any] | None, given: Mapping[str, float]
    ) -> None:
        if not isinstance(priors, Mapping | None) or not all(isinstance(name, str) for name in priors or {}):
            raise InputError(
                "priors must map names to distributions, as in {'rho': scipy.stats.uniform(0, 1)}"
            )
        self.priors = _entries(problem.model, priors or {})
        self.names = list(self.priors)
        self.transforms = [Transform.of_prior(name, prior) for name, prior in self.priors.items()]
        self.fixed = {name: value for name, value in given.items() if name not in self.priors}
        self._alike: dict[
            int, tuple[Any, list[int]]
        ] = {}  # scipy's calls are slow, so equal priors share one
        for index, prior in enumerate(self.priors.values()):
            self._alike.setdefault(id(prior), (prior, []))[1].append(index)
        self.centre = np.array([self._starting(problem.model, name, given) for name in self.names])
        at_values(problem, self.values(self.centre))
        quartiles = [
            t.unconstrain(p.ppf([0.25, 0.75]))
            for t, p in zip(self.transforms, self.priors.values(), strict=True)
        ]
        self.spread = np.nan_to_num(np.array([upper - lower for lower, upper in quartiles]), posinf=1e3)

    def _starting(self, model: Any, name: str, given: Mapping[str, float]) -> float:
        """The given value, or else the model's, or else the prior's median: the first that is allowed."""
        prior, transform = self.priors[name], self.transforms[self.names.index(name)]
        value = given.get(
            name, get_parameter(model, name) if split_name(name)[0] in field_names(model) else np.nan
        )
        if not (transform.lower < value < transform.upper and np.isfinite(prior.logpdf(value))):
            if name in given:
                raise InputError(
                    f"{name} cannot start at {value}, which is not inside its prior; change either"
                )
            value = prior.median()
        return float(transform.unconstrain(value))

    def constrain(self, free: np.ndarray) -> np.ndarray:
        with np.errstate(over="ignore"):
            return np.array([t.constrain(x) for t, x in zip(self.transforms, free, strict=True)], dtype=float)

    def values(self, free: np.ndarray) -> dict[str, float]:
        """Every parameter that differs from the model's, by name."""
        return self.fixed | dict(zip(self.names, self.constrain(free).tolist(), strict=True))

    def log_jacobian(self, free: np.ndarray) -> float:
        return float(sum(t.log_jacobian(x) for t, x in zip(self.transforms, free, strict=True)))

    def log_prior(self, free: np.ndarray) -> float:
        values = self.constrain(free)
        if not all(t.lower < value < t.upper for t, value in zip(self.transforms, values, strict=True)):
            return -np.inf  # it has rounded onto a bound
        total = sum(prior.logpdf(values[indices]).sum() for prior, indices in self._alike.values())
        return float(total) + self.log_jacobian(free)

    def scattered(self, reach: float, rng: np.random.Generator) -> np.ndarray:
        """A starting point near the centre, on the scale of the prior but at most 2 × `reach` away."""
        return self.centre + reach * np.minimum(self.spread, 2) * rng.uniform(-1, 1, len(self.names))
