"""Reasons to doubt a fit, and the size of two biases that its intervals leave out."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from metamodel.inference.surface import (
    CUBIC_LEVEL,
    Surface,
    count_terms,
    cubic_terms,
    features,
    gradient_map,
    projector,
)

MATERIAL = 0.25  # a bias of this many standard errors takes 0.7 points off the coverage of a 95% interval
_SHARP = 2.3  # standard errors by which K1 must fall short of K2; chance does that to about 2% of fits
_RUN = 4  # neighbouring increments of a filter are correlated, so their noise is measured in runs


class Caution(NamedTuple):
    """A warning: a stable `code` for programs and a `message` for people."""

    code: str
    message: str

    def __str__(self) -> str:
        return self.message


def of_surface(surface: Surface, names: Sequence[str]) -> tuple[Caution, ...]:
    """The warnings that hold for both targets."""
    found = []
    terms = count_terms(surface.dimension, 3)
    if not surface.concave:
        message = "the fit is not concave, so the estimate is not a maximum; widen the design or add points"
        found.append(Caution("not_concave", message))
    if np.isfinite(surface.peak).all() and not _within_design(surface):
        beyond = (surface.peak < surface.z.min(axis=0)) | (surface.peak > surface.z.max(axis=0))
        which = f" of {', '.join(np.array(names)[beyond])}" if beyond.any() else ""
        message = (
            f"the estimate{which} lies outside the design, so it is an extrapolation; simulate at points on "
            "both sides of it"
        )
        found.append(Caution("outside_design", message))
    if math.isnan(surface.cubic_p_value):
        message = (
            f"the cubic test needs {terms + 1} points with at least 4 values of each parameter, so nothing "
            "shows that a quadratic is adequate; add points"
        )
        found.append(Caution("cubic_untested", message))
    elif surface.cubic_p_value < CUBIC_LEVEL:
        message = (
            f"the cubic test fails (p = {surface.cubic_p_value:.2g}): the log-likelihood is not quadratic "
            "across the design, so the estimate is biased; narrow the design or down-weight far points"
        )
        found.append(Caution("cubic_test", message))
    if surface.discounts is not None and surface.effective_points < 2 * terms:
        message = (
            f"down-weighting left only {surface.effective_points:.1f} effective points of {len(surface.z)}; "
            "add points near the estimate"
        )
        found.append(Caution("few_effective_points", message))
    return tuple(found)


def _within_design(surface: Surface) -> bool:
    """Inside the points' box, and inside the ellipse around them, which matters for a slanted design."""
    z, peak = surface.z, surface.peak
    if (peak < z.min(axis=0)).any() or (peak > z.max(axis=0)).any():
        return False
    precision = np.linalg.pinv(z.T @ z)
    return bool(peak @ precision @ peak <= np.einsum("mi,ij,mj->m", z, precision, z).max())


def is_material(shifts: np.ndarray, errors: np.ndarray) -> np.ndarray:
    """Which of these biases, in standard errors of the estimate, are clearly too large to ignore."""
    return np.abs(shifts) > np.maximum(MATERIAL + 2 * errors, 3 * errors)


def noise_shift(surface: Surface, table: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """How far uneven noise holds the peak from the log-likelihood's, and the standard error of that, in z.

    The log-likelihood exceeds the mean of its simulations by about half their variance, so a trend in that
    variance moves the maximum. The variance at each point is taken as the sum of squared residuals over short
    runs of observations, which shows a trend that the squared residual of the total would hide.
    """
    runs = np.add.reduceat(table, np.arange(0, table.shape[1], _RUN), axis=1)
    runs -= surface.regressors @ (surface.projector @ runs)
    spare = np.maximum(1 - surface.leverages, 1e-9)
    squares = surface.precisions * np.einsum("mk,mk->m", runs, runs) / spare
    residuals = squares - surface.regressors @ (surface.projector @ squares)
    # The gap at a point is σ²/2w, and the fit weights it by w.
    precision = np.average(surface.precisions, weights=surface.discounts)
    influence = np.linalg.solve(-4 * precision * surface.c, gradient_map(surface.peak)) @ surface.projector
    return influence @ squares, np.sqrt(influence**2 @ (residuals**2 / spare))


def of_noise(bias: np.ndarray, names: Sequence[str]) -> tuple[Caution, ...]:
    """The warning for a `bias` from uneven noise, in standard errors of the proxy."""
    if not bias.any():
        return ()
    message = (
        f"simulation noise varies across the design and may bias the proxy for {names[int(bias.argmax())]} "
        f"by about {bias.max():.2g} standard errors; use more particles or a better filter (more points do "
        "not help)"
    )
    return (Caution("uneven_noise", message),)


def of_sharpness(
    surface: Surface, total: np.ndarray, noise: np.ndarray, degrees: float
) -> tuple[Caution, ...]:
    """Warn if K1 is clearly below K2. `total` is the spread of slopes, of which `noise` is simulation noise.

    A likelihood has K1 = K2, and by the Cramér-Rao bound a sharper surface needs a larger K1 if its peak is
    unbiased. A smaller one suggests that the filter's own preference for some values has sharpened the
    surface.
    """
    if not surface.concave or degrees < 1:
        return ()
    dimension = surface.dimension
    values, directions = np.linalg.eigh(-2 * surface.c)
    unit = (directions / np.sqrt(values)).T
    spread, floor = (np.trace(unit @ matrix @ unit.T) / dimension for matrix in (total, noise))
    blur = np.mean((2 * surface.curvature_errors(unit)) ** 2) / (1 + floor) ** 2
    if spread >= (1 + floor) * math.exp(-_SHARP * math.sqrt((2 / degrees + blur) / dimension)):
        return ()
    message = (
        f"K1 is only {max(spread - floor, 0):.2g} times K2, so proxy intervals are narrower than this "
        "curvature should allow; unless the data vary less than the model says, use more particles or "
        "estimate K1 from simulated data sets"
    )
    return (Caution("too_sharp", message),)


def cubic_bias(surface: Surface) -> np.ndarray:
    """The (d, cubic terms) map from the true cubic coefficients to the shift that they give the peak."""
    # The complex step differentiates a polynomial to rounding error.
    true_slopes = cubic_terms(surface.peak + 1e-20j * np.eye(surface.dimension)).imag / 1e-20
    fitted_slopes = gradient_map(surface.peak) @ surface.projector @ cubic_terms(surface.z)
    return np.linalg.solve(-2 * surface.c, fitted_slopes - true_slopes)


def cubic_contrasts(
    contrasts: np.ndarray, z: np.ndarray, totals: np.ndarray
) -> tuple[np.ndarray, np.ndarray] | None:
    """Linear combinations of the third-order coefficients of a cubic fit, and their standard errors.

    The errors allow for uneven noise. None if the points cannot fix a cubic.
    """
    regressors = np.hstack([features(z), cubic_terms(z)])
    mapping = projector(regressors, np.ones(len(z))) if len(z) > regressors.shape[1] else None
    if mapping is None:
        return None
    influence, centred = contrasts @ mapping[count_terms(z.shape[1]) :], totals - totals.mean()
    residuals = centred - regressors @ (mapping @ centred)
    leverages = np.einsum("mp,pm->m", regressors, mapping)
    return influence @ centred, np.sqrt(influence**2 @ (residuals**2 / np.maximum(1 - leverages, 1e-9)))
