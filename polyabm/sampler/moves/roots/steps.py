"""The roots' kernels. A run picks each step at random, and so is reversible as a whole."""

import math

import numpy as np

from abm_models.support.jit import kernel
from pf.kernels.stream import below, uniform
from polyabm.sampler.moves.roots.arrays import Flock
from polyabm.sampler.moves.roots.trials import count_agents, decide, decide_jointly, hear_agents

_LONGEST_STRIDE, _LEAP = 50.0, 6  # in agents: the most in a jump, and what a leap may add to that
MOST_BIRTHS = int(_LONGEST_STRIDE) + _LEAP + 1  # in one step
# Where the steps' shares end: a birth or death, a shift, a walk of the parameters that leave the weights
# alone, a walk of the others, and a leap in the number of agents that carries those along.
_JUMP, _SHIFT, _WALK, _WIDE_WALK = 0.62, 0.9, 0.95, 0.98
_ACCEPTANCE, _JUMP_ACCEPTANCE = 0.35, 0.65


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
        count_agents(f, state, 1)
    for _ in range(-change):
        index = below(now.n_agents, f.stream)
        state = f.agents[index]
        log_ratio -= _excess(f, state) - math.log(now.n_agents)
        now.n_agents -= 1
        f.agents[index], f.agents[now.n_agents] = f.agents[now.n_agents], state
        count_agents(f, state, -1)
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
            hear_agents(f, now.side, f.agents[index], sign)
        for i in range(len(f.parameters) if carries else 0):
            f.parameters[i].trial += f.parameters[i].carried * math.log((now.n_agents + 1) / (before + 1))
        jointly = len(f.parameters) > 0
        accepted = decide_jointly(f, log_ratio, before, carries) if jointly else decide(f, 0, log_ratio)
    if not accepted:
        for index in range(first, end):
            count_agents(f, f.agents[index], -sign)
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
        count_agents(f, state, change)
        hear_agents(f, now.side, state, change)
    if decide(f, now.side, log_ratio):
        f.agents[index] = new
    else:
        count_agents(f, new, -1)
        count_agents(f, old, 1)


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
        growth = math.exp(now.rate * (decide_jointly(f, 0.0, now.n_agents, wide) - _ACCEPTANCE))
        now.scale, now.wide_scale = (
            now.scale * (1 if wide else growth),
            now.wide_scale * (growth if wide else 1),
        )
        if len(f.moments):
            _watch(f)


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
