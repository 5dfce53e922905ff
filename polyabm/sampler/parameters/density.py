"""The compiled density of one block of parameters, given a trajectory, up to a constant.

Apart from the rule and the priors, nearly every factor has the form a log v + b log(1 − v) − c v, where v is
a formula: a probability or mean of the start, or a detection. The trajectory only sets a, b and c.
"""

import math
from dataclasses import dataclass

import numpy as np

from abm_models.language.compiled.calls import evaluate, log_chance
from abm_models.language.compiled.formulas import fill
from abm_models.language.families import LARGE_SIZE
from abm_models.runtime.priors.forms import OTHER, constrained, log_term, piece
from abm_models.support.bundle import Bundle
from abm_models.support.jit import kernel
from polyabm.sampler.target.ears import BINOMIAL, ONE_TEST, POISSON, POISSON_MEAN, log_report, log_spread
from polyabm.sampler.target.situations import Books, sense_again

# Each span is the first of some items, which end where those of the next record begin.
BLOCK = np.dtype(
    [
        (name, "i8")
        for name in ("members", "entries", "groups", "noises", "clumps", "weighs", "moved", "doubted")
    ]
    + [(name, "f8") for name in ("leaps", "reflects", "needed")]
)
ENTRY = np.dtype([(name, "f8") for name in ("value", "most", "a", "b", "c", "fixed_b", "fixed_c")])
ROOT = np.dtype([("position", "i8"), ("entry", "i8"), ("coin", "f8")])
# Negative binomial or zero-inflated cells with the same entries. `held` of them have roots, `total` in all.
CLUMP = np.dtype(
    [(name, "i8") for name in ("value", "size", "zero", "sized", "inflated", "first", "end", "held", "total")]
)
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
    parameters: np.ndarray  # their priors' forms
    knots: np.ndarray
    entries: np.ndarray  # the formulas, and then numbers that the noise uses
    listed: np.ndarray  # the entries, by block
    group_starts: np.ndarray  # of the sets of entries that must sum to 1, by block
    grouped: np.ndarray
    roots: np.ndarray
    stale: np.ndarray  # the entries that only parameters in no block change
    clumps: np.ndarray  # by block
    clump_positions: np.ndarray
    clump_counts: np.ndarray  # those above 0, from each clump's `first` on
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
    for index in range(len(t.clumps)):
        clump = t.clumps[index]
        clump.held = clump.total = 0
        for place in range(clump.first, clump.end):
            t.clump_counts[clump.first + clump.held] = n = counts[t.clump_positions[place]]
            clump.held, clump.total = clump.held + (n > 0), clump.total + n
    for index in range(len(t.noises)):
        _tally_noise(t, index, counts)


@kernel(inner=True)
def _prior(t: Terms, block: int) -> float:
    """No block has a hyperparameter, so each member's own term is all that changes."""
    total = 0.0
    for member in range(t.blocks[block].members, t.blocks[block + 1].members):
        i = t.members[member]
        form, free = t.parameters[i], t.trial[i]
        t.values[i] = value = constrained(form, free)
        if form.family == OTHER and form.lower < value < form.upper:
            knot = t.knots[piece(form, t.knots, free)]
            total += knot.level + knot.slope * (free - knot.free)
        else:
            total += log_term(form, free, value, t.values)
    return total if total < np.inf else -np.inf


@kernel(inner=True)
def _log_rising(k: float, size: float) -> float:
    """As in `abm_models.language.families`."""
    if size > LARGE_SIZE:
        return (size + k - 0.5) * math.log1p(k / size) - k - k / (12 * size * (size + k))
    return math.lgamma(size + k) - math.lgamma(size) - k * math.log(size)


@kernel(inner=True)
def _clump(t: Terms, index: int) -> float:
    clump = t.clumps[index]
    mean, size = t.entries[clump.value].value, t.entries[clump.size].value
    zero, empty = t.entries[clump.zero].value * clump.inflated, clump.end - clump.first - clump.held
    if zero > 1 or (clump.sized and size == 0):
        return np.nan
    log_none, log_odds, total = -mean, math.log(mean), 0.0
    if clump.sized:
        log_none, log_odds = -size * math.log1p(mean / size), log_odds - math.log1p(mean / size)
        for place in range(clump.first, clump.first + clump.held):
            total += _log_rising(float(t.clump_counts[place]), size) if t.clump_counts[place] > 1 else 0.0
    if clump.held:
        total += clump.total * log_odds + clump.held * (math.log1p(-zero) + log_none)
    if empty:
        total += empty * (math.log(zero + (1 - zero) * math.exp(log_none)) if zero else log_none)
    return float(total)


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
def log_factors(t: Terms, b: Books, block: int) -> float:
    """All but the priors, at the `values`. If the model is invalid, a refusal of the `trial` is counted."""
    total = _formulas(t, block)
    for index in range(t.blocks[block].clumps, t.blocks[block + 1].clumps):
        total += _clump(t, index)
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
def log_density(t: Terms, b: Books, block: int) -> float:
    """At the `trial`. Where the model is invalid it is minus infinity."""
    prior = _prior(t, block)
    return prior if prior == -np.inf else prior + log_factors(t, b, block)


@kernel(inner=True)
def cost(t: Terms, b: Books, block: int) -> float:
    """The work of one `log_density`. It does not depend on the parameters."""
    its, later = t.blocks[block], t.blocks[block + 1]
    work = 2.0 + 3 * (later.members - its.members) + 1.5 * (later.entries - its.entries)
    for index in range(its.noises, later.noises):
        work += (t.noises[index].end - t.noises[index].first) * (t.noises[index].family >= POISSON_MEAN)
    for index in range(its.clumps, later.clumps):
        work += 4 + 2 * t.clumps[index].held * t.clumps[index].sized
    row = _head(b, block)
    while row >= 0:
        for action in range(b.n_actions):
            work += 0.1 + 0.6 * (b.uses[row * b.n_actions + action] > 0)
        row = b.rows[row].next
    return float(work + its.weighs * (len(b.weights) + 0.04 * b.now[0].links + 0.2 * b.now[0].n_rows))
