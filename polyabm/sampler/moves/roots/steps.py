"""The roots' kernels. A run picks each step at random, and so is reversible as a whole."""

import math

import numpy as np

from abm_models.language.compiled.calls import evaluate
from abm_models.runtime.priors.forms import OTHER, constrained, log_term, piece
from abm_models.support.jit import kernel
from pf.kernels.stream import below, uniform
from polyabm.sampler.moves.roots.arrays import Flock
from polyabm.sampler.target.ears import afresh, hear, settle, spreads, touch_all, weigh

_LONGEST_STRIDE, _LEAP = 50.0, 6  # in agents: the most in a jump, and what a leap may add to that
MOST_BIRTHS = int(_LONGEST_STRIDE) + _LEAP + 1  # in one step
# Where the steps' shares end: a birth or death, a shift, a walk of the parameters that leave the weights
# alone, a walk of the others, and a leap in the number of agents that carries those along.
_JUMP, _SHIFT, _WALK, _WIDE_WALK = 0.62, 0.9, 0.95, 0.98
_ACCEPTANCE, _JUMP_ACCEPTANCE = 0.35, 0.65


@kernel(inner=True, inline=True)
def _formula(f: Flock, address: int, constants: np.ndarray, row: int) -> float:
    return f.scratch[0] if evaluate(address, constants, row, f.values, 0, 0, f.values, f.scratch) else np.nan


@kernel(inner=True)
def _hear(f: Flock, side: int, state: int, change: int) -> None:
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
            _hear(f, side, state, f.places[state].count)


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
def _decide(f: Flock, side: int, log_ratio: float) -> bool:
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
def _decide_jointly(f: Flock, log_ratio: float, n_before: int, widened: bool) -> bool:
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
    accepted = _decide(f, side, log_ratio + prior - now.prior if prior > -np.inf else -np.inf)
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


@kernel(inner=True, inline=True)
def _count(f: Flock, state: int, change: int) -> None:
    f.places[state].count += change
    f.kinds[f.places[state].kind].n_agents += change


@kernel(inner=True, inline=True)
def _is_full(f: Flock, state: int) -> bool:
    return f.kinds[f.places[state].kind].coin != 0 and f.places[state].count > 0


@kernel(inner=True, inline=True)
def _excess(f: Flock, state: int) -> float:
    """The log of a state's odds over the chance that it is proposed."""
    return float(f.kinds[f.places[state].kind].log_odds + f.now[0].lift - math.log(f.places[state].chance))


@kernel(inner=True)
def _search(records: np.ndarray, low: int, high: int, point: float) -> int:
    """The first of the records from `low` to `high` whose running sum passes the point."""
    while low < high:
        middle = (low + high) >> 1
        low, high = (low, middle) if point < records[middle].cumulative else (middle + 1, high)
    return low


@kernel(inner=True)
def _change_number(f: Flock, change: int) -> float:
    """Add or remove agents, and return the log-ratio so far. Those removed stay beyond the list's end."""
    now, log_ratio = f.now[0], 0.0
    for _ in range(change):
        state = _search(f.places, 0, len(f.places) - 1, uniform(f.stream))
        f.agents[now.n_agents] = state
        now.n_agents += 1
        log_ratio += -np.inf if _is_full(f, state) else _excess(f, state) - math.log(now.n_agents)
        _count(f, state, 1)
    for _ in range(-change):
        index = below(now.n_agents, f.stream)
        state = f.agents[index]
        log_ratio -= _excess(f, state) - math.log(now.n_agents)
        now.n_agents -= 1
        f.agents[index], f.agents[now.n_agents] = f.agents[now.n_agents], state
        _count(f, state, -1)
    return log_ratio


@kernel(inner=True)
def _jump(f: Flock, change: int, carries: bool) -> bool:
    """Births or deaths. A jump that `carries` also moves the parameters that are in the weights."""
    now, before, accepted = f.now[0], f.now[0].n_agents, False
    if before + change < 0:
        return False
    log_ratio, sign = _change_number(f, change), 1 if change > 0 else -1
    first, end = min(before, now.n_agents), max(before, now.n_agents)
    if log_ratio > -np.inf:
        for index in range(first, first if carries else end):
            _hear(f, now.side, f.agents[index], sign)
        for i in range(len(f.parameters) if carries else 0):
            f.parameters[i].trial += f.parameters[i].carried * math.log((now.n_agents + 1) / (before + 1))
        jointly = len(f.parameters) > 0
        accepted = _decide_jointly(f, log_ratio, before, carries) if jointly else _decide(f, 0, log_ratio)
    if not accepted:
        for index in range(first, end):
            _count(f, f.agents[index], -sign)
        now.n_agents = before
    return accepted


@kernel(inner=True, inline=True)
def _follow(f: Flock, owner: int) -> int:
    first, last = f.link_starts[owner], f.link_starts[owner + 1] - 1
    return int(f.links[_search(f.links, first, last, uniform(f.stream))].to)


@kernel(inner=True)
def _shift(f: Flock) -> None:
    """Move one agent to a state that shares a beam with its own."""
    now, index = f.now[0], below(f.now[0].n_agents, f.stream)
    if not now.n_agents or not f.places[f.agents[index]].linked:
        return
    old = f.agents[index]
    new = _follow(f, len(f.places) + _follow(f, old))
    if new == old or _is_full(f, new):
        return
    log_ratio = _excess(f, new) - _excess(f, old) + math.log(f.places[old].linked / f.places[new].linked)
    for state, change in ((new, 1), (np.int64(old), -1)):
        _count(f, state, change)
        _hear(f, now.side, state, change)
    if _decide(f, now.side, log_ratio):
        f.agents[index] = new
    else:
        _count(f, new, -1)
        _count(f, old, 1)


@kernel(inner=True)
def _watch(f: Flock) -> None:
    now, n = f.now[0], len(f.parameters) + 3
    f.scratch[0], f.scratch[1], f.scratch[2] = (
        1.0,
        math.log(now.n_agents + 1),
        math.log(now.heard + now.least),
    )
    for i in range(3, n):
        f.scratch[i] = f.parameters[i - 3].free
    for i in range(n * n):
        f.moments[i] += f.scratch[i // n] * f.scratch[i % n]


@kernel(inner=True)
def _walk(f: Flock, wide: bool) -> None:
    """A random step of the parameters that are in the weights, if `wide`, or else of the others."""
    now, n, moved = f.now[0], len(f.parameters), False
    for j in range(n):
        if (f.parameters[j].in_weights != 0) == wide:
            z = math.sqrt(-2 * math.log(1 - uniform(f.stream))) * math.cos(2 * math.pi * uniform(f.stream))
            for i in range(n):
                f.parameters[i].trial += (now.wide_scale if wide else now.scale) * f.factor[i * n + j] * z
            moved = True
    if moved:
        growth = math.exp(now.rate * (_decide_jointly(f, 0.0, now.n_agents, wide) - _ACCEPTANCE))
        now.scale, now.wide_scale = (
            now.scale * (1 if wide else growth),
            now.wide_scale * (growth if wide else 1),
        )
        if len(f.moments):
            _watch(f)


@kernel(lean=True)
def take_in(f: Flock) -> None:
    """Work out all that follows from the list of agents and the `free` parameters."""
    now = f.now[0]
    for index in range(len(f.kinds)):
        f.kinds[index].n_agents = 0
    for state in range(len(f.places)):
        f.places[state].count = 0
    for index in range(now.n_agents):
        _count(f, f.agents[index], 1)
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


@kernel(lean=True)
def run(f: Flock, n_steps: int) -> None:
    """Births go on until one is rejected, and deaths likewise, which crosses the ridge far sooner."""
    now, direction = f.now[0], 2 * below(2, f.stream) - 1
    for _ in range(n_steps):
        choice = uniform(f.stream)
        if choice < _JUMP:
            accepted = _jump(f, direction * (1 + int(now.stride * uniform(f.stream))), False)
            direction *= 1 if accepted else -1
            if now.rate:
                growth = math.exp(0.1 * now.rate * (accepted - _JUMP_ACCEPTANCE))
                now.stride = min(max(now.stride * growth, 1.0), _LONGEST_STRIDE)
        elif choice < _SHIFT:
            _shift(f)
        elif choice < _WIDE_WALK:
            _walk(f, choice >= _WALK)
        else:
            _jump(
                f,
                (2 * below(2, f.stream) - 1) * (1 + below(_LEAP + int(now.stride), f.stream)),
                f.weight_address != 0,
            )
    f.hearing[0].work += 6 * n_steps
