"""Stochastic volatility with heavy-tailed returns (Park, arXiv:2311.09446)."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from abm_models.language.simulator import Simulator
from abm_models.support.errors import InputError


@dataclass(frozen=True)
class StochasticVolatility(Simulator):
    """A return is exp(s_t) times a Student variable on `degrees` degrees of freedom.

    The log-volatility s_t is a stationary autoregression, with correlation `persistence` (the paper's κ) and
    standard deviation `scale` (τ).
    """

    persistence: float = 0.8
    scale: float = 1.0
    degrees: float = 5.0

    def __post_init__(self) -> None:
        if not -1 <= self.persistence <= 1:
            raise InputError(f"persistence must lie from -1 to 1, not {self.persistence}")
        if not (0 <= self.scale < math.inf and 0 < self.degrees < math.inf):
            raise InputError("scale must be 0 or more, and degrees must be positive")

    def start(self, n_particles: int, rng: np.random.Generator) -> np.ndarray:
        return rng.normal(0, self.scale, n_particles)

    def step(self, states: Any, time: int, rng: np.random.Generator) -> np.ndarray:
        shocks = rng.normal(0, self.scale * math.sqrt(1 - self.persistence**2), len(states))
        return self.persistence * states + shocks

    def log_density(self, states: Any, observation: Any, time: int) -> np.ndarray:
        half = (self.degrees + 1) / 2
        constant = math.lgamma(half) - math.lgamma(self.degrees / 2) - math.log(math.pi * self.degrees) / 2
        with np.errstate(over="ignore"):  # a volatility near zero gives a density of zero
            return constant - states - half * np.log1p((observation * np.exp(-states)) ** 2 / self.degrees)

    def observe(self, states: Any, time: int, rng: np.random.Generator) -> np.ndarray:
        return np.exp(states) * rng.standard_t(self.degrees, len(states))
