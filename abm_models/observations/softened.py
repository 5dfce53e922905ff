"""Observations that count for less, as on a rung of a tempered ladder.

At power β, a true count n whose nearest possible count is m has the log-likelihood

    β ℓ(m) − 2 β / (1 − β) × |n − m|.

So a noisy count is raised to a power, and an exact one becomes a penalty on the distance from feasibility.
"""

import copy
import dataclasses
import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from abm_models.observations.noise import NO_PARAMETERS, Noise
from abm_models.observations.observations import Observations


def tempered(nearest: Any, distance: Any, power: Any) -> np.ndarray:
    """The log-likelihood at a power, from that of the nearest possible count and the distance to it."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.asarray(
            power * nearest - np.where(distance > 0, 2 * power * distance / np.subtract(1, power), 0)
        )


def nearest_possible(table: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For tables whose last axis is the count: the nearest finite entry, and how far off it is."""
    counts, possible, far = np.arange(table.shape[-1]), table > -np.inf, 4 * table.shape[-1]
    below = np.maximum.accumulate(np.where(possible, counts, -far), axis=-1)
    above = np.minimum.accumulate(np.where(possible, counts, far)[..., ::-1], axis=-1)[..., ::-1]
    nearest = np.where(counts - below <= above - counts, below, above)
    found = np.take_along_axis(table, np.clip(nearest, 0, len(counts) - 1), axis=-1)
    return np.where(found > -np.inf, found, 0), np.where(found > -np.inf, np.abs(counts - nearest), 1)


def soft_terms(noise: Noise, true: Any, parameters: Mapping[str, float]) -> tuple[np.ndarray, np.ndarray]:
    """The arguments of `tempered`, for some true counts. A hole in a user's function is at distance 1."""
    nearest = np.clip(true, *noise.support(parameters)).astype(np.int64)
    found = noise.log_likelihood(nearest, parameters)
    return np.where(found > -np.inf, found, 0), np.abs(true - nearest) + (found == -np.inf)


@dataclasses.dataclass(frozen=True)
class Softened(Noise):
    """Another noise, at a power below 1. It copies that one's numbers, which size the sampler's caps."""

    original: Any = None
    power: float = 0.0

    @property
    def parameter_names(self) -> list[str]:
        return list(self.original.parameter_names)

    def kind(self, role: str) -> str:
        return str(self.original.kind(role))

    def support(self, parameters: Mapping[str, float] = NO_PARAMETERS) -> tuple[int, float]:
        return 0, math.inf

    def log_likelihood(self, true: Any, parameters: Mapping[str, float] = NO_PARAMETERS) -> np.ndarray:
        return tempered(*soft_terms(self.original, np.asarray(true), parameters), self.power)


def softened(observations: Observations, power: float) -> Observations:
    """The same observations, at a power below 1."""
    items = [copy.copy(item) for item in observations]
    for item in items:
        numbers = {
            name: getattr(item.noise, name)
            for name in ("count", "detection", "dispersion", "background", "lower")
        }
        item.noise = Softened("softened", **numbers, original=item.noise, power=power)
    return Observations(observations.model, items)
