"""Two test models of Park (arXiv:2311.09446), in which each observation has a hidden value of its own."""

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
