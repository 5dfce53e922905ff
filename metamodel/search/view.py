"""What the simulations in one window show: is the curvature resolved, and is a quadratic adequate?"""

from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.special import fdtrc

from metamodel.errors import FitError
from metamodel.inference.cautions import MATERIAL, cubic_bias, cubic_contrasts, is_material
from metamodel.inference.pivot import Pivot
from metamodel.inference.surface import CUBIC_LEVEL, Surface, count_terms, cubic_terms
from metamodel.inference.weighting import tuned
from metamodel.search.pooling import Pool
from metamodel.search.space import Window

RESOLVED = 3.0  # standard errors by which the weakest curvature must exceed zero
_CENTRAL = 0.5  # half-widths within which the peak counts as central
_SURROUNDINGS = 2.5  # earlier points out to this many half-widths help to measure cubic terms


@dataclass(frozen=True, eq=False)
class View:
    """A window, with all the working points and total log-likelihoods so far.

    If it is `weighted`, far points count less. For whole runs, the `pool` gave the totals.
    """

    window: Window
    points: np.ndarray
    totals: np.ndarray
    weighted: bool = False
    pool: Pool | None = None

    @cached_property
    def inside(self) -> np.ndarray:
        return self.window.contains(self.points)

    @cached_property
    def failed(self) -> np.ndarray:
        """The points in the window whose log-likelihood is minus infinity."""
        return self.inside & ~np.isfinite(self.totals)

    @cached_property
    def usable(self) -> np.ndarray:
        return self.inside & ~self.failed

    @cached_property
    def local(self) -> np.ndarray:
        return self.window.local(self.points)

    @cached_property
    def surface(self) -> Surface | None:
        """The fit in the window's own coordinates; None if there are too few usable points."""
        if self.usable.sum() < count_terms(self.points.shape[1]) + 3:
            return None
        try:
            surface = Surface.of(self.local[self.usable], self.totals[self.usable])
        except FitError:
            return None
        with suppress(FitError):
            trial, bandwidth = tuned(surface) if self.weighted else (surface, np.inf)
            surface = trial if bandwidth < np.inf and trial.degrees_of_freedom > 0 else surface
        return surface

    @cached_property
    def bowl(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The principal directions (columns), the fit's drop over a half-width along each, and its error."""
        assert self.surface is not None
        drops, directions = np.linalg.eigh(-self.surface.unpack()[2])
        return directions, drops, self.surface.curvature_errors(directions.T * (1 / self.surface.scale))

    @cached_property
    def resolution(self) -> float:
        """The weakest curvature, in standard errors."""
        return float((self.bowl[1] / self.bowl[2]).min()) if self.surface else -np.inf

    @cached_property
    def central(self) -> bool:
        if self.surface is None or not self.surface.concave:
            return False
        return bool(np.abs(self.surface.restore(self.surface.peak)).max() <= _CENTRAL)

    @cached_property
    def _named(self) -> tuple[Surface, np.ndarray]:
        """The fit along the parameters' own axes, and a rough covariance of its peak.

        For the search's purposes the sampling variance is that of a true likelihood, which needs no K1.
        """
        assert self.surface is not None
        surface = Surface.of(self.points[self.usable], self.totals[self.usable])
        surface = replace(surface, discounts=self.surface.discounts)
        return surface, np.linalg.inv(-2 * surface.c) + Pivot(surface).estimate_covariance()

    def _cubic(self, contrasts: np.ndarray, factor: float) -> tuple[np.ndarray, np.ndarray] | None:
        near = self.window.contains(self.points, factor) & np.isfinite(self.totals)
        return cubic_contrasts(contrasts, self._named[0].standardise(self.points[near]), self.totals[near])

    @cached_property
    def bias(self) -> tuple[np.ndarray, np.ndarray] | None:
        """How far cubic terms move each estimate and the error of that, in rough standard errors.

        The cubic test has little power within a narrow window, so earlier points around it help where need
        be.
        """
        if self.surface is None or not self.surface.concave:
            return None
        surface, covariance = self._named
        contrasts = cubic_bias(surface) / np.sqrt(np.diag(covariance))[:, None]
        best = self._cubic(contrasts, 1.0)
        if best is None or best[1].max() > MATERIAL / 3:
            found = [each for each in (best, self._cubic(contrasts, _SURROUNDINGS)) if each is not None]
            best = min(found, key=lambda each: each[1].max(), default=None)
        return None if best is None else (np.abs(best[0]), best[1])

    @cached_property
    def skew(self) -> np.ndarray:
        """The standard errors that cubic terms would add to both ends of each 95% interval, if material."""
        if self.surface is None or not self.surface.concave:
            return np.zeros(self.points.shape[1])
        surface, covariance = self._named
        ends = 2 * covariance / np.sqrt(np.diag(covariance))[:, None]
        found = self._cubic(cubic_terms(ends) / surface.gap(surface.peak + ends)[:, None], _SURROUNDINGS)
        return np.zeros(len(ends)) if found is None else found[0] * is_material(*found)

    @cached_property
    def adequate(self) -> bool:
        """No clear and material bias from cubic terms.

        With little noise the cubic test fails on any window, so it is waived when the bias is surely slight.
        """
        if self.surface is None or self.bias is None:
            return False
        shifts, errors = self.bias
        if not self.surface.cubic_p_value >= CUBIC_LEVEL:
            return bool((shifts + 2 * errors).max() <= MATERIAL)
        return not is_material(shifts, errors).any()

    @cached_property
    def misfit(self) -> bool:
        """Whether the residuals are large, and are the quadratic's fault rather than noise."""
        assert self.surface is not None
        surface = self.surface
        if surface.variance < 1:
            return False
        _, group, sizes = np.unique(surface.z, axis=0, return_inverse=True, return_counts=True)
        means = np.bincount(group.ravel(), surface.totals) / sizes
        pure, repeats = ((surface.totals - means[group.ravel()]) ** 2).sum(), len(surface.z) - len(sizes)
        spare = surface.degrees_of_freedom - repeats
        if repeats and spare > 0:
            ratio = max(surface.rss - pure, 0) / spare / max(pure / repeats, 1e-12)
            if fdtrc(spare, repeats, ratio) < CUBIC_LEVEL:
                return True
        return surface.cubic_p_value < CUBIC_LEVEL

    @cached_property
    def failures_cluster(self) -> bool:
        """Whether minus infinity is commoner in some parts of the window, so that moving could avoid it."""
        failed = self.failed[self.inside].astype(float)
        if failed.sum() < 3 or self.surface is None:
            return False
        trend = Surface.of(self.local[self.inside], failed)
        terms, spare = count_terms(trend.dimension) - 1, trend.degrees_of_freedom
        ratio = max(len(failed) * failed.var() - trend.rss, 0) / terms / (trend.rss / spare)
        return bool(fdtrc(terms, spare, ratio) < 0.05)
