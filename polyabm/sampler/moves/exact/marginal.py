"""The density of the parameters with the trajectory summed out, within some caps; and where it peaks."""

import math
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from abm_models.runtime.charts import Chart
from abm_models.runtime.peaks import climbed
from abm_models.runtime.priors import Priors
from pf.filters.exact import Likelihood, Pass

_NUDGE = 3e-8  # on the free scale


@dataclass(eq=False)
class Point:
    """`found` is `None` where the prior rules the values out, or the model does with an `error`."""

    free: np.ndarray
    log_prior: float
    found: Pass | None = None
    error: ValueError | None = None
    slope: np.ndarray | None = None

    @property
    def level(self) -> float:
        return self.log_prior + self.found.log_likelihood if self.found else -math.inf


@dataclass(frozen=True, eq=False)
class Marginal:
    """As a `Surface`, it is over a loose chart. If it is `flat`, the priors only give ranges."""

    likelihood: Likelihood
    priors: Priors
    levels: np.ndarray
    flat: bool = False

    @cached_property
    def chart(self) -> Chart:
        return Chart.loose(self.priors)

    def at(self, free: np.ndarray) -> Point:
        point = Point(free, self.priors.log_prior(free))
        if point.log_prior > -math.inf:
            point.log_prior *= not self.flat
            try:
                point.found = self.likelihood.within(self.priors.values(free), self.levels)
            except ValueError as error:
                point.error = error
        return point

    def slope(self, point: Point) -> np.ndarray:
        """On the free scale; 0 where there is none. It is a fixed function of the point, and may be rough."""
        if point.slope is None:
            point.slope = np.zeros(len(point.free))
            with suppress(ValueError):
                if point.found:
                    nudged = self.priors.values(point.free + _NUDGE)
                    changes, gaps = self.likelihood.changes(point.found, nudged), nudged - point.found.values
                    by_value = changes / (gaps + (gaps == 0))
                    point.slope = changes / _NUDGE if self.flat else self.priors.slope(point.free, by_value)
        return point.slope

    def probe(self, free: np.ndarray) -> tuple[Point, np.ndarray]:
        return (point := self.at(free)), self.slope(point)

    @cached_property
    def slope_cost(self) -> float:
        """In passes."""
        return self.likelihood.slope_work(self.levels) / self.likelihood.work(self.levels)

    def __call__(self, u: np.ndarray) -> float:
        level = self.at(free := self.chart.free(u)).level
        return level + self.chart.charted(free)[1] if level > -math.inf else -math.inf

    def sloped(self, u: np.ndarray) -> tuple[float, np.ndarray]:
        point, slope = self.probe(free := self.chart.free(u))
        _, log_volume, slope = self.chart.charted(free, slope)
        if point.level > -math.inf and np.isfinite(slope).all():
            return point.level + log_volume, slope
        return -math.inf, np.zeros(len(u))

    def climbed(self, free: np.ndarray, effort: float = 1.0) -> np.ndarray:
        """The peak above some free parameters."""
        return self.chart.free(climbed(self, self.chart.charted(free)[0], effort))

    def raised(self, free: np.ndarray, drop: bool = False) -> "Marginal | None":
        """With higher caps, if these leave a point in doubt. See `Likelihood.raised`."""
        found = self.at(free).found
        levels = self.likelihood.raised(found, drop) if found else None
        return None if levels is None else replace(self, levels=levels)

    def settled(
        self, free: np.ndarray, drop: bool = False, effort: float = 1.0
    ) -> tuple["Marginal", np.ndarray]:
        """Climb, and raise the caps, until they leave the peak in no doubt."""
        marginal, free = self, self.climbed(free, effort)
        while higher := marginal.raised(free, drop):
            marginal, free = higher, higher.climbed(free, effort)
        return marginal, free
