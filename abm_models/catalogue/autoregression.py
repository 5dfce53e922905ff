"""A first-order vector autoregression seen through noise (Park, arXiv:2311.09446)."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from abm_models.catalogue.independent import normal_log_density
from abm_models.language.simulator import Simulator
from abm_models.support.errors import InputError, whole_number


@dataclass(frozen=True)
class Autoregression(Simulator):
    """X_t = Φ X_{t-1} + N(0, I) and Y_t = X_t + N(0, I), where Φ has `diagonal` and elsewhere `coupling`.

    The paper gives no law for the first state; here it is N(0, I).
    """

    dimension: int = 10
    diagonal: float = -0.3
    coupling: float = 0.02

    def __post_init__(self) -> None:
        whole_number("dimension", self.dimension, 1)
        if not math.isfinite(self.diagonal + self.coupling):
            raise InputError(f"diagonal and coupling must be finite, not {self.diagonal} and {self.coupling}")

    def _transition(self, states: np.ndarray) -> np.ndarray:
        """Φ applied to each row."""
        return (self.diagonal - self.coupling) * states + self.coupling * states.sum(axis=-1, keepdims=True)

    def start(self, n_particles: int, rng: np.random.Generator) -> np.ndarray:
        return rng.standard_normal((n_particles, self.dimension))

    def step(self, states: Any, time: int, rng: np.random.Generator) -> np.ndarray:
        return self._transition(states) + rng.standard_normal(states.shape)

    def log_density(self, states: Any, observation: Any, time: int) -> np.ndarray:
        return normal_log_density(np.asarray(observation, dtype=float) - states, 1.0)

    def observe(self, states: Any, time: int, rng: np.random.Generator) -> np.ndarray:
        return states + rng.standard_normal(states.shape)

    def log_likelihoods(self, data: Any) -> np.ndarray:
        """The exact log p(y_t | earlier y) for each row of `data`, by the Kalman filter. NaN is a gap."""
        rows = np.asarray(data, dtype=float).reshape(len(data), -1)
        if rows.shape[1] != self.dimension:
            raise InputError(f"the data must have {self.dimension} columns, not {rows.shape[1]}")
        identity = np.eye(self.dimension)
        mean, covariance, result = np.zeros(self.dimension), identity, np.zeros(len(rows))
        for time, row in enumerate(rows):
            seen = ~np.isnan(row)
            error, spread = (row - mean)[seen], (covariance + identity)[np.ix_(seen, seen)]
            precision = np.linalg.inv(spread)
            result[time] = -(error @ precision @ error + np.linalg.slogdet(2 * np.pi * spread)[1]) / 2
            gain = covariance[:, seen] @ precision
            mean = self._transition(mean + gain @ error)
            covariance = self._transition(self._transition(covariance - gain @ covariance[seen]).T) + identity
        return result
