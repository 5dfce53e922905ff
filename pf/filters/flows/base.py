"""What the particle filter asks of a model and its data."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from pf.filters.particles import each

Moved = tuple[Any, np.ndarray | None]  # children, and the log factors of their weights (None for no change)


class Randomness(NamedTuple):
    """A generator for Python code, and a stream for kernels."""

    rng: np.random.Generator
    stream: np.ndarray


class Flow(ABC):
    """Proposals and weights at fixed parameter values. A flow serves one run at a time.

    The weights after `move` must be those of the filter, p(state | data so far), whatever the proposal.
    """

    guided = False  # whether those weights undo a guess at later data, so that their ESS says little

    def look_ahead(self, states: Any, log_weights: np.ndarray, time: int) -> np.ndarray | None:
        """Log factors by which the parents of `time` are weighed before resampling, if there are any."""
        return None

    @abstractmethod
    def move(self, states: Any, parents: np.ndarray, time: int, random: Randomness) -> Moved:
        """A child at `time` of each parent. `states` is None at time 0, and must be left as it is."""


class Problem(ABC):
    """A model and its data, checked and laid out once for any number of runs and parameter values."""

    model: Any
    n_times: int
    observed: np.ndarray  # whether anything is weighed at each time
    noise_names: list[str]  # parameters that the observations name
    methods: tuple[str, ...] = ("bootstrap", "alive")
    particle_bytes: float
    model_bytes = 0.0  # of the Python objects behind a living particle, which its history does not keep
    falling = False  # whether the data have probabilities, not densities, so that no increment is positive

    @abstractmethod
    def flow(self, model: Any, noise: Mapping[str, float], method: str, **options: Any) -> Flow:
        """The flow of a method, for the model and the named noise parameters at some values."""

    def noise(self, model: Any, given: Mapping[str, float]) -> dict[str, float]:
        """The values of `noise_names`: from `given`, or else the model's."""
        return {}

    def mean(self, states: Any, weights: np.ndarray) -> Any:
        """The weighted mean of the particles."""
        live = weights > 0  # a dead particle may hold NaN
        return each(lambda array: np.tensordot(weights[live], array[live], axes=1), states)

    def occupancy(self, states: Any) -> Any:
        """States, with any leading axes, in the form that users see."""
        return states

    def label(self, values: Any, leading: tuple[str, ...]) -> Any:
        """Name the axes of means or occupancies."""
        return values

    def refutation(self, model: Any, noise: Mapping[str, float]) -> tuple[int, str] | None:
        """The time by which the data are provably impossible, and why; None if no proof is found."""
        return None
