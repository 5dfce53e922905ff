"""Particle weights, and resampling by them."""

import math

import numpy as np

from abm_models.support.jit import kernel
from pf.kernels.stream import uniform
from pf.kernels.vector import exp, running_max, running_sum

SCHEMES = ("multinomial", "stratified", "systematic")
MULTINOMIAL, STRATIFIED, SYSTEMATIC = range(3)


@kernel(lean=True)
def reweigh(log_weights: np.ndarray, log_factors: np.ndarray, weights: np.ndarray) -> tuple[float, float]:
    """Multiply normalised weights by factors, and normalise both forms again, in place.

    Returns the log of the weighted mean factor, and the effective sample size. Carrying the old weights into
    that mean is what keeps the likelihood unbiased when a step does not resample.
    """
    top = -np.inf
    for n in range(len(weights)):
        log_weights[n] += log_factors[n]
        top = running_max(top, log_weights[n])
    if top == -np.inf:
        return top, 0.0
    total = squares = 0.0
    for n in range(len(weights)):
        weights[n] = exp(log_weights[n] - top)
    for n in range(len(weights)):  # a loop of its own, with no stores: see `guarded`
        total, squares = running_sum(total, weights[n]), running_sum(squares, weights[n] * weights[n])
    log_mean = top + math.log(total)
    for n in range(len(weights)):
        log_weights[n] -= log_mean
        weights[n] /= total
    return log_mean, total * total / squares


@kernel
def resample(weights: np.ndarray, size: int, scheme: int, stream: np.ndarray) -> np.ndarray:
    """Increasing indices, each expected `size` × its normalised weight times. Never one of weight zero."""
    points, span, offset = np.empty(size + 1), float(size), uniform(stream)
    if scheme == MULTINOMIAL:  # sorted uniforms, from exponential spacings
        span = -math.log(1 - offset)
        for n in range(size):
            points[n] = span
            span -= math.log(1 - uniform(stream))
    else:
        for n in range(size):
            points[n] = n + (uniform(stream) if scheme == STRATIFIED else offset)
    points[size] = np.inf
    # Mark the first point that falls to each weight, and then fill in between: this has few branches.
    chosen, reached, first = np.zeros(size + 1, np.int64), 0.0, 0
    for index in range(len(weights)):
        if weights[index] > 0:
            chosen[first] = index
            reached += weights[index] * span
            if scheme == MULTINOMIAL:
                while points[first] < reached:
                    first += 1
            else:  # there is one point in each unit
                first = min(int(reached), size)
                first += points[first] < reached
    for n in range(1, size):
        chosen[n] = max(chosen[n], chosen[n - 1])
    return chosen[:size]
