"""The peaks of a density that is known exactly, and their widths, for proposals. An error costs only speed.

A climb follows the slope. Each round after it fits a quadratic to points about one standard deviation apart,
and takes a Newton step. Steps that wide see the bulk of a peak, and not its tip.
"""

import itertools
from collections.abc import Callable
from typing import Protocol

import numpy as np
from scipy import linalg

from abm_models.support.interrupts import check_stop

_MOST_ROUNDS, _MOST_HALVINGS = 12, 8
_LIGHTEST = 7.0  # how far the log of a peak's mass may fall below the greatest
_FLATTEST = 0.04  # curvature, so that a round widens the steps 5 times at most


class Surface(Protocol):
    """A log-density. A slope costs as much as `slope_cost` of its values."""

    @property
    def slope_cost(self) -> float: ...

    def __call__(self, point: np.ndarray, /) -> float: ...

    def sloped(self, point: np.ndarray, /) -> tuple[float, np.ndarray]: ...


def climbed(surface: Surface, point: np.ndarray, effort: float = 1.0) -> np.ndarray:
    """The highest point that L-BFGS finds from here."""
    from scipy.optimize import minimize  # slow to import

    best = first = surface(point), point

    def depth(point: np.ndarray) -> tuple[float, np.ndarray]:
        nonlocal best
        check_stop()
        level, slope = surface.sloped(point)
        best = (level, point.copy()) if level > best[0] else best
        return (first[0] - level, -slope) if level > -np.inf else (1e3, 0 * point)

    if len(point) and first[0] > -np.inf:
        options = {
            "maxfun": int(effort * (50 + len(point))),
            "ftol": 1e-7 / effort**4,
            "gtol": 1e-3 / effort**2,
        }
        minimize(depth, point, jac=True, method="L-BFGS-B", options=options)
    return best[1]


def quadratic(height: Callable[[np.ndarray], float], n: int) -> tuple[np.ndarray, np.ndarray]:
    """The slope at 0, and minus the second derivatives, from unit steps."""
    axes, level = np.eye(n), height(np.zeros(n))
    ahead, behind = np.array([[height(axis), height(-axis)] for axis in axes]).T
    bends = np.diag(2 * level - ahead - behind)
    for i, j in itertools.combinations(range(n), 2):
        check_stop()
        across = 2 * level - height(axes[i] + axes[j]) - height(-axes[i] - axes[j])
        bends[i, j] = bends[j, i] = (across - bends[i, i] - bends[j, j]) / 2
    return (ahead - behind) / 2, bends


def _fitted(surface: Surface, centre: np.ndarray, factor: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The same along a factor's columns: from the slopes, where that is cheaper."""
    if (n := len(centre)) <= 2 * surface.slope_cost:
        return quadratic(lambda z: surface(centre + factor @ z), n)
    check_stop()
    levels, slopes = zip(*map(surface.sloped, centre + np.vstack([factor.T, -factor.T])), strict=True)
    if min(levels) == -np.inf:
        return centre, np.full((n, n), np.nan)
    bends = np.subtract(slopes[n:], slopes[:n]) @ factor
    return np.subtract(levels[:n], levels[n:]) / 2, (bends + bends.T) / 4


def _round(surface: Surface, centre: np.ndarray, factor: np.ndarray) -> tuple[np.ndarray, np.ndarray, bool]:
    """A better centre and factor, and whether they had all but settled."""
    with np.errstate(all="ignore"):
        slope, bends = _fitted(surface, centre, factor)
    if not np.isfinite(bends).all():  # a step went past the edge of the support
        return centre, factor / 3, False
    curvatures, axes = np.linalg.eigh(bends)
    whitening = axes / np.sqrt(np.maximum(np.abs(curvatures), _FLATTEST))
    step, level = whitening.T @ slope, surface(centre)
    tried = (centre + factor @ whitening @ step / 2**n for n in range(_MOST_HALVINGS))
    settled = step @ step < 0.3 + 0.05 * len(step) and np.all((curvatures > 0.5) & (curvatures < 2))
    return next((x for x in tried if surface(x) > level), centre), factor @ whitening, bool(settled)


def peak(surface: Surface, centre: np.ndarray, factor: np.ndarray) -> tuple[np.ndarray, np.ndarray, bool]:
    """The centre and the Cholesky factor of the peak near a point, and whether the rounds settled."""
    settled = False
    for _ in range(_MOST_ROUNDS if surface(centre) > -np.inf else 0):
        centre, factor, settled = _round(surface, centre, factor)
        if settled:
            break
    triangle = linalg.qr(factor.T, mode="r")[0].T
    return centre, triangle * np.sign(np.diag(triangle)), settled


def more_peaks(
    surface: Surface,
    centres: np.ndarray,
    factors: np.ndarray,
    points: np.ndarray,
    lightest: float = _LIGHTEST,
) -> tuple[np.ndarray, np.ndarray]:
    """The peaks that are known, and those above some points that hold enough mass to join them."""

    def mass(centre: np.ndarray, factor: np.ndarray) -> float:
        return float(surface(centre) + np.log(np.diag(factor)).sum())

    def is_new(point: np.ndarray) -> bool:
        gaps = np.linalg.solve(factors, (point - centres)[..., None])
        return bool(((gaps**2).sum(axis=(1, 2)) > 1 + 0.1 * len(point)).all())

    for point in points:
        if is_new(point := climbed(surface, point)) and surface(point) > surface(centres[0]) - 4 * lightest:
            centre, factor, settled = peak(surface, point, factors[0])
            if (
                settled
                and is_new(centre)
                and mass(centre, factor) > max(map(mass, centres, factors)) - lightest
            ):
                centres, factors = np.vstack([centres, centre]), np.vstack([factors, factor[None]])
    return centres, factors
