"""A twisting function ψ of one count for each group of agents: sums over boxes, and the backward recursion.

For counts k, log ψ = `log_future[base + k · strides] + log_now[Σ k]`. The last stride is 1, so that the inner
loops run over contiguous memory. `terms[g, k]` is added to log ψ when group g has the count k. A box is an
integer array whose rows are each group's lowest count, its highest count, and scratch space.
"""

import math
from typing import NamedTuple

import numpy as np

from abm_models.support.jit import kernel
from pf.kernels.vector import exp, guarded, running_max, running_sum


class Twist(NamedTuple):
    log_now: np.ndarray  # of this time's reports, by the number infected
    log_future: np.ndarray  # the backward filter's guess at the later reports; finite
    strides: np.ndarray


@kernel(inner=True, inline=True)
def _next_row(box: np.ndarray) -> bool:
    """Step the counts of all groups but the last, as an odometer does. False once it has gone round."""
    for group in range(box.shape[1] - 2, -1, -1):
        box[2, group] += 1
        if box[2, group] <= box[1, group]:
            return True
        box[2, group] = box[0, group]
    return False


@kernel(inner=True, inline=True)
def _row(twist: Twist, base: int, terms: np.ndarray, box: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
    """The two parts of log ψ along the current row, and the other groups' terms."""
    last = box.shape[1] - 1
    infected, index, outer = box[0, last], base + box[0, last], 0.0
    for group in range(last):
        infected += box[2, group]
        index += box[2, group] * twist.strides[group]
        outer += terms[group, box[2, group]]
    return twist.log_now[infected:], twist.log_future[index:], outer


@kernel(inner=True)
def box_max(twist: Twist, base: int, terms: np.ndarray, box: np.ndarray) -> float:
    """The greatest value of log ψ + terms."""
    for group in range(box.shape[1]):
        box[2, group] = box[0, group]
    inner, top = terms[box.shape[1] - 1, box[0, -1] : box[1, -1] + 1], -np.inf
    while True:
        now, future, outer = _row(twist, base, terms, box)
        best = -np.inf
        for k in range(len(inner)):
            best = running_max(best, now[k] + future[k] + inner[k])
        top = max(top, best + outer)
        if not _next_row(box):
            return top


@kernel(inner=True)
def box_sum(
    twist: Twist,
    base: int,
    terms: np.ndarray,
    top: float,
    pmf: np.ndarray,
    box: np.ndarray,
    margins: np.ndarray,
) -> float:
    """The sum of Π pmf[g, k] × exp(log ψ + terms - top). `margins[g, k]` gets the part in which g has k."""
    last = box.shape[1] - 1
    for group in range(last + 1):
        box[2, group] = box[0, group]
        margin = margins[group, box[0, group] : box[1, group] + 1]
        for k in range(len(margin)):
            margin[k] = 0.0
    inner, chances, total = terms[last, box[0, last] :], pmf[last, box[0, last] :], 0.0
    while True:
        now, future, outer = _row(twist, base, terms, box)
        shift, scale, row = outer - top, 1.0, 0.0
        for group in range(last):
            scale *= pmf[group, box[2, group]]
        for k in range(len(margin)):
            value = scale * chances[k] * exp(now[k] + future[k] + inner[k] + shift)
            margin[k] += value
            row = running_sum(row, value)
        for group in range(last):
            margins[group, box[2, group]] += row
        total += row
        if not _next_row(box):
            return total


@kernel(inner=True, inline=True)
def margin_mean(margins: np.ndarray, box: np.ndarray, group: int, total: float) -> float:
    """A group's mean count, after `box_sum`."""
    margin, moment = margins[group, box[0, group] : box[1, group] + 1], 0.0
    for k in range(len(margin)):
        moment = running_sum(moment, k * margin[k])
    return box[0, group] + moment / total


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
            left, right = values[block, piece], values[block, piece + 1]
            length = nodes[piece + 1] - nodes[piece]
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
