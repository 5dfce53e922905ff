"""The loops of the backward information filter, which works on a grid of counts in log space."""

import math

import numpy as np

from abm_models.support.jit import kernel
from pf.kernels.boxes import Twist, box_max, box_sum, margin_mean
from pf.kernels.vector import guarded


@kernel(inner=True, inline=True)
def _place_box(shapes: np.ndarray, centres: np.ndarray, box: np.ndarray) -> None:
    for g in range(len(centres)):
        mean, variance, least, most = shapes[g, 0], shapes[g, 1], shapes[g, 2], shapes[g, 3]
        # Tilting a sum of Bernoulli variables raises its variance by less than it moves its mean.
        reach = 4 + 5.5 * math.sqrt(min(variance + abs(centres[g] - mean), (most - least) / 4))
        box[0, g], box[1, g] = int(max(centres[g] - reach, least)), int(min(centres[g] + reach + 1, most))


@kernel
def step_back(
    twist: Twist, bases: np.ndarray, log_pmf: np.ndarray, shapes: np.ndarray, centres: np.ndarray
) -> np.ndarray:
    """log E[ψ(next) | node] for each node of the grid (equations 32, 54 and 96). ψ must be positive.

    `log_pmf[node, g]` is the law of group g's next count, and `shapes[node, g]` its mean, variance, least and
    greatest value. Each sum runs over a box that follows the mass; `centres` remembers it for the next call.
    """
    n_groups, width = log_pmf.shape[1:]
    ones, margins = np.ones((n_groups, width)), guarded(n_groups, width)
    box, result = np.empty((3, n_groups), np.int64), np.empty(len(bases))
    for node in range(len(bases)):
        for _ in range(200):
            _place_box(shapes[node], centres[node], box)
            top = box_max(twist, bases[node], log_pmf[node], box)
            total = box_sum(twist, bases[node], log_pmf[node], top, ones, box, margins)
            settled = True
            for g in range(n_groups):
                mean = margin_mean(margins, box, g, total)
                settled = settled and abs(mean - centres[node, g]) <= 1 + (box[1, g] - box[0, g]) / 8
                centres[node, g] = mean
            if settled:
                break
        result[node] = top + math.log(total)
    return result


@kernel
def interpolate(values: np.ndarray, nodes: np.ndarray) -> np.ndarray:
    """Fill in every whole number between the nodes, along the middle axis of three.

    Each piece is a parabola whose curvature is the harmonic mean of those at its ends, or zero if they differ
    in sign. That is exact for a Gaussian guide, and does not overshoot beside a cliff.
    """
    outer, n_nodes, inner = values.shape
    result, bend = np.empty((outer, nodes[-1] + 1, inner)), np.empty((3, inner))
    for block in range(outer):
        for piece in range(n_nodes - 1):
            for side in range(2):
                m = min(max(piece + side, 1), n_nodes - 2)
                before, after = nodes[m] - nodes[m - 1], nodes[m + 1] - nodes[m]
                for j in range(inner):
                    rise = (values[block, m + 1, j] - values[block, m, j]) / after
                    bend[side, j] = (rise - (values[block, m, j] - values[block, m - 1, j]) / before) / (
                        before + after
                    )
            for j in range(inner):
                product = bend[0, j] * bend[1, j]
                bend[2, j] = 2 * product / (bend[0, j] + bend[1, j]) if product > 0 else 0.0
            left, right, length = (
                values[block, piece],
                values[block, piece + 1],
                nodes[piece + 1] - nodes[piece],
            )
            for k in range(length + 1):
                row, share, arch = result[block, nodes[piece] + k], k / length, k * (k - length)
                for j in range(inner):
                    row[j] = left[j] + share * (right[j] - left[j]) + arch * bend[2, j]
    return result


@kernel
def soften(log_likelihoods: np.ndarray, slope: float) -> np.ndarray:
    """Replace minus infinity, in each row, by a steep descent from the nearest finite value."""
    result = log_likelihoods.copy()
    for time in range(len(result)):
        row, given = result[time], log_likelihoods[time]
        for k in range(1, len(row)):
            if given[k] == -np.inf:
                row[k] = row[k - 1] - slope
        for k in range(len(row) - 2, -1, -1):
            if given[k] == -np.inf:
                row[k] = max(row[k], row[k + 1] - slope)
        if row[0] == -np.inf:
            for k in range(len(row)):
                row[k] = 0.0
    return result
