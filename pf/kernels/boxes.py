"""Sums and maxima of a twisting function ψ over a box of counts, one count for each group of agents.

For counts k, log ψ = `log_future[base + k · strides] + log_now[Σ k]`. The last stride is 1, so that the inner
loops run over contiguous memory. `terms[g, k]` is added to log ψ when group g has the count k. A box is an
integer array whose rows are each group's lowest count, its highest count, and scratch space.
"""

from typing import NamedTuple

import numpy as np

from abm_models.support.jit import kernel
from pf.kernels.vector import exp, running_max, running_sum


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
