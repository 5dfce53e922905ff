"""One step of SIS or SIR for many particles, freely or twisted.

A particle is a row of statuses. In both models, a step is one Bernoulli variable for each agent, "infected
next"; the old status says what a failure means.
"""

from typing import NamedTuple

import numpy as np

from abm_models.support.jit import kernel
from pf.kernels.boxes import Twist
from pf.kernels.stream import reserve, reserved
from pf.kernels.twisted import Groups, draw, draw_by_counts, expectation, prepare, proposal_tilt

SUSCEPTIBLE, INFECTED, RECOVERED = range(3)


class Dynamics(NamedTuple):
    """A susceptible agent is infected with probability `exposure` × its infected neighbours.

    The start is written as a step from all susceptible, with `exposure` the probability itself.
    """

    exposure: np.ndarray
    recovery: np.ndarray
    first: np.ndarray  # agent n can infect `targets[first[n] : first[n + 1]]`; empty for the complete graph
    targets: np.ndarray
    immune: bool
    starting: bool


class Grouping(NamedTuple):
    """How agents are grouped for a twisted step: `group[status, agent]`, where -1 is none.

    `place[status, agent]`, summed over the agents, is a particle's index in the backward filter's table.
    """

    group: np.ndarray
    place: np.ndarray


@kernel(inner=True, inline=True)
def count_infected(x: np.ndarray) -> int:
    total = np.int32(0)  # narrow, so that more agents fit in a vector
    for n in range(len(x)):
        total = np.int32(total + (x[n] == INFECTED))
    return int(total)


@kernel(inner=True, inline=True)
def _infected_neighbours(dynamics: Dynamics, x: np.ndarray, out: np.ndarray) -> float:
    """The number that all agents share or, on a network, -1 with each agent's own number in `out`."""
    if dynamics.starting or len(dynamics.first) == 0:
        return 1.0 if dynamics.starting else float(count_infected(x))
    for n in range(len(x)):
        out[n] = 0.0
    for n in range(len(x)):
        if x[n] == INFECTED:
            for target in dynamics.targets[dynamics.first[n] : dynamics.first[n + 1]]:
                out[target] += 1.0
    return -1.0


@kernel(inner=True, inline=True)
def _chance(dynamics: Dynamics, n: int, status: int, shared: float, own: float) -> tuple[float, float]:
    """The probabilities that an agent is, and is not, infected next (equations 19 and 46)."""
    near = (own if shared < 0 else shared) if status == SUSCEPTIBLE else 0.0
    caught, recovers = min(dynamics.exposure[n] * near, 1.0), dynamics.recovery[n]
    return (1 - recovers if status == INFECTED else caught), (recovers if status == INFECTED else 1 - caught)


@kernel(inner=True, inline=True)
def _chances(dynamics: Dynamics, x: np.ndarray, p: np.ndarray, q: np.ndarray) -> None:
    shared = _infected_neighbours(dynamics, x, p)
    for n in range(len(x)):
        p[n], q[n] = _chance(dynamics, n, x[n], shared, p[n])


@kernel(inner=True, inline=True)
def _mark_recovered(dynamics: Dynamics, old: np.ndarray, new: np.ndarray) -> None:
    if dynamics.immune:
        for n in range(len(old)):
            new[n] = RECOVERED if (old[n] != SUSCEPTIBLE) & (new[n] != INFECTED) else new[n]


@kernel(lean=True)
def step(
    dynamics: Dynamics,
    log_now: np.ndarray,
    states: np.ndarray,
    parents: np.ndarray,
    stream: np.ndarray,
    near: np.ndarray,
    children: np.ndarray,
    log_factors: np.ndarray,
) -> None:
    """Draw a child of each parent from the model, with its log weight. `near` is scratch space."""
    shared = 0.0
    for child in range(len(parents)):
        x, out = states[parents[child]], children[child]
        if child == 0 or parents[child] != parents[child - 1]:
            shared = _infected_neighbours(dynamics, x, near)
        origin, total = reserve(len(x), stream), 0
        for n in range(len(x)):
            ill = reserved(origin, n) < _chance(dynamics, n, x[n], shared, near[n])[0]
            out[n] = ill
            total += ill
        log_factors[child] = log_now[total]
        _mark_recovered(dynamics, x, out)


@kernel(inner=True, inline=True)
def _fill_groups(
    dynamics: Dynamics, grouping: Grouping, x: np.ndarray, groups: Groups, agents: np.ndarray
) -> int:
    """Sort a particle's variables by group, listing their `agents`. Returns the index if all of them fail."""
    if len(groups.theta) == 1:
        _chances(dynamics, x, groups.p, groups.q)
        return 0
    p, q, bounds, base = groups.work[0], groups.work[1], groups.bounds, 0
    _chances(dynamics, x, p, q)
    for g in range(len(groups.theta)):
        filled = bounds[g]
        for n in range(len(x)):
            agents[filled] = n  # written always and kept only for a member, which saves a branch
            filled += grouping.group[x[n], n] == g
        bounds[g + 1] = filled
    for slot in range(bounds[-1]):
        n = agents[slot]
        groups.p[slot], groups.q[slot] = p[n], q[n]
        base += grouping.place[RECOVERED if dynamics.immune and x[n] == INFECTED else SUSCEPTIBLE, n]
    return base


@kernel
def look_ahead(
    dynamics: Dynamics,
    grouping: Grouping,
    twist: Twist,
    thorough: bool,
    states: np.ndarray,
    log_weights: np.ndarray,
    groups: Groups,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """log E[ψ(next) | particle] for each live particle, with the tilts and boxes for `twisted_step`."""
    n_groups = len(groups.theta)
    result, tilts = np.full(len(states), -np.inf), np.empty((len(states), n_groups))
    boxes, agents = np.empty((len(states), 2, n_groups), np.int64), np.empty(states.shape[1] + 1, np.int64)
    for particle in range(len(states)):
        if log_weights[particle] > -np.inf:
            base = _fill_groups(dynamics, grouping, states[particle], groups, agents)
            result[particle] = expectation(groups, twist, base, thorough)
            for g in range(n_groups):
                tilts[particle, g] = proposal_tilt(groups, g)
                boxes[particle, 0, g], boxes[particle, 1, g] = groups.box[0, g], groups.box[1, g]
    return result, tilts, boxes


@kernel
def twisted_step(
    dynamics: Dynamics,
    grouping: Grouping,
    twist: Twist,
    thorough: bool,
    states: np.ndarray,
    ahead: tuple[np.ndarray, np.ndarray, np.ndarray],
    parents: np.ndarray,
    groups: Groups,
    stream: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """A child of each parent, drawn in proportion to ψ, and its log weight: minus its `log_future`."""
    (expected, tilts, boxes), size = ahead, states.shape[1]
    children, log_factors = np.zeros((len(parents), size), np.uint8), np.full(len(parents), -np.inf)
    agents, drawn = np.empty(size + 1, np.int64), np.empty(size, np.uint8)
    ready, base, bound, whole = -1, 0, 0.0, len(groups.theta) == 1
    for child in range(len(parents)):
        parent = parents[child]
        if expected[parent] == -np.inf:
            continue
        if parent != ready:
            base = _fill_groups(dynamics, grouping, states[parent], groups, agents)
            for g in range(len(groups.theta)):
                groups.theta[g] = tilts[parent, g]
                groups.box[0, g], groups.box[1, g] = boxes[parent, 0, g], boxes[parent, 1, g]
            ready, bound = parent, prepare(groups, twist, base)
        out = children[child] if whole else drawn
        _, index = draw(groups, twist, base, bound, out, stream)
        if index < 0:
            ready, index = -1, draw_by_counts(groups, twist, base, thorough, out, stream)[1]
        if not whole:
            for slot in range(groups.bounds[-1]):
                children[child, agents[slot]] = drawn[slot]
        _mark_recovered(dynamics, states[parent], children[child])
        log_factors[child] = -twist.log_future[index]
    return children, log_factors
