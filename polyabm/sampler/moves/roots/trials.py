"""A trial of other agents or parameters: its density, and its acceptance or rejection."""

import math

import numpy as np

from abm_models.language.compiled.calls import evaluate
from abm_models.runtime.priors.forms import OTHER, constrained, log_term, piece
from abm_models.support.jit import kernel
from pf.kernels.stream import uniform
from polyabm.sampler.moves.roots.arrays import Flock
from polyabm.sampler.target.ears import afresh, hear, settle, spreads, touch_all, weigh


@kernel(inner=True, inline=True)
def count_agents(f: Flock, state: int, change: int) -> None:
    f.places[state].count += change
    f.kinds[f.places[state].kind].n_agents += change


@kernel(inner=True, inline=True)
def _formula(f: Flock, address: int, constants: np.ndarray, row: int) -> float:
    return f.scratch[0] if evaluate(address, constants, row, f.values, 0, 0, f.values, f.scratch) else np.nan


@kernel(inner=True)
def hear_agents(f: Flock, side: int, state: int, change: int) -> None:
    """A weight is computed when it is first needed, for the `values`, which must be those of that side."""
    if f.weight_address:
        for i in range(f.beam_starts[state], f.beam_starts[state + 1]):
            entry = 2 * f.entry_of[i] + side
            if f.stamps[entry] != f.versions[side]:
                f.stamps[entry] = f.versions[side]
                row = f.entry_of[i] * f.weight_width
                f.known[entry] = _formula(f, f.weight_address, f.weight_constants, row)
                f.hearing[0].work += 1
            f.beam_weights[i] = f.known[entry]
    hear(f, 0, state, change)


@kernel(inner=True)
def _recount(f: Flock, side: int) -> None:
    afresh(f)
    for state in range(len(f.places)):
        if f.places[state].count:
            hear_agents(f, side, state, f.places[state].count)


@kernel(inner=True)
def _constrain(f: Flock) -> None:
    for i in range(len(f.parameters)):
        f.values[i] = constrained(f.forms[i], f.parameters[i].trial)


@kernel(inner=True)
def _prior(f: Flock) -> float:
    """At the trial's `values`. It is interpolated for a prior that has no closed form."""
    total = 0.0
    for i in range(len(f.parameters)):
        form, free = f.forms[i], f.parameters[i].trial
        own = log_term(form, free, f.values[i], f.values)
        if form.family == OTHER and own > -np.inf:
            knot = f.knots[piece(form, f.knots, free)]
            own = knot.level + knot.slope * (free - knot.free)
        total += own
    return total


@kernel(inner=True)
def _start_rise(f: Flock) -> float:
    """How much likelier the trial's parameters make the trial's agents."""
    now = f.now[0]
    rise = now.mass * math.exp(now.lift) - now.n_agents * now.lift
    for index in range(len(f.kinds)):
        kind, value = f.kinds[index], _formula(f, f.start_address, f.start_constants, index * f.start_width)
        kind.trial_mass = -math.log1p(-value) if kind.coin else value
        kind.trial_log_odds = math.log(value) + kind.coin * kind.trial_mass
        rise -= kind.n_states * kind.trial_mass
        rise += kind.n_agents * (kind.trial_log_odds - kind.log_odds) if kind.n_agents else 0.0
    f.hearing[0].work += 2 * len(f.kinds)
    return rise


@kernel(inner=True)
def _keep_start(f: Flock) -> None:
    now = f.now[0]
    now.lift = now.mass = 0.0
    for index in range(len(f.kinds)):
        f.kinds[index].log_odds = f.kinds[index].trial_log_odds
        now.mass += f.kinds[index].n_states * f.kinds[index].trial_mass


@kernel(inner=True)
def _lifting(f: Flock) -> tuple[bool, float]:
    """Whether the trial needs the start computed again; and if not, the log of what it multiplies it by."""
    lift = 0.0
    for i in range(len(f.parameters)):
        own = f.parameters[i]
        if own.in_start and own.trial != own.free:
            return True, 0.0
        if own.power or own.slope:
            before = constrained(f.forms[i], own.free)
            lift += math.log(f.values[i] / before) if own.power else f.values[i] - before
    return False, lift


@kernel(inner=True)
def _name(f: Flock) -> None:
    for index in range(f.n_named):
        f.kept_arguments[index] = f.arguments[index]
        f.arguments[index] = _formula(f, f.named_address, f.named_constants, index * f.named_width)


@kernel(inner=True)
def _shear(f: Flock, by_number: float, by_heard: float, widened: bool) -> None:
    n = len(f.parameters)
    for i in range(n):
        own = f.parameters[i]
        own.trial += own.by_number * by_number + own.by_heard * by_heard
        for j in range(n if widened and not own.in_weights else 0):
            if f.parameters[j].in_weights:
                own.trial += f.slopes[i * n + j] * (f.parameters[j].trial - f.parameters[j].free)


@kernel(inner=True)
def decide(f: Flock, side: int, log_ratio: float) -> bool:
    """Accept or reject what has been heard. A trial at which the model is invalid is counted as refused."""
    needed, now = math.log(1 - uniform(f.stream)), f.now[0]
    rise = log_ratio + weigh(f)
    if rise >= needed and f.hearing[0].doubted:
        _recount(f, side)
        rise = log_ratio + weigh(f)
    if rise != rise and log_ratio != -np.inf:
        for i in range(0 if now.refused else len(f.parameters)):
            f.parameters[i].refused = f.parameters[i].trial
        now.refused += 1
    accepted = needed <= rise < np.inf
    now.heard = touch_all(f) if accepted and len(f.parameters) else now.heard
    settle(f, accepted)
    return accepted


@kernel(inner=True)
def decide_jointly(f: Flock, log_ratio: float, n_before: int, widened: bool) -> bool:
    """Let the parameters follow the agents, and accept or reject both. If `widened`, the weights are new."""
    now = f.now[0]
    side = now.side ^ widened
    if widened:
        now.version += 1
        f.versions[side] = now.version
        _constrain(f)
        _recount(f, side)
    by_heard = math.log((touch_all(f) + now.least) / (now.heard + now.least))
    _shear(
        f, math.log((now.n_agents + 1) / (n_before + 1)), by_heard if by_heard == by_heard else 0.0, widened
    )
    _constrain(f)
    _name(f)
    prior, spread, (restarts, lift) = _prior(f), spreads(f), _lifting(f)
    log_ratio += spread - now.spreads + (_start_rise(f) if restarts else 0.0)
    log_ratio += now.n_agents * lift - now.mass * math.exp(now.lift) * math.expm1(lift)
    accepted = decide(f, side, log_ratio + prior - now.prior if prior > -np.inf else -np.inf)
    for i in range(len(f.parameters)):
        own = f.parameters[i]
        own.free = own.trial = own.trial if accepted else own.free
    if accepted:
        now.prior, now.spreads, now.side, now.lift = prior, spread, side, now.lift + lift
        if restarts:
            _keep_start(f)
    else:
        _constrain(f)
        for index in range(f.n_named):
            f.arguments[index] = f.kept_arguments[index]
    f.hearing[0].work += 10 + 4 * len(f.parameters) + f.n_named + len(f.reports) // 4
    return accepted


@kernel(lean=True)
def take_in(f: Flock) -> None:
    """Work out all that follows from the list of agents and the `free` parameters."""
    now = f.now[0]
    for index in range(len(f.kinds)):
        f.kinds[index].n_agents = 0
    for state in range(len(f.places)):
        f.places[state].count = 0
    for index in range(now.n_agents):
        count_agents(f, f.agents[index], 1)
    if len(f.parameters):
        now.version += 1
        f.versions[now.side] = now.version
        _constrain(f)
        _name(f)
        _start_rise(f)
        _keep_start(f)
    _recount(f, now.side)
    weigh(f)
    now.prior, now.spreads, now.heard, now.refused = _prior(f), spreads(f), touch_all(f), 0
    settle(f, True)
