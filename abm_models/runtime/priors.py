"""The parameters that have priors, as one vector on the whole line. Every sampler reads `priors` by this."""

import dataclasses
import math
from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
from scipy.special import expit, log_expit

from abm_models.support.errors import InputError
from abm_models.support.parameters import field_names, get_parameter, has_parameter


@dataclasses.dataclass(frozen=True)
class Transform:
    """A smooth map from the whole line onto (lower, upper): logistic, exponential or the identity."""

    lower: float = -math.inf
    upper: float = math.inf

    @classmethod
    def of_prior(cls, name: str, prior: Any) -> "Transform":
        """The transform onto the support of a frozen, continuous `scipy.stats` distribution."""
        try:
            lower, upper = map(float, prior.support())
            usable = lower < upper and not math.isnan(prior.logpdf(prior.median()))
        except (AttributeError, TypeError, ValueError):
            usable = False
        if not usable:
            raise InputError(
                f"the prior of {name} must be a frozen continuous scipy.stats distribution of one number, "
                "such as scipy.stats.uniform(0, 1)"
            )
        return cls(lower, upper)

    def constrain(self, free: Any) -> Any:
        """From the whole line to the range."""
        if math.isfinite(self.lower) and math.isfinite(self.upper):
            return self.lower + (self.upper - self.lower) * expit(free)
        if math.isfinite(self.lower):
            return self.lower + np.exp(free)
        return self.upper - np.exp(-free) if math.isfinite(self.upper) else free

    def unconstrain(self, value: Any) -> Any:
        """From the range to the whole line."""
        if math.isfinite(self.lower) and math.isfinite(self.upper):
            return np.log(value - self.lower) - np.log(self.upper - value)
        if math.isfinite(self.lower):
            return np.log(value - self.lower)
        return -np.log(self.upper - value) if math.isfinite(self.upper) else value

    def log_jacobian(self, free: Any) -> Any:
        """The log of the derivative of `constrain`."""
        if math.isfinite(self.lower) and math.isfinite(self.upper):
            return math.log(self.upper - self.lower) + log_expit(free) + log_expit(-free)
        if math.isfinite(self.lower):
            return free
        return -free if math.isfinite(self.upper) else 0.0 * free


def _standardised(dist: Any, shapes: Any, loc: float, scale: float, values: np.ndarray) -> Any:
    with np.errstate(all="ignore"):
        return dist._logpdf((values - loc) / scale, *shapes) - math.log(scale)


def _quick_logpdf(prior: Any) -> Callable[[np.ndarray], Any]:
    """`logpdf` inside the support. SciPy's checks take most of a call's time, so skip them if we can."""
    with suppress(Exception):  # a distribution may be the user's own, and SciPy's inner methods may change
        shapes, loc, scale = prior.dist._parse_args(*prior.args, **prior.kwds)
        quick = partial(_standardised, prior.dist, np.reshape(shapes, (-1, 1)), loc, scale)
        values = prior.ppf([1e-6, 0.1, 0.5, 0.8, 1 - 1e-6])
        expected, found = prior.logpdf(values), quick(values)
        if found.shape == expected.shape and np.allclose(found, expected, rtol=1e-13, atol=1e-13):
            return quick
    return prior.logpdf  # type: ignore[no-any-return]


def _by_entry(model: Any, priors: Mapping[str, Any]) -> dict[str, Any]:
    """A prior on a vector stands for one on each of its entries that has none of its own."""
    found: dict[str, Any] = {}
    for name, prior in priors.items():
        if name in field_names(model) and np.ndim(getattr(model, name)) == 1:
            entries = [f"{name}[{entry}]" for entry in range(len(getattr(model, name)))]
            found |= {entry: priors.get(entry, prior) for entry in entries}
        else:
            found[name] = prior
    return found


class Priors:
    """A user's `priors`, checked, with one for each real number. `free` vectors are unconstrained.

    A name that is not the model's is let through, since the observations may name it.
    """

    def __init__(self, model: Any, priors: Mapping[str, Any] | None) -> None:
        if not isinstance(priors, Mapping | None) or not all(isinstance(name, str) for name in priors or {}):
            raise InputError(
                "priors must map names to distributions, such as {'rate': scipy.stats.beta(2, 5)}"
            )
        self.priors = _by_entry(model, priors or {})
        self.names = list(self.priors)
        self.transforms = [Transform.of_prior(name, prior) for name, prior in self.priors.items()]
        self.of_model = {
            name: get_parameter(model, name) for name in self.names if has_parameter(model, name)
        }
        # SciPy's calls are slow, so equal priors share one.
        self._alike: dict[int, tuple[Any, list[int]]] = {}
        for index, prior in enumerate(self.priors.values()):
            if id(prior) not in self._alike:
                self._alike[id(prior)] = _quick_logpdf(prior), []
            self._alike[id(prior)][1].append(index)

    def __len__(self) -> int:
        return len(self.names)

    def values(self, free: np.ndarray) -> np.ndarray:
        """From the unconstrained scale to the parameters' own."""
        with np.errstate(over="ignore"):
            return np.array([t.constrain(u) for t, u in zip(self.transforms, free, strict=True)], dtype=float)

    def free(self, values: np.ndarray) -> np.ndarray:
        """From the parameters' own scale to the unconstrained one."""
        return np.array([t.unconstrain(v) for t, v in zip(self.transforms, values, strict=True)], dtype=float)

    def at(self, quantiles: np.ndarray) -> np.ndarray:
        """The values at one quantile of each prior."""
        return np.array([prior.ppf(q) for prior, q in zip(self.priors.values(), quantiles, strict=True)])

    def draws(self, rng: np.random.Generator, n: int) -> np.ndarray:
        """(n, parameter) draws from the priors, on the unconstrained scale."""
        with np.errstate(divide="ignore"):
            return self.free(self.at(rng.random((len(self), n)))).T.reshape(n, len(self))

    def log_jacobian(self, free: np.ndarray) -> float:
        """The log of the determinant of the derivative of `values`."""
        return float(sum(t.log_jacobian(u) for t, u in zip(self.transforms, free, strict=True)))

    def log_prior(self, free: np.ndarray) -> float:
        """The log-density on the unconstrained scale; minus infinity where a value rounds onto a bound."""
        values = self.values(free)
        if not all(t.lower < value < t.upper for t, value in zip(self.transforms, values, strict=True)):
            return -np.inf
        total = sum(logpdf(values[indices]).sum() for logpdf, indices in self._alike.values())
        return float(total) + self.log_jacobian(free)
