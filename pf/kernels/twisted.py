"""Independent Bernoulli variables in groups, twisted by a function ψ of the groups' sums.

`expectation` gives E[ψ] (equations 26, 36, 56 and 101), and `draw` samples in proportion to ψ (27, 38 and
103). Each group is tilted until its sum is centred where the twisted mass lies. That mass then fits in a box
a few standard deviations wide, and the tilted variables make a good proposal for rejection sampling. The box
is moved until its cut edges hold less than 1e-11 of the mass, so results are exact to about that.
"""

import math
from typing import NamedTuple

import numpy as np

from abm_models.support.jit import kernel
from pf.kernels.boxes import Twist, box_max, box_sum, margin_mean
from pf.kernels.stream import bernoullis, categorical, uniform
from pf.kernels.sums import MAX_TILT, NEGLIGIBLE, draw_given_sum, support, tilt, tilt_to, window, workspace
from pf.kernels.vector import guarded

_TRIES = 16  # of rejection sampling, before the counts are drawn directly


class Groups(NamedTuple):
    """Variables `bounds[g]` to `bounds[g + 1]` form group g. The rest are results and scratch space."""

    p: np.ndarray
    q: np.ndarray
    bounds: np.ndarray
    theta: np.ndarray
    box: np.ndarray
    moments: np.ndarray  # rows: the tilted mean, the tilted variance, the twisted mean
    terms: np.ndarray
    pmf: np.ndarray
    margins: np.ndarray
    tilted: np.ndarray
    work: np.ndarray


def new_groups(size: int, n_groups: int) -> Groups:
    tables = (guarded(n_groups, size + 1) for _ in range(3))
    bounds, box = np.full(n_groups + 1, size), np.zeros((3, n_groups), np.int64)
    bounds[0] = 0
    p, q, tilted = (np.zeros(size) for _ in range(3))
    theta, moments = np.zeros(n_groups), np.zeros((3, n_groups))
    return Groups(p, q, bounds, theta, box, moments, *tables, tilted, workspace(size))  # type: ignore[call-arg]


@kernel(inner=True, inline=True)
def _members(groups: Groups, g: int) -> tuple[np.ndarray, np.ndarray]:
    start, stop = groups.bounds[g], groups.bounds[g + 1]
    return groups.p[start:stop], groups.q[start:stop]


@kernel(inner=True, inline=True)
def _undo_tilt(groups: Groups, g: int) -> None:
    low, theta = groups.box[0, g], groups.theta[g]
    terms = groups.terms[g, low : groups.box[1, g] + 1]
    for k in range(len(terms)):
        terms[k] = -theta * (low + k)


@kernel(inner=True, inline=True)
def _open_box(groups: Groups, cutoff: float) -> float:
    """Find each tilted sum's probabilities. Returns the log of the tilts' normalising constants."""
    total = 0.0
    for g in range(len(groups.theta)):
        p, q = _members(groups, g)
        log_scale, mean, variance = tilt(p, q, groups.theta[g], groups.work)
        groups.box[0, g], groups.box[1, g] = window(
            len(p), mean, variance, cutoff, groups.work, groups.pmf[g]
        )
        groups.moments[0, g], groups.moments[1, g] = mean, variance
        _undo_tilt(groups, g)
        total += log_scale
    return total


@kernel(inner=True)
def _aim_at_support(groups: Groups, log_now: np.ndarray) -> bool:
    """Tilt all groups alike, to the nearest total that the reports allow. False if there is none."""
    p, q = groups.p[: groups.bounds[-1]], groups.q[: groups.bounds[-1]]
    least, most = support(p, q)
    mean, target = tilt(p, q, 0.0, groups.work)[1], -1
    for total in range(least, most + 1):
        if log_now[total] > -np.inf and (target < 0 or abs(total - mean) < abs(target - mean)):
            target = total
    if target >= 0:
        theta = tilt_to(p, q, float(target), 0.0, groups.work)[0]
        for g in range(len(groups.theta)):
            groups.theta[g] = theta
    return target >= 0


@kernel(inner=True, inline=True)
def _holds_the_mass(groups: Groups, total: float, thorough: bool) -> bool:
    """Whether the twisted mass is inside the box, and where the sums' probabilities are accurate."""
    holds = True
    for g in range(len(groups.theta)):
        least, most = support(*_members(groups, g))
        low, high = groups.box[0, g], groups.box[1, g]
        cut = (low > least) * groups.margins[g, low] + (high < most) * groups.margins[g, high]
        groups.moments[2, g] = margin_mean(groups.margins, groups.box, g, total)
        centred = abs(groups.moments[2, g] - groups.moments[0, g]) <= 2 + 3 * math.sqrt(groups.moments[1, g])
        holds = holds and cut <= 1e-11 * total and (centred or thorough)
    return holds


@kernel(inner=True)
def _recentre(groups: Groups) -> bool:
    """Tilt each group to its twisted mean. False if they were all there already."""
    moved = False
    for g in range(len(groups.theta)):
        p, q = _members(groups, g)
        theta = tilt_to(p, q, groups.moments[2, g], groups.theta[g], groups.work)[0]
        moved = moved or theta != groups.theta[g]
        groups.theta[g] = theta
    return moved


@kernel(inner=True, inline=True)
def expectation(groups: Groups, twist: Twist, base: int, thorough: bool) -> float:
    """log E[ψ]. The search starts from the tilts in `groups`, and leaves the final tilts and box there.

    The search finds one mode. `thorough` is for a ψ that may have several: it starts from no tilt, and makes
    the box as wide as floating point allows.
    """
    result, aimed = -np.inf, False
    if thorough:
        for g in range(len(groups.theta)):
            groups.theta[g] = 0.0
    for attempt in range(1000):
        log_scale = _open_box(groups, 2.0 ** -(900 // len(groups.theta)) if thorough else NEGLIGIBLE)
        top = box_max(twist, base, groups.terms, groups.box)
        if top == -np.inf:
            if aimed or not _aim_at_support(groups, twist.log_now):
                return result
            aimed = True
            continue
        total = box_sum(twist, base, groups.terms, top, groups.pmf, groups.box, groups.margins)
        result, aimed = log_scale + top + math.log(total), False
        if _holds_the_mass(groups, total, thorough) or attempt == 999:
            break
        if not _recentre(groups) or attempt == 300:
            if thorough:
                break
            thorough = True
    return result


@kernel(inner=True, inline=True)
def proposal_tilt(groups: Groups, g: int) -> float:
    """After `expectation`: one more Newton step, to the tilt at which rejection sampling accepts most."""
    mean, variance, twisted = groups.moments[0, g], groups.moments[1, g], groups.moments[2, g]
    step = min(max((twisted - mean) / variance, -1.0), 1.0) if variance > 1e-6 else 0.0
    return min(max(groups.theta[g] + step, -MAX_TILT), MAX_TILT)


@kernel(inner=True, inline=True)
def prepare(groups: Groups, twist: Twist, base: int) -> float:
    """Ready `draw` for the tilts and box in `groups`. Returns the log of the rejection sampler's bound."""
    for g in range(len(groups.theta)):
        p, q = _members(groups, g)
        tilt(p, q, groups.theta[g], groups.work)
        source, target = groups.work[0], groups.tilted[groups.bounds[g] :]
        for n in range(len(p)):
            target[n] = source[n]
        _undo_tilt(groups, g)
    return box_max(twist, base, groups.terms, groups.box)


@kernel(inner=True, inline=True)
def draw(
    groups: Groups, twist: Twist, base: int, bound: float, out: np.ndarray, stream: np.ndarray
) -> tuple[int, int]:
    """Try to draw by rejection. Returns the total and the index in `log_future`, or -1 if all tries fail."""
    for _ in range(_TRIES):
        total, index, log_ratio = 0, base, -bound
        for g in range(len(groups.theta)):
            start, stop = groups.bounds[g], groups.bounds[g + 1]
            count = bernoullis(groups.tilted[start:stop], out[start:stop], stream)
            total, index = total + count, index + count * twist.strides[g]
            log_ratio += groups.terms[g, count] if groups.box[0, g] <= count <= groups.box[1, g] else -np.inf
        if uniform(stream) < math.exp(log_ratio + twist.log_now[total] + twist.log_future[index]):
            return total, index
    return -1, -1


@kernel(inner=True)
def draw_by_counts(
    groups: Groups, twist: Twist, base: int, thorough: bool, out: np.ndarray, stream: np.ndarray
) -> tuple[int, int]:
    """The paper's way: draw the counts jointly, then conditional Bernoullis. It undoes `prepare`."""
    expectation(groups, twist, base, thorough)
    box, total, index = groups.box, 0, base
    for g in range(len(groups.theta)):
        if g > 0:
            top = box_max(twist, base, groups.terms, box)
            box_sum(twist, base, groups.terms, top, groups.pmf, box, groups.margins)
        count = box[0, g] + categorical(groups.margins[g, box[0, g] : box[1, g] + 1], stream)
        box[0, g] = box[1, g] = count
        total, index = total + count, index + count * twist.strides[g]
    for g in range(len(groups.theta)):
        p, q = _members(groups, g)
        members = out[groups.bounds[g] :]
        draw_given_sum(p, q, box[0, g], groups.theta[g], members, groups.work, groups.pmf[g], stream)
    return total, index
