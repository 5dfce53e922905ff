"""The compiled density of one block of parameters, given a trajectory, up to a constant.

Apart from the rule and the priors, nearly every factor has the form a log v + b log(1 − v) − c v, where v is
a formula: a probability or mean of the start, or a detection. The trajectory only sets a, b and c.
"""

import math
from dataclasses import dataclass

import numpy as np

from abm_models.language.compiled.calls import evaluate, log_chance
from abm_models.language.compiled.formulas import fill
from abm_models.support.bundle import Bundle
from abm_models.support.jit import kernel
from polyabm.sampler.target.situations import Books, sense_again

BINOMIAL, POISSON, ONE_TEST, POISSON_MEAN, NEGATIVE_BINOMIAL, PRESENCE, NORMAL, LOGNORMAL = range(8)
# Each span is the first of some items, which end where those of the next record begin.
BLOCK = np.dtype(
    [(name, "i8") for name in ("members", "entries", "groups", "noises", "weighs", "moved", "doubted")]
    + [(name, "f8") for name in ("leaps", "reflects", "needed")]
)
PARAMETER = np.dtype([("lower", "f8"), ("upper", "f8"), ("first_knot", "i8"), ("end_knot", "i8")])
ENTRY = np.dtype([(name, "f8") for name in ("value", "most", "a", "b", "c", "fixed_b", "fixed_c")])
ROOT = np.dtype([("position", "i8"), ("entry", "i8"), ("coin", "f8")])
NOISE = np.dtype(
    [(name, "i8") for name in ("family", "first", "end", "least", "most")]
    + [(name, "i8") for name in ("detection", "dispersion", "background", "false_positive")]
    + [("count", "f8"), ("power", "f8")]
)
NOW = np.dtype([("work", "f8"), ("refused", "i8"), ("age", "i8")])


@dataclass(frozen=True, eq=False)
class Terms(Bundle):
    """For n parameters. Matrices are n × n, and only their entries within a block are read."""

    rule_address: int
    rule_width: int
    formula_address: int
    formula_width: int
    weight_address: int
    weight_width: int
    rule_constants: np.ndarray
    formula_constants: np.ndarray
    weight_constants: np.ndarray
    blocks: np.ndarray  # with one more, to end the last spans
    members: np.ndarray  # the parameters, by block
    parameters: np.ndarray
    knots: np.ndarray
    entries: np.ndarray  # the formulas, and then numbers that the noise uses
    listed: np.ndarray  # the entries, by block
    group_starts: np.ndarray  # of the sets of entries that must sum to 1, by block
    grouped: np.ndarray
    roots: np.ndarray
    noises: np.ndarray  # by block
    count_starts: np.ndarray  # with the next two, the true counts of their observations
    count_positions: np.ndarray
    count_weights: np.ndarray
    true: np.ndarray
    free: np.ndarray
    trial: np.ndarray
    values: np.ndarray  # of the last trial
    refused: np.ndarray  # the first trial at which the model was invalid
    z: np.ndarray
    factor: np.ndarray
    centre: np.ndarray  # with the next two, the shape of the posterior
    root: np.ndarray
    inverse_root: np.ndarray
    out: np.ndarray
    stream: np.ndarray
    now: np.ndarray


@kernel(inner=True)
def _tally_noise(t: Terms, index: int, counts: np.ndarray) -> None:
    noise, total = t.noises[index], 0
    for row in range(noise.first, noise.end):
        n = 0
        for entry in range(t.count_starts[row], t.count_starts[row + 1]):
            n += counts[t.count_positions[entry]] * t.count_weights[entry]
        t.true[row] = n = min(max(n, noise.least), noise.most)
        total += n
    rows, power, detection = noise.end - noise.first, noise.power, t.entries[noise.detection]
    if noise.family == ONE_TEST:
        wrong = t.entries[noise.false_positive]
        detection.a += power * total * noise.count
        detection.b += power * total * (1 - noise.count)
        wrong.a += power * (rows - total) * noise.count
        wrong.b += power * (rows - total) * (1 - noise.count)
    elif noise.family in (BINOMIAL, POISSON):
        detection.a += power * rows * noise.count
        detection.b += power * (total - rows * noise.count) * (noise.family == BINOMIAL)
        detection.c += power * total * (noise.family == POISSON)


@kernel(inner=True)
def tally(t: Terms, counts: np.ndarray) -> None:
    """Gather the statistics of the sources and of the noise."""
    for index in range(len(t.entries)):
        entry = t.entries[index]
        entry.a, entry.b, entry.c = 0.0, entry.fixed_b, entry.fixed_c
    for index in range(len(t.roots)):
        root = t.roots[index]
        t.entries[root.entry].a += counts[root.position]
        t.entries[root.entry].b -= counts[root.position] * root.coin
    for index in range(len(t.noises)):
        _tally_noise(t, index, counts)


@kernel(inner=True)
def piece(t: Terms, parameter: int, free: float) -> int:
    """The last knot below a point, or else the first."""
    low, high = t.parameters[parameter].first_knot, t.parameters[parameter].end_knot
    while high - low > 1:
        middle = (low + high) >> 1
        low, high = (middle, high) if t.knots[middle].free < free else (low, middle)
    return int(low)


@kernel(inner=True)
def constrained(t: Terms, parameter: int, free: float) -> float:
    """As `Transform.constrain`."""
    lower, upper = t.parameters[parameter].lower, t.parameters[parameter].upper
    if lower > -np.inf:
        return float(lower + ((upper - lower) / (1 + math.exp(-free)) if upper < np.inf else math.exp(free)))
    return float(upper - math.exp(-free) if upper < np.inf else free)


@kernel(inner=True)
def _prior(t: Terms, block: int) -> float:
    total = 0.0
    for member in range(t.blocks[block].members, t.blocks[block + 1].members):
        i = t.members[member]
        t.values[i], knot = constrained(t, i, t.trial[i]), t.knots[piece(t, i, t.trial[i])]
        if not t.parameters[i].lower < t.values[i] < t.parameters[i].upper:
            return -np.inf
        total += knot.level + knot.slope * (t.trial[i] - knot.free)
    return total


@kernel(inner=True)
def _formulas(t: Terms, block: int) -> float:
    total = 0.0
    for place in range(t.blocks[block].entries, t.blocks[block + 1].entries):
        entry, row = t.entries[t.listed[place]], t.listed[place] * t.formula_width
        valid = evaluate(t.formula_address, t.formula_constants, row, t.values, 0, 0, t.values, t.out)
        entry.value = v = t.out[0]
        if not valid or v > entry.most:
            return np.nan
        total += entry.a * math.log(v) if entry.a else 0.0
        total += (entry.b * math.log1p(-v) if entry.b else 0.0) - entry.c * v
    for group in range(t.blocks[block].groups, t.blocks[block + 1].groups):
        whole = 0.0
        for place in range(t.group_starts[group], t.group_starts[group + 1]):
            whole += t.entries[t.grouped[place]].value
        if abs(whole - 1) > 1e-8:
            return np.nan
    return total


@kernel(inner=True)
def log_report(family: int, y: float, n: float, detection: float, spread: float, background: float) -> float:
    """A report's log-likelihood, less the terms that `log_spread` has and those that are constant."""
    mean = detection * n + background
    if family == PRESENCE:
        blank = (n * math.log1p(-detection) if n else 0.0) + math.log1p(-background)
        return math.log(-math.expm1(blank)) if y else blank
    if family == NEGATIVE_BINOMIAL:
        return (y * math.log(mean / (mean + spread)) if y else 0.0) - spread * math.log1p(mean / spread)
    if family in (NORMAL, LOGNORMAL):
        return -(((y - mean if family == NORMAL else math.log(mean / y)) / spread) ** 2) / 2
    return (y * math.log(mean) if y else 0.0) - mean


@kernel(inner=True)
def log_spread(family: int, y: float, spread: float) -> float:
    """The terms of a report's log-likelihood that have the dispersion or sd, but not the true count."""
    if family == NEGATIVE_BINOMIAL:
        return math.lgamma(y + spread) - math.lgamma(spread)
    return -math.log(spread) if family in (NORMAL, LOGNORMAL) else 0.0


@kernel(inner=True)
def _means(t: Terms, index: int) -> float:
    """A noise that does not have the common form."""
    noise = t.noises[index]
    detection, background = t.entries[noise.detection].value, t.entries[noise.background].value
    spread = t.entries[noise.dispersion].value
    if not spread > 0:
        return np.nan
    total = (noise.end - noise.first) * log_spread(noise.family, noise.count, spread)
    for row in range(noise.first, noise.end):
        total += log_report(noise.family, noise.count, float(t.true[row]), detection, spread, background)
    return float(noise.power * total)


@kernel(inner=True, inline=True)
def _head(b: Books, block: int) -> int:
    """The block's first row. The list before all the others has the rows that no block changes."""
    if block + 1 < len(b.heads):
        return int(b.heads[block + 1])
    return -1


@kernel(inner=True)
def _rule(t: Terms, b: Books, block: int) -> float:
    if t.blocks[block].weighs:
        if not fill(t.weight_address, t.weight_constants, t.weight_width, t.values, b.weights):
            return np.nan
        sense_again(b)
    total, row = 0.0, _head(b, block)
    while row >= 0:
        its, first = b.rows[row], row * b.n_sensors
        for action in range(b.n_actions):
            uses = b.uses[row * b.n_actions + action]
            if uses > 0:
                at = its.state * t.rule_width
                total += uses * log_chance(
                    t.rule_address, t.rule_constants, at, b.sensed, first, its.time, t.values, action
                )
        row = its.next
    return total


@kernel(inner=True)
def log_density(t: Terms, b: Books, block: int) -> float:
    """At the `trial`. Where the model is invalid it is minus infinity, and a refusal is counted."""
    total = _prior(t, block)
    if total == -np.inf:
        return total
    total += _formulas(t, block)
    for index in range(t.blocks[block].noises, t.blocks[block + 1].noises):
        total += _means(t, index) if t.noises[index].family >= POISSON_MEAN else 0.0
    total += _rule(t, b, block)
    if total < np.inf:
        return total
    for i in range(0 if t.now[0].refused else len(t.free)):
        t.refused[i] = t.trial[i]
    t.now[0].refused += 1
    return -np.inf


@kernel(inner=True)
def cost(t: Terms, b: Books, block: int) -> float:
    """The work of one `log_density`. It does not depend on the parameters."""
    its, later = t.blocks[block], t.blocks[block + 1]
    work = 2.0 + 3 * (later.members - its.members) + 1.5 * (later.entries - its.entries)
    for index in range(its.noises, later.noises):
        work += (t.noises[index].end - t.noises[index].first) * (t.noises[index].family >= POISSON_MEAN)
    row = _head(b, block)
    while row >= 0:
        for action in range(b.n_actions):
            work += 0.1 + 0.6 * (b.uses[row * b.n_actions + action] > 0)
        row = b.rows[row].next
    return float(work + its.weighs * (len(b.weights) + 0.04 * b.now[0].links + 0.2 * b.now[0].n_rows))
