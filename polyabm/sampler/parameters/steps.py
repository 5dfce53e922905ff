"""The compiled twin of `Walk`, for one block at a time: a random walk, leaps, and reflections."""

import math

import numpy as np

from abm_models.language.compiled.calls import evaluate
from abm_models.language.compiled.formulas import fill
from abm_models.runtime.priors.forms import OTHER, constrained, piece
from abm_models.runtime.proposals import DEGREES, LONGEST_CLIMB
from abm_models.support.jit import kernel
from pf.kernels.stream import uniform
from polyabm.sampler.parameters.density import Terms, cost, log_density, log_factors, tally
from polyabm.sampler.target.situations import Books

ACCEPTANCE = 0.3
_FEWEST_STEPS = 2
_REFLECTION = 11  # evaluations for each axis
_NO_SUMMIT = 1000
_AGEING = 8  # the steps by which the walk's adaptation slows in one update


@kernel(inline=True)
def step_in_deviations(dimension: int) -> float:
    """The step at which a walk on a normal density has the wanted acceptance."""
    return 2.07 / math.sqrt(dimension) * (1 + 0.85 / dimension)


@kernel(inner=True)
def _normal(t: Terms) -> float:
    return math.sqrt(-2 * math.log(1 - uniform(t.stream))) * math.cos(2 * math.pi * uniform(t.stream))


@kernel(inner=True)
def _rises(t: Terms, block: int, proposed: float, needed: float) -> bool:
    """Accept the trial or not."""
    if not proposed > needed + math.log(1 - uniform(t.stream)):
        return False
    for member in range(t.blocks[block].members, t.blocks[block + 1].members):
        t.free[t.members[member]] = t.trial[t.members[member]]
    t.blocks[block].moved = 1
    return True


@kernel(inner=True)
def _log_student(t: Terms, first: int, end: int, point: np.ndarray) -> float:
    square = 0.0
    for i in range(first, end):
        z = 0.0
        for j in range(first, end):
            k = t.members[j]
            z += t.inverse_root[t.members[i] * len(t.free) + k] * (point[k] - t.centre[k])
        square += z * z
    return -(DEGREES + end - first) / 2 * math.log1p(square / DEGREES)


@kernel(inner=True)
def _propose(t: Terms, first: int, end: int, origin: np.ndarray, factor: np.ndarray, length: float) -> None:
    for i in range(first, end):
        t.z[i] = _normal(t)
    for i in range(first, end):
        k, step = t.members[i], 0.0
        for j in range(first, end):
            step += factor[k * len(t.free) + t.members[j]] * t.z[j]
        t.trial[k] = origin[k] + length * step


@kernel(inner=True)
def _adapt(t: Terms, first: int, end: int, age: int, surplus: float) -> None:
    """Stretch the walk along its last step, as `Walk` does."""
    n, square = len(t.free), 0.0
    stretch = math.sqrt(1 + min(1.0, (end - first) * (age + 1.0) ** -0.6) * surplus) - 1
    for j in range(first, end):
        square += t.z[j] * t.z[j]
    for i in range(first, end):
        row, step = t.members[i] * n, 0.0
        for j in range(first, end):
            step += t.factor[row + t.members[j]] * t.z[j]
        for j in range(first, end):
            t.factor[row + t.members[j]] += stretch * step * t.z[j] / square


@kernel(inner=True)
def _wander(t: Terms, b: Books, block: int, level: float, n_steps: int, adapt: bool) -> float:
    first, end = t.blocks[block].members, t.blocks[block + 1].members
    for step in range(n_steps):
        leaping, log_hastings = uniform(t.stream) < t.blocks[block].leaps * (1 - 0.5 * adapt), 0.0
        if leaping:
            square = 0.0
            for _ in range(DEGREES):
                square += _normal(t) ** 2
            _propose(t, first, end, t.centre, t.root, math.sqrt(DEGREES / square))
            log_hastings = _log_student(t, first, end, t.free) - _log_student(t, first, end, t.trial)
        else:
            _propose(t, first, end, t.free, t.factor, 1.0)
        proposed = log_density(t, b, block)
        accepted = _rises(t, block, proposed, level - log_hastings)
        level = proposed if accepted else level
        if adapt and not leaping:
            _adapt(t, first, end, t.now[0].age + step, accepted - ACCEPTANCE)
    return level


@kernel(inner=True)
def _height(t: Terms, b: Books, block: int, axis: int, place: float) -> float:
    """The log-density along one of the walk's axes, on a lattice two standard deviations wide."""
    first, end = t.blocks[block].members, t.blocks[block + 1].members
    distance = 2 * place / step_in_deviations(end - first)
    for i in range(first, end):
        k = t.members[i]
        t.trial[k] = t.free[k] + distance * t.factor[k * len(t.free) + axis]
    return log_density(t, b, block)


@kernel(inner=True)
def _summit(t: Terms, b: Books, block: int, axis: int, shift: float, place: int) -> tuple[int, float]:
    """The lattice's peak that a climb reaches, and twice the offset of the parabola's peak there."""
    left, middle = _height(t, b, block, axis, place - 1 - shift), _height(t, b, block, axis, place - shift)
    right = _height(t, b, block, axis, place + 1 - shift)
    for _ in range(2 * LONGEST_CLIMB):
        if middle >= left and middle >= right:
            bend = left - 2 * middle + right
            return (place, (left - right) / bend) if -np.inf < bend < 0 else (_NO_SUMMIT, 0.0)
        if left >= right:
            place, middle, right = place - 1, left, middle
            left = _height(t, b, block, axis, place - 1 - shift)
        else:
            place, left, middle = place + 1, middle, right
            right = _height(t, b, block, axis, place + 1 - shift)
    return _NO_SUMMIT, 0.0


@kernel(inner=True)
def _reflect(t: Terms, b: Books, block: int, level: float) -> None:
    """Along each axis, as `proposals.reflect` does. Either order is as likely, which makes it reversible."""
    first, end, backward = t.blocks[block].members, t.blocks[block + 1].members, uniform(t.stream) < 0.5
    for i in range(first, end):
        axis, shift = t.members[first + end - 1 - i if backward else i], uniform(t.stream)
        summit, offset = _summit(t, b, block, axis, shift, round(shift))
        jump = 2 * (summit - shift) + offset
        if summit != _NO_SUMMIT and _summit(t, b, block, axis, shift, round(shift + jump))[0] == summit:
            proposed = _height(t, b, block, axis, jump)
            level = proposed if _rises(t, block, proposed, level) else level


@kernel(inner=True)
def _doubt(t: Terms, block: int) -> float:
    """A bound on the error of the block's interpolated priors."""
    total = 0.0
    for member in range(t.blocks[block].members, t.blocks[block + 1].members):
        form = t.parameters[t.members[member]]
        if form.family == OTHER:
            total += t.knots[piece(form, t.knots, t.free[t.members[member]])].doubt
    return total


@kernel(inner=True)
def _move_block(t: Terms, b: Books, block: int, budget: float, adapt: bool) -> None:
    its, work, doubt = t.blocks[block], cost(t, b, block), _doubt(t, block)
    dimension, its.moved = t.blocks[block + 1].members - its.members, 0
    n_steps = max(min(int(budget / work), 4 + dimension * (6 + dimension)), _FEWEST_STEPS + dimension * adapt)
    reflecting = _REFLECTION * dimension * work < 2 * budget and uniform(t.stream) < its.reflects
    weighs, its.weighs = its.weighs, 0  # the readings are those of the present parameters
    level = log_density(t, b, block)
    its.weighs = weighs
    if adapt or not reflecting:
        level = _wander(t, b, block, level, n_steps, adapt)
    if reflecting:
        _reflect(t, b, block, level)
    t.now[0].work += work * (_REFLECTION * dimension if reflecting else n_steps)
    its.needed = math.log(1 - uniform(t.stream))
    its.doubted = its.moved and its.needed > -doubt - _doubt(t, block)


@kernel(lean=True)
def settle(t: Terms, b: Books) -> None:
    """Make the values, the entries that no block computes, and the sensors' weights those of `free`."""
    for i in range(len(t.free)):
        t.trial[i], t.values[i] = t.free[i], constrained(t.parameters[i], t.free[i])
    for place in range(len(t.stale)):
        entry = t.stale[place]
        evaluate(
            t.formula_address, t.formula_constants, entry * t.formula_width, t.values, 0, 0, t.values, t.out
        )
        t.entries[entry].value = t.out[0]
    if t.weight_address:
        fill(t.weight_address, t.weight_constants, t.weight_width, t.values, b.weights)


@kernel(lean=True)
def move_blocks(t: Terms, b: Books, counts: np.ndarray, seed: float, budget: float, adapt: bool) -> int:
    """Move each block, on about a `budget` of work. Returns 2 if Python has more to do, and else 1 or 0.

    That is for a refusal to be told, or for SciPy to judge a `doubted` move. It is 0 if nothing moved.
    """
    t.stream[0], t.now[0].refused, moved, doubted = np.uint64(seed * 2.0**53), 0, 0, 0
    tally(t, counts)
    for block in range(len(t.blocks) - 1):
        _move_block(t, b, block, budget, adapt)
        moved, doubted = moved | t.blocks[block].moved, doubted | t.blocks[block].doubted
        for member in range(t.blocks[block].members, t.blocks[block + 1].members):
            t.trial[t.members[member]] = t.free[t.members[member]]
    settle(t, b)
    t.now[0].age += _AGEING * adapt
    return 2 if doubted or t.now[0].refused else moved


@kernel(lean=True)
def read_counts(t: Terms, counts: np.ndarray) -> None:
    """Make ready for `log_likelihood`."""
    t.now[0].refused = 0
    tally(t, counts)


@kernel(lean=True)
def log_likelihood(t: Terms, b: Books, free: np.ndarray) -> float:
    """The trajectory's log-density at any point, over all the blocks and without the priors."""
    total = 0.0
    for i in range(len(free)):
        t.trial[i], t.values[i] = free[i], constrained(t.parameters[i], free[i])
    for block in range(len(t.blocks) - 1):
        total += log_factors(t, b, block)
        t.now[0].work += cost(t, b, block)
    return total
