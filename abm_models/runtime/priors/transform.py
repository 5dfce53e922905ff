"""The map between a parameter's own range and the whole line, on which samplers move it."""

import dataclasses
import math
from typing import Any

import numpy as np
from scipy.special import expit, log_expit

from abm_models.support.errors import InputError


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
            with np.errstate(all="ignore"):
                usable = lower < upper and not math.isnan(prior.logpdf(prior.median()))
            usable &= all(base.__name__ != "DiscreteDistribution" for base in type(prior).__mro__)
        except (AttributeError, TypeError, ValueError):
            usable = False
        if not usable:
            raise InputError(
                f"the prior of {name} must be a frozen continuous scipy.stats distribution of one number, "
                "such as scipy.stats.uniform(0, 1), or else abm_models.Varying"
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
