"""The results of many filter runs: pooled at one point, or laid out on a grid."""

import itertools
import math
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy.special import logsumexp

from abm_models.support import pages
from abm_models.support.errors import InputError
from pf.filters import plots
from pf.filters.choice import explained, variance_of
from pf.filters.failure import Failure

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def _log_mean(log_likelihoods: np.ndarray) -> Any:
    return logsumexp(log_likelihoods, axis=-1) - math.log(log_likelihoods.shape[-1])


@dataclass(frozen=True, eq=False, repr=False)
class Replicates:
    """Independent runs of one filter. `increments` is (run, time). `failure` is set if all are zero."""

    increments: np.ndarray
    method: str
    reason: str
    n_particles: int
    failure: Failure | None

    @property
    def log_likelihoods(self) -> np.ndarray:
        """Each run's estimate."""
        return self.increments.sum(axis=1)

    @property
    def log_likelihood(self) -> float:
        """The log of the mean likelihood. The mean of the logs would be too low, by half their variance."""
        return float(_log_mean(self.log_likelihoods))

    @property
    def standard_error(self) -> float:
        """Of `log_likelihood`, by the delta method. It is too small if `variance` is well above 1."""
        if self.failure is not None or len(self.increments) < 2:
            return math.nan
        return float(
            np.exp(self.log_likelihoods - self.log_likelihood).std(ddof=1) / len(self.increments) ** 0.5
        )

    @property
    def variance(self) -> float:
        """Of one run's log-likelihood; infinite if any run's estimate is zero."""
        return variance_of(self.log_likelihoods)

    def facts(self) -> list[tuple[str, Any]]:
        """The names and values that printing it shows."""
        facts = [
            ("log-likelihood", f"{self.log_likelihood:.3f} (standard error {self.standard_error:.2g})"),
            ("variance of one run", f"{self.variance:.3g}"),
            ("method", explained(self.method, self.reason)),
            ("runs", f"{len(self.increments):,} of {self.n_particles:,} particles"),
        ]
        if self.failure is not None:
            return [*facts, (self.failure.kind, self.failure.message)]
        if self.variance > 4:
            facts.append(
                ("caution", "the runs differ too much to trust the standard error; use more particles")
            )
        return facts

    def __repr__(self) -> str:
        return "\n".join(f"{name}: {value}" for name, value in self.facts())

    def _repr_html_(self) -> str:
        return pages.fragment([pages.facts(self.facts())])


@dataclass(frozen=True, eq=False, repr=False)
class Smoothing(Replicates):
    """Replicates, with the smoothed `mean` state and its Monte Carlo `error`, as in `Run.smoothed`."""

    mean: Any
    error: Any


@dataclass(frozen=True, eq=False)
class Surface:
    """Log-likelihoods on a grid. `estimates` has an axis for each parameter, then one for the repeats."""

    grid: dict[str, np.ndarray]
    estimates: np.ndarray = field(repr=False)
    method: str

    @property
    def log_likelihood(self) -> np.ndarray:
        """The log of the mean likelihood at each point."""
        return _log_mean(self.estimates)

    @property
    def best(self) -> dict[str, float]:
        """The point with the highest estimate."""
        if not np.isfinite(self.estimates).any():
            raise InputError("the estimate is zero at every point; run pf.filter at one to see why")
        index = np.unravel_index(np.argmax(self.log_likelihood), self.estimates.shape[:-1])
        return {name: float(values[i]) for (name, values), i in zip(self.grid.items(), index, strict=True)}

    def to_frame(self) -> pd.DataFrame:
        """One row for each point."""
        frame = pd.DataFrame(itertools.product(*self.grid.values()), columns=list(self.grid))
        return frame.assign(log_likelihood=self.log_likelihood.ravel())

    def plot(self, depth: float = 25.0) -> "Figure":
        """A curve or a map, down to `depth` below the peak. Further parameters are maximised over."""
        return plots.plot_surface(list(self.grid), list(self.grid.values()), self.log_likelihood, depth)

    def _repr_html_(self) -> str:
        return pages.fragment([pages.picture(self.plot(), "The log-likelihood over the grid")])
