"""The peaks of a density that is known exactly, and their widths, for proposals. An error costs only speed.

Each round fits a quadratic to points about one standard deviation apart and takes a Newton step. Steps that
wide see the bulk of a peak, and not its tip, and they need no gradient.
"""

import itertools
from collections.abc import Callable

import numpy as np
from scipy import linalg

from abm_models.runtime.proposals import Density
from abm_models.support.interrupts import check_stop

_MOST_ROUNDS, _MOST_HALVINGS = 15, 8
_LIGHTEST = 7.0  # how far the log of a peak's mass may fall below the greatest
_FLATTEST = 0.04  # curvature, so that a round widens the steps 5 times at most


def _quadratic(height: Callable[[np.ndarray], float], n: int) -> tuple[np.ndarray, np.ndarray]:
    """The slope at 0, and minus the second derivatives, from unit steps."""
    axes, level = np.eye(n), height(np.zeros(n))
    ahead, behind = np.array([[height(axis), height(-axis)] for axis in axes]).T
    bends = np.diag(2 * level - ahead - behind)
    for i, j in itertools.combinations(range(n), 2):
        check_stop()
        across = 2 * level - height(axes[i] + axes[j]) - height(-axes[i] - axes[j])
        bends[i, j] = bends[j, i] = (across - bends[i, i] - bends[j, j]) / 2
    return (ahead - behind) / 2, bends


def _round(
    log_density: Density, centre: np.ndarray, factor: np.ndarray
) -> tuple[np.ndarray, np.ndarray, bool]:
    """A better centre and factor, and whether they had all but settled."""
    with np.errstate(invalid="ignore"):
        slope, bends = _quadratic(lambda z: log_density(centre + factor @ z), len(centre))
    if not np.isfinite(bends).all():  # a step went past the edge of the support
        return centre, factor / 2, False
    curvatures, axes = np.linalg.eigh(bends)
    whitening = axes / np.sqrt(np.maximum(np.abs(curvatures), _FLATTEST))
    step, level = whitening.T @ slope, log_density(centre)
    tried = (centre + factor @ whitening @ step / 2**n for n in range(_MOST_HALVINGS))
    settled = step @ step < 0.3 and np.all((curvatures > 0.5) & (curvatures < 2))
    return next((x for x in tried if log_density(x) > level), centre), factor @ whitening, bool(settled)


def _peak(
    log_density: Density, centre: np.ndarray, factor: np.ndarray
) -> tuple[np.ndarray, np.ndarray] | None:
    """The centre and the Cholesky factor of the peak above a point, if the rounds settle."""
    for _ in range(_MOST_ROUNDS if log_density(centre) > -np.inf else 0):
        centre, factor, settled = _round(log_density, centre, factor)
        if settled:
            triangle = linalg.qr(factor.T, mode="r")[0].T
            return centre, triangle * np.sign(np.diag(triangle))
    return None


def peaks_near(
    log_density: Density, points: np.ndarray, others: np.ndarray, factor: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The centres and factors of the distinct peaks above some points; none unless each has one.

    Peaks above the `others` join them if they hold enough mass. `factor` is a first guess at their shape.
    """
    centres, factors, heaviest = list[np.ndarray](), list[np.ndarray](), -np.inf
    for index, point in enumerate([*points, *others]):
        if (found := _peak(log_density, point, factors[0] if factors else factor)) is None:
            if index < len(points):
                return points[:0], np.zeros((0, *factor.shape))
            continue
        centre, shape = found
        heaviest = max(heaviest, mass := log_density(centre) + np.log(np.diag(shape)).sum())
        new = all(np.linalg.norm(np.linalg.solve(shape, centre - known)) > 1 for known in centres)
        if new and (index < len(points) or mass > heaviest - _LIGHTEST):
            centres.append(centre)
            factors.append(shape)
    return np.array(centres), np.array(factors)
