"""Down-weighting of far points, and the choice of the next point (the 2025 revision of Park's paper).

A point's weight is multiplied by exp(-gap/bandwidth), where the gap is the fit's drop from its peak to that
point. The bandwidth, g in the paper, shrinks until the cubic test passes.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import minimize
from scipy.stats import qmc

from metamodel.errors import FitError
from metamodel.inference.surface import CUBIC_LEVEL, Surface, count_terms, features, gradient_map

_ROUNDS = 30
_ROOMY = 0.3  # above this cubic p-value, a design may look further out


@dataclass(frozen=True, eq=False)
class NextPoint:
    """Where to simulate next. `log_variation` is the log of the scaled total variation that would result."""

    point: np.ndarray
    log_variation: float
    discount: float
    bandwidth: float


def discounted(surface: Surface, bandwidth: float) -> Surface:
    """One refit, with weights discounted by the gaps of `surface`."""
    if not surface.concave:
        raise FitError("the fit is not concave, so it has no peak to weight around; widen it or add points")
    return replace(surface, discounts=np.exp(-surface.gap(surface.z) / bandwidth))


def _is_sound(trial: Surface) -> bool:
    try:
        if not trial.weights.any() or not trial.concave:
            return False
    except FitError:  # the points that still have weight are collinear
        return False
    offset = trial.peak - np.average(trial.z, axis=0, weights=trial.weights)
    return bool(offset @ offset <= 8 * trial.dimension)


def tuned(surface: Surface, bandwidth: float = math.inf, may_grow: bool = False) -> tuple[Surface, float]:
    """The discounted fit and its bandwidth. The bandwidth `may_grow` when the aim is to choose a point."""
    terms = count_terms(surface.dimension, 3)
    if math.isnan(surface.cubic_p_value):
        raise FitError(
            f"down-weighting rests on the cubic test, which needs {terms + 1} points with at least 4 values "
            "of each parameter; add points"
        )
    ceiling, backed_off = 10 * bandwidth, False
    for _ in range(_ROUNDS):
        trial = discounted(surface, bandwidth)
        sound = _is_sound(trial)
        if sound:
            surface = trial
        if not sound or trial.weights.sum() ** 2 <= terms * (trial.weights**2).sum():
            if bandwidth == math.inf:
                raise FitError("too few points lie near the peak to weight around it; add points there")
            bandwidth, backed_off = bandwidth * 1.5, True
        elif backed_off:
            return surface, bandwidth
        elif surface.cubic_p_value < CUBIC_LEVEL:
            bandwidth = float(surface.gap(surface.z).max()) if bandwidth == math.inf else bandwidth / 1.8
        elif may_grow and surface.cubic_p_value > _ROOMY and bandwidth < ceiling:
            bandwidth *= 1.3
        else:
            return surface, bandwidth
    raise FitError(f"down-weighting did not settle in {_ROUNDS} rounds; add points near the estimate")


def variation(surface: Surface, bandwidth: float, weight: float) -> Callable[[np.ndarray], np.ndarray]:
    """The log scaled total variation of the peak, as a function of (k, d) candidates for one more point."""
    inverse = (surface.projector / np.maximum(surface.weights, 1e-300)) @ surface.projector.T  # U⁻¹
    metric = np.linalg.inv(-surface.c)
    jacobian = metric @ gradient_map(surface.peak) / 2
    present = np.trace(metric @ jacobian @ inverse @ jacobian.T)

    def log_variation(z: np.ndarray) -> np.ndarray:
        x = features(z)
        omega = weight * np.exp(-surface.gap(z) / bandwidth)
        pull = x @ inverse @ jacobian.T
        leverage = np.einsum("kp,pq,kq->k", x, inverse, x)
        return np.log(present - omega * np.einsum("ki,ij,kj->k", pull, metric, pull) / (1 + omega * leverage))

    return log_variation


def next_points(surface: Surface, bandwidth: float, candidates: np.ndarray, count: int) -> np.ndarray:
    """The rows of the (k, d) candidates that are best one after another, each given those before it."""
    inverse = (surface.projector / np.maximum(surface.weights, 1e-300)) @ surface.projector.T
    root = np.linalg.cholesky(np.linalg.inv(-surface.c))
    jacobian = root.T @ root @ root.T @ gradient_map(surface.peak)
    x, omega = features(candidates), np.exp(-surface.gap(candidates) / bandwidth)
    spread, chosen = x @ inverse, []
    for _ in range(count):
        damping = omega / (1 + omega * (spread * x).sum(axis=1))
        chosen.append(best := int((damping * ((spread @ jacobian.T) ** 2).sum(axis=1)).argmax()))
        spread -= damping[best] * np.outer(spread @ x[best], spread[best])
    return np.array(chosen)


def next_point(surface: Surface, bandwidth: float, weight: float, bounds: np.ndarray | None) -> NextPoint:
    """The best point near the design and within the (d, 2) `bounds`.

    There are local minima on each side of the peak, so the search scans the box and then polishes the best
    few.
    """
    if not surface.concave:
        raise FitError("the down-weighted fit is not concave; raise the bandwidth or add points")
    low, high = surface.z.min(axis=0) - 0.5, surface.z.max(axis=0) + 0.5
    if bounds is not None:
        low = np.maximum(low, surface.standardise(bounds[:, 0]))
        high = np.minimum(high, surface.standardise(bounds[:, 1]))
        if not (low < high).all():
            raise FitError("bounds must be (low, high) pairs that overlap the design")
    objective = variation(surface, bandwidth, weight)
    scan = low + (high - low) * qmc.Sobol(surface.dimension, scramble=False).random(1024)
    candidates = np.vstack([scan, np.clip(surface.z, low, high), high])
    values = objective(candidates)
    # One point changes little, and the optimiser's tests are absolute.
    span = max(float(np.ptp(values)), 1e-12)
    polished = [
        minimize(lambda z: (objective(z[None])[0] - values.min()) / span, start, bounds=np.c_[low, high]).x
        for start in candidates[np.argsort(values)[: 4 + 2 * surface.dimension]]
    ]
    results = objective(np.array(polished))
    best = polished[int(results.argmin())]
    point = surface.restore(best) if bounds is None else np.clip(surface.restore(best), *bounds.T)
    return NextPoint(point, float(results.min()), float(np.exp(-surface.gap(best) / bandwidth)), bandwidth)
