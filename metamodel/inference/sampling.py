"""K1, the variance across data sets of the slope of the expected simulated log-likelihood.

Each estimate is the spread T of fitted slopes, less the part of it that is simulation noise. Blocks,
independent observations and autocovariances find T within one long series. One short outbreak holds no such
replication, so there T comes from newly simulated data sets.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from metamodel.errors import FitError, check_whole
from metamodel.inference.cautions import Caution
from metamodel.inference.surface import Surface, gradient_map

METHODS = ("blocks", "independent", "autocovariance", "simulation")
FEW_DEGREES = 9  # K1 needs this many degrees of freedom, and one more for each parameter


def matrix_power(symmetric: np.ndarray, power: float) -> np.ndarray:
    """A power of each symmetric matrix, with negative eigenvalues taken as zero."""
    values, vectors = np.linalg.eigh(symmetric)
    return (vectors * np.maximum(values, 0)[..., None, :] ** power) @ np.swapaxes(vectors, -1, -2)


@dataclass(frozen=True, eq=False)
class Spread:
    """An estimate of nK1, the slope's variance for the whole data set, in standardised coordinates."""

    method: str
    total: np.ndarray  # nT
    noise: np.ndarray  # the simulation noise within `total`
    degrees_of_freedom: float
    block_size: int | None = None
    max_lag: int | None = None
    notes: tuple[Caution, ...] = ()

    @cached_property
    def clipped(self) -> bool:
        return bool(np.linalg.eigvalsh(self.total - self.noise)[0] < 0)

    @cached_property
    def matrix(self) -> np.ndarray:
        difference = self.total - self.noise
        return matrix_power(difference, 1) if self.clipped else difference

    def cautions(self, corrected: bool) -> tuple[Caution, ...]:
        """What is doubtful about this estimate. A `corrected` test already allows for its error."""
        found = list(self.notes)
        if self.clipped:
            message = (
                "K1, the sampling variance of the slope, was negative in some direction and is clipped to "
                "zero there, so proxy intervals may be too narrow; use more points or more particles"
            )
            found.append(Caution("clipped_k1", message))
        if self.degrees_of_freedom < len(self.total) + (3 if corrected else FEW_DEGREES):
            remedy = "" if corrected else "use corrected=True, or "
            message = (
                f"K1 rests on only {self.degrees_of_freedom:.3g} degrees of freedom, so proxy intervals are "
                f"unreliable; {remedy}estimate K1 from more simulated data sets"
            )
            found.append(Caution("few_blocks", message))
        return tuple(found)


def within_series(
    surface: Surface, table: np.ndarray, method: str, block_size: int | None, max_lag: int | None
) -> Spread:
    """Estimate from the (M, n) table of each observation's log-likelihoods."""
    dimension, length = surface.dimension, table.shape[1]
    if length < 2:
        raise FitError(
            "the proxy needs each observation's log-likelihood, in a table of shape (points, observations), "
            "or simulated data sets; with totals alone use target='mesle'"
        )
    slopes = (surface.projector[1 : 1 + dimension] @ table).T
    noise = surface.slope_noise(np.zeros(dimension))
    if method == "autocovariance":
        return _by_autocovariance(slopes, noise, max_lag)
    if method == "independent":
        return _by_blocks(method, slopes, noise, 1)
    size = round(length**0.4) if block_size is None else check_whole("block_size", block_size, 1, length - 1)
    return _by_blocks(method, slopes, noise, size)


def _largest_correlation(series: np.ndarray, lag: int) -> float:
    centred = series - series.mean(axis=0)
    norms = np.sqrt((centred**2).sum(axis=0))
    scaled = centred / np.where(norms > 0, norms, 1.0)
    return float(np.abs(scaled[lag:].T @ scaled[:-lag]).max())


def _by_blocks(method: str, slopes: np.ndarray, noise: np.ndarray, size: int) -> Spread:
    length, dimension = slopes.shape
    starts = np.arange(0, length, size)
    sizes = np.diff(np.r_[starts, length])[:, None]
    sums = np.add.reduceat(slopes, starts)
    deviations = (sums - sizes * slopes.mean(axis=0)) / np.sqrt(sizes)
    total = length * deviations.T @ deviations / (len(starts) - 1)
    correlation = _largest_correlation(sums, 1)
    notes: tuple[Caution, ...] = ()
    if correlation > 2 * math.sqrt(dimension * size / length):
        code, unit, remedy = "correlated_blocks", f"blocks of {size}", "raise block_size"
        if method == "independent":
            code, unit, remedy = "dependent_observations", "observations", "use method='blocks'"
        message = (
            f"the slopes of neighbouring {unit} are correlated ({correlation:.2f}), so the widths of proxy "
            f"intervals are in doubt; {remedy}"
        )
        notes = (Caution(code, message),)
    if _effective_degrees(deviations, total / length) < min(4 + dimension, (len(starts) - 1) / 2):
        message = (
            "a few stretches of the data hold most of the information, as in a single outbreak, so K1 and "
            "proxy intervals are unreliable; estimate K1 from simulated data sets"
        )
        notes += (Caution("uneven_blocks", message),)
    return Spread(method, total, noise, len(starts) - 1, block_size=size, notes=notes)


def _automatic_lag(slopes: np.ndarray) -> int:
    length, dimension = slopes.shape
    cap = max(0, min(length - 2, math.floor(10 * math.log10(length / dimension))))
    threshold = 2 * math.sqrt(dimension / length)
    return next((lag - 1 for lag in range(1, cap + 1) if _largest_correlation(slopes, lag) < threshold), cap)


def _by_autocovariance(slopes: np.ndarray, noise: np.ndarray, max_lag: int | None) -> Spread:
    length = len(slopes)
    last = _automatic_lag(slopes) if max_lag is None else check_whole("max_lag", max_lag, 0, length - 2)
    total = np.zeros_like(noise)
    for lag in range(last + 1):
        later, earlier = slopes[lag:], slopes[: length - lag]
        covariance = (later - later.mean(axis=0)).T @ (earlier - earlier.mean(axis=0)) / (length - lag - 1)
        total += covariance if lag == 0 else covariance + covariance.T
    return Spread("autocovariance", length * total, noise, length / (2 * last + 1) - 1, max_lag=last)


def across_data_sets(surface: Surface, replicates: Sequence[Surface]) -> Spread:
    """Estimate from fits to data sets that were simulated at the estimate, each with a design of its own."""
    if len(replicates) <= surface.dimension + 1:
        raise FitError(
            f"K1 by simulation needs at least {surface.dimension + 2} data sets, and is better with 50, "
            f"but there are {len(replicates)}"
        )
    if not surface.concave:
        raise FitError("the fit has no maximum at which to simulate data; widen the design or add points")
    slopes, noises, curvatures = [], [], []
    for replicate in replicates:
        z = replicate.standardise(surface.restore(surface.peak))
        ratio = surface.scale / replicate.scale
        slopes.append(ratio * (gradient_map(z) @ replicate.coefficients))
        noises.append(np.outer(ratio, ratio) * replicate.slope_noise(z) / replicate.shrinkage)
        curvatures.append(np.outer(ratio, ratio) * replicate.c)
    stretch, notes = _match_information(surface, np.array(curvatures))
    stretched = np.array(slopes) @ stretch.T
    total = np.atleast_2d(np.cov(stretched, rowvar=False))
    noise = stretch @ np.mean(noises, axis=0) @ stretch.T
    return Spread("simulation", total, noise, _effective_degrees(stretched, total), notes=notes)


def _match_information(surface: Surface, curvatures: np.ndarray) -> tuple[np.ndarray, tuple[Caution, ...]]:
    """A map that brings simulated slopes to the scale of the real data, where the two clearly differ.

    Simulated outbreaks often die out and say nothing, while the real one was recorded because it took off.
    Their slopes then vary too little to stand beside the real curvature, and intervals would be too narrow.
    K1 and K2 grow together with the information, so the ratio of curvatures supplies the missing factor.
    """
    dimension = surface.dimension
    whiten = matrix_power(-surface.c, -0.5)
    relative = whiten @ -curvatures @ whiten
    ratios, directions = np.linalg.eigh(relative.mean(axis=0))
    along = np.einsum("ik,rij,jk->rk", directions, relative, directions)
    variances = along.var(axis=0, ddof=1) / len(along)
    variances += (ratios * surface.curvature_errors((whiten @ directions).T)) ** 2
    differs = (ratios - 1) ** 2 > 4 * variances
    if (ratios[differs] <= 0).any():
        message = (
            "the simulated data sets show no curvature where the real data do, so K1 and proxy intervals are "
            "unreliable; simulate data sets that resemble the real one, for example outbreaks that take off"
        )
        return np.eye(dimension), (Caution("unlike_data", message),)
    factors = np.where(differs, ratios, 1.0) ** -0.5
    return np.linalg.inv(whiten) @ (directions * factors) @ directions.T @ whiten, ()


def _effective_degrees(slopes: np.ndarray, covariance: np.ndarray) -> float:
    """The degrees of freedom of the sample covariance: fewer than R - 1 when the slopes have heavy tails."""
    count, dimension = slopes.shape
    centred = slopes - slopes.mean(axis=0)
    distances = np.einsum("ri,ij,rj->r", centred, np.linalg.pinv(covariance), centred)
    kurtosis = np.mean(distances**2) / (dimension * (dimension + 2))  # 1 for normal slopes
    return float((count - 1) * 2 / max(3 * kurtosis - 1, 2))
