"""Gibbs updates of a whole history of SIS or SIR (appendix C): single-site, swap and block.

The single-site update includes the agent's own next step, which the paper's equation (106) leaves out.
"""

import math
from typing import NamedTuple

import numpy as np

from abm_models.support.jit import kernel
from pf.kernels.epidemic import INFECTED, RECOVERED, SUSCEPTIBLE, Dynamics
from pf.kernels.stream import below, categorical, uniform


class History(NamedTuple):
    """Statuses (time, agent), with the counts that the updates keep in step with them."""

    x: np.ndarray
    totals: np.ndarray  # the number infected
    near: np.ndarray  # (time, agent): the infected neighbours; unused on the complete graph


class Law(NamedTuple):
    initial: np.ndarray
    dynamics: Dynamics
    log_reports: np.ndarray


@kernel(inner=True, inline=True)
def _set(history: History, dynamics: Dynamics, t: int, n: int, status: int) -> None:
    change = np.int64(status == INFECTED) - np.int64(history.x[t, n] == INFECTED)
    history.x[t, n] = status
    history.totals[t] += change
    if change != 0 and len(dynamics.first) > 0:
        for target in dynamics.targets[dynamics.first[n] : dynamics.first[n + 1]]:
            history.near[t, target] += change


@kernel
def new_history(x: np.ndarray, dynamics: Dynamics) -> History:
    history = History(np.zeros_like(x), np.zeros(len(x), np.int64), np.zeros(x.shape, np.int32))
    for t in range(len(x)):
        for n in range(x.shape[1]):
            _set(history, dynamics, t, n, x[t, n])
    return history


@kernel(inner=True, inline=True)
def _near(history: History, dynamics: Dynamics, t: int, n: int) -> int:
    return history.near[t, n] if len(dynamics.first) > 0 else history.totals[t]


@kernel(inner=True, inline=True)
def _options(dynamics: Dynamics, n: int, old: int, near: int) -> tuple[float, float, int]:
    """The chances that an agent is and is not infected next, and its status if not."""
    if old == SUSCEPTIBLE:
        caught = min(dynamics.exposure[n] * near, 1.0)
        return caught, 1 - caught, SUSCEPTIBLE
    recovers = dynamics.recovery[n] if old == INFECTED else 1.0
    return 1 - recovers, recovers, RECOVERED if dynamics.immune else SUSCEPTIBLE


@kernel(inner=True, inline=True)
def _options_at(history: History, law: Law, t: int, n: int) -> tuple[float, float, int]:
    """An agent's `_options` at t, given the time before."""
    if t == 0:
        return law.initial[n], 1 - law.initial[n], SUSCEPTIBLE
    return _options(law.dynamics, n, history.x[t - 1, n], _near(history, law.dynamics, t - 1, n))


@kernel(inner=True, inline=True)
def _chance(history: History, law: Law, t: int, n: int) -> float:
    """The chance of an agent's status at t, given the time before."""
    yes, no, otherwise = _options_at(history, law, t, n)
    return yes if history.x[t, n] == INFECTED else no * (history.x[t, n] == otherwise)


@kernel(inner=True)
def _log_chances(history: History, law: Law, t: int, agents: np.ndarray) -> float:
    total, product = 0.0, 1.0
    for n in agents:
        product *= _chance(history, law, t, n)
        if product < 1e-20:  # one logarithm serves many factors
            if product == 0:
                return -np.inf
            total, product = total + math.log(product), 1.0
    return total + math.log(product)


@kernel
def log_joint(history: History, law: Law) -> float:
    """The log-probability of the history and the reports (equation 20)."""
    everyone, total = np.arange(history.x.shape[1]), 0.0
    for t in range(len(history.x)):
        total += law.log_reports[t, history.totals[t]] + _log_chances(history, law, t, everyone)
    return total


@kernel(inner=True)
def _list_touched(dynamics: Dynamics, members: np.ndarray, listed: np.ndarray, marks: np.ndarray) -> int:
    """List the members and all they can infect, and count them. `listed` starts as 0 to N - 1."""
    if len(dynamics.first) == 0:
        return len(listed)
    size = 0
    for n in members:
        for edge in range(dynamics.first[n], dynamics.first[n + 1] + 1):
            other = dynamics.targets[edge] if edge < dynamics.first[n + 1] else n
            if not marks[other]:
                listed[size], marks[other] = other, True
                size += 1
    for other in listed[:size]:
        marks[other] = False
    return size


@kernel(inner=True)
def _log_local(history: History, law: Law, t: int, members: np.ndarray, touched: np.ndarray) -> float:
    """The terms of `log_joint` that the members' statuses at t enter."""
    total = law.log_reports[t, history.totals[t]] + _log_chances(history, law, t, members)
    if t + 1 < len(history.x) and total > -np.inf:
        total += _log_chances(history, law, t + 1, touched)
    return total


@kernel
def single_site_scan(history: History, law: Law, stream: np.ndarray) -> None:
    """Draw each agent's status at each time from its full conditional."""
    size, weights = history.x.shape[1], np.empty(2 + law.dynamics.immune)
    listed, marks, member = np.arange(size), np.zeros(size, np.bool_), np.empty(1, np.int64)
    for n in range(size):
        member[0] = n
        touched = listed[: _list_touched(law.dynamics, member, listed, marks)]
        for t in range(len(history.x)):
            top = -np.inf
            for status in range(len(weights)):
                _set(history, law.dynamics, t, n, status)
                weights[status] = _log_local(history, law, t, member, touched)
                top = max(top, weights[status])
            for status in range(len(weights)):
                weights[status] = math.exp(weights[status] - top)
            _set(history, law.dynamics, t, n, categorical(weights, stream))


@kernel
def swap_scan(history: History, law: Law, stream: np.ndarray) -> None:
    """At each time, N proposals that an infected agent and another trade statuses (equation 107)."""
    size = history.x.shape[1]
    listed, marks, pair = np.arange(size), np.zeros(size, np.bool_), np.empty(2, np.int64)
    for t in range(len(history.x)):
        for _ in range(size if 0 < history.totals[t] < size else 0):
            for side in range(2):
                pair[side] = below(size, stream)
                while (history.x[t, pair[side]] == INFECTED) != (side == 0):
                    pair[side] = below(size, stream)
            touched, other = listed[: _list_touched(law.dynamics, pair, listed, marks)], history.x[t, pair[1]]
            before = _log_local(history, law, t, pair, touched)
            _set(history, law.dynamics, t, pair[0], other)
            _set(history, law.dynamics, t, pair[1], INFECTED)
            if not uniform(stream) < math.exp(_log_local(history, law, t, pair, touched) - before):
                _set(history, law.dynamics, t, pair[0], INFECTED)
                _set(history, law.dynamics, t, pair[1], other)


@kernel(inner=True)
def _put(history: History, dynamics: Dynamics, t: int, block: np.ndarray, code: int) -> None:
    """Give the block the statuses that are the digits of `code`."""
    for n in block:
        _set(history, dynamics, t, n, code % (2 + dynamics.immune))
        code //= 2 + dynamics.immune


@kernel(inner=True)
def _successors(
    history: History, law: Law, t: int, block: np.ndarray, codes: np.ndarray, chances: np.ndarray
) -> None:
    """The 2**B codes that the block can take at t, given the history at t - 1, and their chances."""
    codes[0], chances[0], size, digit = 0, 1.0, 1, 1
    for n in block:
        yes, no, otherwise = _options_at(history, law, t, n)
        for k in range(size):
            codes[size + k], chances[size + k] = codes[k] + digit * INFECTED, chances[k] * yes
            codes[k], chances[k] = codes[k] + digit * otherwise, chances[k] * no
        size, digit = 2 * size, digit * (2 + law.dynamics.immune)


@kernel(inner=True, inline=True)
def _pattern(history: History, dynamics: Dynamics, t: int, block: np.ndarray) -> int:
    """All that others can tell of the block: who in it is infected or, on the complete graph, how many."""
    pattern = 0
    for n in block:
        pattern = pattern * (1 + (len(dynamics.first) > 0)) + (history.x[t, n] == INFECTED)
    return pattern


@kernel
def block_update(history: History, law: Law, block: np.ndarray, stream: np.ndarray) -> None:
    """Draw a block of agents' histories, given everyone else's: backward sums, then forward draws."""
    n_times, size = history.x.shape
    listed, marks = np.arange(size), np.zeros(size, np.bool_)
    touched, n_others = listed[: _list_touched(law.dynamics, block, listed, marks)], 0
    for n in block:
        marks[n] = True
    for n in touched:
        touched[n_others] = n
        n_others += not marks[n]
    codes, chances = np.empty(2 ** len(block), np.int64), np.empty(2 ** len(block))
    later, felt = np.empty((n_times, (2 + law.dynamics.immune) ** len(block))), np.empty(2 ** len(block))
    for t in range(n_times - 1, -1, -1):
        felt[:], top = np.nan, -np.inf
        for code in range(later.shape[1]):
            _put(history, law.dynamics, t, block, code)
            pattern, ahead = _pattern(history, law.dynamics, t, block), 1.0
            if math.isnan(felt[pattern]):
                felt[pattern] = law.log_reports[t, history.totals[t]]
                if t + 1 < n_times:
                    felt[pattern] += _log_chances(history, law, t + 1, touched[:n_others])
            if t + 1 < n_times:
                _successors(history, law, t + 1, block, codes, chances)
                ahead = 0.0
                for k in range(len(codes)):
                    ahead += chances[k] * later[t + 1, codes[k]]
            later[t, code] = felt[pattern] + math.log(ahead)
            top = max(top, later[t, code])
        for code in range(later.shape[1]):
            later[t, code] = math.exp(later[t, code] - top)
    for t in range(n_times):
        _successors(history, law, t, block, codes, chances)
        for k in range(len(codes)):
            chances[k] *= later[t, codes[k]]
        _put(history, law.dynamics, t, block, codes[categorical(chances, stream)])
