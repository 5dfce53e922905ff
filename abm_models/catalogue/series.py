"""The test models of Park (arXiv:2311.09446): independent values, autoregression and volatility."""

import math
from abc import abstractmethod
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import gammaln, logsumexp, xlogy

from abm_models.language.simulator import Simulator
from abm_models.support.errors import InputError, whole_number
from abm_models.support.parallel import Seed, seed_sequence


class _Independent(Simulator):
    """The state is drawn afresh at each time, so all times can be simulated at once."""

    def step(self, states: Any, time: int, rng: np.random.Generator) -> np.ndarray:
        return self.start(len(states), rng)

    def simulate(self, steps: int, seed: Seed = None) -> np.ndarray:
        rng = np.random.default_rng(seed_sequence(seed))
        return self.observe(self.start(whole_number("steps", steps) + 1, rng), 0, rng)

    @abstractmethod
    def log_likelihoods(self, data: Any) -> np.ndarray:
        """The exact log-likelihood of each observation."""

    def simulate_log_likelihoods(self, data: Any, seed: Seed = None, n_particles: int = 1) -> np.ndarray:
        """The increments of a bootstrap filter, in distribution, without its loop over time. No gaps."""
        rng = seed if isinstance(seed, np.random.Generator) else np.random.default_rng(seed_sequence(seed))
        repeated = np.repeat(np.asarray(data, dtype=float), whole_number("n_particles", n_particles, 1), 0)
        values = self.log_density(self.start(len(repeated), rng), repeated, 0)
        if n_particles == 1:
            return values
        return logsumexp(values.reshape(-1, n_particles), axis=1) - np.log(n_particles)


@dataclass(frozen=True)
class GammaPoisson(_Independent):
    """X ~ Gamma(`shape`, `rate`) and Y ~ Poisson(X), so that Y is negative binomial."""

    shape: float = 1.0
    rate: float = 1.0

    def __post_init__(self) -> None:
        if not (0 < self.shape < np.inf and 0 < self.rate < np.inf):
            raise InputError(f"shape and rate must be positive, not {self.shape} and {self.rate}")

    def start(self, n_particles: int, rng: np.random.Generator) -> np.ndarray:
        return rng.gamma(self.shape, 1 / self.rate, n_particles)

    def log_density(self, states: Any, observation: Any, time: int) -> np.ndarray:
        return xlogy(observation, states) - states - gammaln(observation + 1)

    def observe(self, states: Any, time: int, rng: np.random.Generator) -> np.ndarray:
        return rng.poisson(states)

    def log_likelihoods(self, data: Any) -> np.ndarray:
        counts = np.asarray(data, dtype=float)
        ways = gammaln(counts + self.shape) - gammaln(self.shape) - gammaln(counts + 1)
        return ways + self.shape * np.log(self.rate) - (counts + self.shape) * np.log1p(self.rate)


@dataclass(frozen=True, eq=False)
class NormalMean(_Independent):
    """X ~ Normal(`mean`, `state_sd`²) and Y ~ Normal(X, `noise_sd`²). The mean is a number or a vector.

    The paper uses `mean=(1, 1)`, and `state_sd=30` for its comparison with pseudo-marginal MCMC.
    """

    mean: Any = 0.0
    state_sd: float = 1.0
    noise_sd: float = 1.0

    def __post_init__(self) -> None:
        if np.ndim(self.mean) > 1 or not np.isfinite(self.mean).all():
            raise InputError(f"mean must be a finite number or a list of them, not {self.mean!r}")
        if not (0 <= self.state_sd < np.inf and 0 < self.noise_sd < np.inf):
            raise InputError("state_sd must be 0 or more, and noise_sd must be positive")

    def start(self, n_particles: int, rng: np.random.Generator) -> np.ndarray:
        return self.mean + self.state_sd * rng.standard_normal((n_particles, *np.shape(self.mean)))

    def log_density(self, states: Any, observation: Any, time: int) -> np.ndarray:
        return normal_log_density(observation - states, self.noise_sd)

    def observe(self, states: Any, time: int, rng: np.random.Generator) -> np.ndarray:
        return states + self.noise_sd * rng.standard_normal(states.shape)

    def log_likelihoods(self, data: Any) -> np.ndarray:
        errors = np.asarray(data, dtype=float) - self.mean
        return normal_log_density(errors, np.hypot(self.state_sd, self.noise_sd))


def normal_log_density(errors: np.ndarray, sd: float) -> np.ndarray:
    """The log-density of each row of independent normal errors. An entry that is NaN was not observed."""
    terms = -((errors / sd) ** 2 + np.log(2 * np.pi * sd**2)) / 2
    return np.nansum(terms.reshape(len(terms), -1), axis=1)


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
