"""Hierarchical priors: effects of site or year that share a mean and a standard deviation."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from graphlib import CycleError, TopologicalSorter
from numbers import Real
from typing import Any

import numpy as np
from scipy.special import logsumexp, ndtr

from abm_models.runtime.priors.transform import Transform
from abm_models.support.errors import InputError, one_of, suggest

SCALES = {"linear": Transform(), "log": Transform(0.0), "logit": Transform(0.0, 1.0)}


@dataclass(frozen=True)
class Varying:
    """A prior for the entries of a vector, such as an effect of each site: normal, about a shared mean.

    `mean` and `sd` are numbers, or names that have priors of their own. Such a name need not be a field of
    the model. With `scale="log"` or `"logit"`, it is the log or the logit of each entry that is normal, and
    `mean` and `sd` are on that scale.

        priors={"effect": Varying(mean=0, sd="sigma"), "sigma": scipy.stats.halfnorm(0, 1)}
    """

    mean: float | str
    sd: float | str
    scale: str = "linear"

    def __post_init__(self) -> None:
        one_of("the scale of Varying", self.scale, tuple(SCALES))
        for role, least in (("mean", -math.inf), ("sd", 0)):
            if isinstance(value := getattr(self, role), str):
                continue
            if isinstance(value, bool) or not isinstance(value, Real) or not least < float(value) < math.inf:
                raise InputError(
                    f"the {role} of Varying must be a finite number{' above 0' * (role == 'sd')} or a name, "
                    f"not {value!r:.60}; to estimate it, give it a name, and that name a prior of its own"
                )
            object.__setattr__(self, role, float(value))

    @property
    def names(self) -> list[str]:
        """The hyperparameters that are sampled."""
        return [each for each in (self.mean, self.sd) if isinstance(each, str)]


@dataclass(frozen=True, eq=False)
class Effects:
    """Parameters that are normal on the unconstrained scale, with one mean and one sd.

    Those are the *values* of the parameters with the indices `mean` and `sd`; or, where an index is -1, the
    numbers `fixed_mean` and `fixed_sd`.
    """

    entries: np.ndarray
    mean: int
    sd: int
    fixed_mean: float
    fixed_sd: float

    def at(self, values: np.ndarray) -> tuple[Any, Any]:
        """The mean and the sd."""
        return (
            self.fixed_mean if self.mean < 0 else values[self.mean],
            self.fixed_sd if self.sd < 0 else values[self.sd],
        )


def _hyperparameter(owner: str, role: str, given: float | str, transforms: Mapping[str, Transform]) -> int:
    if not isinstance(given, str):
        return -1
    if given not in transforms:
        vector = [name for name in transforms if name.startswith(f"{given}[")]
        advice = f"name one entry, as in {vector[0]!r}" if vector else suggest(given, list(transforms))
        problem = "is a vector" if vector else "has no prior; give it one, or put a number in its place"
        raise InputError(f"the {role} of {owner} is {given!r}, which {problem}; {advice}")
    if role == "sd" and transforms[given].lower < 0:
        raise InputError(
            f"{given} is the sd of {owner}, so its prior must not go below 0; use one such as "
            "scipy.stats.halfnorm(0, 1)"
        )
    return list(transforms).index(given)


def grouped(varying: Mapping[str, Varying], transforms: Mapping[str, Transform]) -> list[Effects]:
    """The groups, each after any that holds its hyperparameters. `transforms` has every parameter's."""
    index = {name: place for place, name in enumerate(transforms)}
    members: dict[tuple[float | str, float | str], list[str]] = {}
    for name, prior in varying.items():
        members.setdefault((prior.mean, prior.sd), []).append(name)
    above = {key: [varying[h] for h in key if isinstance(h, str) and h in varying] for key in members}
    needs = {key: [(prior.mean, prior.sd) for prior in priors] for key, priors in above.items()}
    try:
        order = list(TopologicalSorter(needs).static_order())
    except CycleError as error:
        names = sorted({members[key][0] for key in error.args[1]})
        raise InputError(
            f"the prior of {' and of '.join(names)} depends on itself through its mean or sd; give that "
            "hyperparameter an ordinary prior"
        ) from None
    return [
        Effects(
            np.array([index[name] for name in members[mean, sd]]),
            _hyperparameter(members[mean, sd][0], "mean", mean, transforms),
            _hyperparameter(members[mean, sd][0], "sd", sd, transforms),
            *(math.nan if isinstance(each, str) else each for each in (mean, sd)),
        )
        for mean, sd in order
    ]


@dataclass(frozen=True, eq=False)
class Marginal:
    """The prior of one effect alone, as a frozen distribution: roughly, for starts, checks and plots.

    It is the mixture over a spread of the hyperparameters. Given as a prior, it stands for `varying`.
    """

    varying: Varying
    means: np.ndarray
    sds: np.ndarray

    def _identity(self) -> Varying:
        return self.varying

    @property
    def _transform(self) -> Transform:
        return SCALES[self.varying.scale]

    def _standardised(self, free: Any) -> np.ndarray:
        return np.asarray((np.expand_dims(free, -1) - self.means) / self.sds)

    def support(self) -> tuple[float, float]:
        return self._transform.lower, self._transform.upper

    def logpdf(self, value: Any) -> Any:
        with np.errstate(all="ignore"):
            free = self._transform.unconstrain(np.asarray(value, dtype=float))
            each = -(self._standardised(free) ** 2) / 2 - np.log(self.sds * math.sqrt(2 * math.pi))
            total = logsumexp(each, axis=-1) - math.log(len(self.sds)) - self._transform.log_jacobian(free)
        return np.where(np.isfinite(free), total, -np.inf)[()]

    def cdf(self, value: Any) -> Any:
        with np.errstate(all="ignore"):
            free = self._transform.unconstrain(np.clip(value, *self.support()))
            return ndtr(self._standardised(free)).mean(axis=-1)

    @cached_property
    def _table(self) -> tuple[np.ndarray, np.ndarray]:
        picks = np.argsort(self.sds)[np.linspace(0, len(self.sds) - 1, 9).astype(int)]
        free = self.means[picks] + self.sds[picks] * np.linspace(-7, 7, 57)[:, None]
        free = np.unique(np.append(free, self.means[:: len(self.means) // 64 + 1]))
        with np.errstate(all="ignore"):
            return ndtr(self._standardised(free)).mean(axis=-1), free

    def ppf(self, quantile: Any) -> Any:
        with np.errstate(over="ignore"):
            return self._transform.constrain(np.interp(quantile, *self._table))

    def median(self) -> float:
        return float(self.ppf(0.5))
