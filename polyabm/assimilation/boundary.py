"""The distribution that stands for the past at the start of a window.

Within a product of Poissons and Gaussians, the member nearest to some draws (in Kullback-Leibler divergence)
has their means and variances. Two things are added to the paper's fit. A state that was possible but never
drawn gets a small mean, so that a window can refute only what the model refutes. And where the model
conserves a number of agents, the Poissons are conditioned on that total.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import ndtr, ndtri

from abm_models import Model, Observation
from abm_models.language.starts import ONE_OF, POISSON, Source
from abm_models.language.structure import structure_of
from abm_models.runtime.priors import Transform
from polyabm.sampler.target.bounds import closed_groups, greatest_readings
from polyabm.sampler.target.sources import gather_sources, has_arrivals, sources_by_time

_UNSEEN = 0.1  # the number of draws that a possible state is credited with if it had none
_NARROWEST = 1e-6


@dataclass(frozen=True, eq=False)
class Boundary:
    """The mean of each state at one time, and of each parameter on its unconstrained scale."""

    mean: np.ndarray
    centre: np.ndarray
    spread: np.ndarray

    @classmethod
    def fit(cls, mean: np.ndarray, possible: np.ndarray, free: np.ndarray) -> "Boundary":
        """`free` holds the (draws, parameters) unconstrained values, a row for each draw behind `mean`."""
        floor = np.where(possible, _UNSEEN / len(free), 0.0)
        return cls(np.maximum(mean, floor), free.mean(axis=0), np.maximum(free.std(axis=0), _NARROWEST))

    def priors(self, first: Mapping[str, Any]) -> dict[str, "FittedPrior"]:
        """What has become of the priors that the stream began with."""
        fits = zip(first.items(), self.centre.tolist(), self.spread.tolist(), strict=True)
        return {name: FittedPrior(Transform.of_prior(name, p), *fit) for (name, p), *fit in fits}


@dataclass(frozen=True)
class FittedPrior:
    """A Gaussian on the unconstrained scale, with the methods of a frozen distribution that samplers use."""

    transform: Transform
    centre: float
    spread: float

    def support(self) -> tuple[float, float]:
        return self.transform.lower, self.transform.upper

    def logpdf(self, value: Any) -> Any:
        free = self.transform.unconstrain(value)
        normal = -0.5 * ((free - self.centre) / self.spread) ** 2 - np.log(self.spread * np.sqrt(2 * np.pi))
        return normal - self.transform.log_jacobian(free)

    def cdf(self, value: float) -> float:
        if not self.transform.lower < value < self.transform.upper:
            return float(value >= self.transform.upper)
        return float(ndtr((self.transform.unconstrain(value) - self.centre) / self.spread))

    def ppf(self, quantile: Any) -> Any:
        return self.transform.constrain(self.centre + self.spread * ndtri(quantile))

    def median(self) -> float:
        return float(self.ppf(0.5))


@dataclass(frozen=True, eq=False)
class Conservation:
    """What holds at every time, whatever a fitted start might say."""

    group: np.ndarray  # (S,): sets of states that no action leaves
    total: np.ndarray  # (groups,): the number of agents that each always holds, or -1 if it varies
    caps: dict[str, int]  # the most that a sensor can read, beyond which the rule need not be defined

    @classmethod
    def of(cls, model: Model) -> "Conservation":
        structure = structure_of(model)
        size, possible = structure.space.size, ~structure.leaves_space
        if has_arrivals(model):
            return cls(np.zeros(size, dtype=int), np.full(1, -1), {})
        start = gather_sources(sources_by_time(model, structure.space, 0), size)
        group, most = closed_groups(structure, start, possible)
        quota, holder = np.unique(np.stack([start.quota, group[start.cells]]), axis=1)
        least = np.bincount(holder, start.quota_lower[quota] * (np.bincount(quota)[quota] == 1), len(most))
        changes = (((structure.children >= 0).sum(axis=2) != 1) & possible).any(axis=1)
        steady = (least == most) & (np.bincount(group, changes) == 0)
        readings = np.append(greatest_readings(structure, group, most), 0)[structure.form_of].max(axis=0)
        bounded = (readings < np.inf) & ~np.array(structure.real, dtype=bool) & (not structure.timed_sensors)
        caps = {structure.sensors[k]: max(int(readings[k]), 1) for k in np.flatnonzero(bounded)}
        return cls(group, np.where(steady, least, -1).astype(int), caps)

    def start(self, mean: np.ndarray) -> tuple[Source, list[Observation]]:
        """Poissons with these means, and the exact counts at time 0 that condition them on their totals."""
        single = self.total[self.group] == 1
        value, numbered = mean.copy(), np.full(len(mean), -1)
        value[single] /= np.bincount(self.group, mean)[self.group[single]]
        numbered[single] = np.unique(self.group[single], return_inverse=True)[1]
        totals = [
            Observation(
                0, self.total[g], weights=self.group == g, source="the model's fixed number of agents"
            )
            for g in np.flatnonzero(self.total > 1)
        ]
        return Source(np.where(single, ONE_OF, POISSON), value, numbered), totals
