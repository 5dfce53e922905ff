"""The rule at an agent's readings, and what a change of its state does to the agents that sense it.

Real weights are rounded up to whole multiples of a tiny unit, so readings cannot drift, and are 0 only where
nobody is counted. A reading of too few units to be precise is summed afresh whenever that matters.
"""

import numpy as np

from abm_models.language.compiled.calls import evaluate, log_chance
from abm_models.support.jit import kernel
from polyabm.sampler.moves.paths.arrays import GONE, SMALL, Paths

CACHED_READINGS = 32
_COARSE = 1 << 30  # units
_NEGLIGIBLE = 1e-9  # in a log-probability
_Sums = tuple[float, float, int]  # of the watchers' terms: logarithms, a product of the rest, and zeros


@kernel(inner=True, inline=True)
def _column(p: Paths, t: int, state: int) -> tuple[int, int]:
    if state == GONE:
        return 0, 0
    row = p.layer_of[t] * p.n_states + state
    return p.column_start[row], p.column_start[row + 1]


@kernel(inner=True, inline=True)
def _add_column(p: Paths, t: int, start: int, end: int, n: int) -> None:
    for entry in range(start, end):
        p.readings[t * p.n_forms + p.column_form[entry]] += n * p.amounts[p.column_amount[entry]]


@kernel(inner=True, inline=True)
def add_to_readings(p: Paths, t: int, state: int, n: int) -> None:
    """Let n more agents in a state be sensed."""
    start, end = _column(p, t, state)
    _add_column(p, t, start, end, n)
    p.now[0].work += 0.03 * (end - start)


@kernel(inner=True)
def read_afresh(p: Paths) -> None:
    """Sum the readings under new weights. Within a layer, only the changes from step to step are added."""
    for t in range(p.steps):
        carried = t > 0 and p.layer_of[t] == p.layer_of[t - 1]
        for form in range(t * p.n_forms, (t + 1) * p.n_forms):
            p.readings[form] = p.readings[form - p.n_forms] if carried else 0
        for state in range(p.n_states):
            cell = t * p.n_states + state
            n = p.known[cell] - (p.known[cell - p.n_states] if carried else 0)
            if n:
                add_to_readings(p, t, state, n)


@kernel(inner=True, inline=True)
def _amount(p: Paths, t: int, state: int, form: int) -> int:
    """What an agent in a state adds to a form."""
    low, end = _column(p, t, state)
    high = end
    while low < high:
        middle = (low + high) >> 1
        if p.column_form[middle] < form:
            low = middle + 1
        else:
            high = middle
    return p.amounts[p.column_amount[low]] if low < end and p.column_form[low] == form else 0


@kernel(inner=True)
def find_changes(p: Paths, t: int, panel: int, old: int, new: int) -> None:
    """Set `change` to what an agent's move from one state to another does to a panel's readings."""
    for k in range(p.n_sensors):
        form = p.panel_forms[panel * p.n_sensors + k]
        p.change[k] = _amount(p, t, new, form) - _amount(p, t, old, form) if form >= 0 and old != new else 0


@kernel(inner=True, inline=True)
def _rule(p: Paths, t: int, state: int, action: int) -> float:
    return log_chance(p.now[0].address, p.constants, state * p.width, p.sensed, 0, t, p.parameters, action)


@kernel(inner=True, inline=True)
def _units(p: Paths, t: int, form: int, sensor: int, moved: bool) -> int:
    return p.readings[t * p.n_forms + form] + moved * p.change[sensor]


@kernel(inner=True)
def _summed(p: Paths, t: int, form: int, old: int, new: int) -> float:
    row, total = p.layer_of[t] * p.n_forms + form, 0.0
    for entry in range(p.row_start[row], p.row_start[row + 1]):
        state = p.row_state[entry]
        n = p.known[t * p.n_states + state] + (state == new) - (state == old)
        total += n * p.weights[p.row_weight[entry]]
    return min(total, p.caps[row])


@kernel(inner=True)
def _refined(p: Paths, t: int, panel: int, action: int, old: int, new: int, rough: float) -> float:
    """Coarse readings lie between 0 and what was read. Unless the rule agrees at both, sum them afresh."""
    found = rough
    for afresh in (False, True):
        for k in range(p.n_sensors):
            form = p.panel_forms[panel * p.n_sensors + k]
            if form >= 0 and p.real[k] and _units(p, t, form, k, old != new) < _COARSE:
                p.sensed[k] = _summed(p, t, form, old, new) if afresh else 0.0
        found = _rule(p, t, p.panels[panel].state, action)
        if abs(found - rough) < _NEGLIGIBLE:
            break
    return found


@kernel(inner=True)
def _barred(p: Paths, t: int, state: int) -> float:
    """No trajectory may reach readings at which the rule is invalid. Note them, for a message."""
    p.now[0].invalid_state, p.now[0].invalid_time = state, t
    for k in range(p.n_sensors):
        p.invalid[k] = p.sensed[k]
    return -np.inf


@kernel(inner=True)
def chance(p: Paths, t: int, panel: int, action: int, old: int, new: int) -> float:
    """An action's log-probability, once an agent has moved from `old` to `new`, which made the `change`."""
    its, coarse = p.panels[panel], False
    for k in range(p.n_sensors):
        form = p.panel_forms[panel * p.n_sensors + k]
        if form >= 0:
            n = _units(p, t, form, k, old != new)
            reading = n * p.now[0].unit if p.real[k] else float(n)
            p.sensed[k] = min(reading, p.caps[p.layer_of[t] * p.n_forms + form])
            coarse |= p.real[k] and 0 < n < _COARSE
        else:
            p.sensed[k] = 0.0
    index, level = -1, p.sensed[its.only] if its.only >= 0 else 0.0
    if its.cache >= 0 and level < CACHED_READINGS:
        index = its.cache + t * its.stride + int(level) * p.n_actions + action
        if p.cached[index] < 1:
            return p.cached[index]
    found = _rule(p, t, its.state, action)
    if coarse:
        found = _refined(p, t, panel, action, old, new, found)
    if np.isnan(found):
        return _barred(p, t, its.state)
    if index >= 0:
        p.cached[index] = found
    return found


@kernel(inner=True)
def _slope(p: Paths, t: int, panel: int, action: int) -> float:
    """Of a linear log-probability, for each unit. It is NaN unless the rule is valid at both extremes."""
    its, now = p.panels[panel], p.now[0]
    p.sensed[its.only] = 0.0
    least = _rule(p, t, its.state, action)
    p.sensed[its.only] = now.largest
    return (_rule(p, t, its.state, action) - least) / now.largest * (now.unit if p.real[its.only] else 1.0)


@kernel(inner=True, inline=True)
def add_watchers(p: Paths, t: int, panel: int, action: int, n: int) -> None:
    """Let n more of a panel's agents take an action."""
    p.taken[(t * len(p.panels) + panel) * p.n_actions + action] += n
    slope = _slope(p, t, panel, action) if p.panels[panel].linear == action else np.nan
    for k in range(p.n_sensors):
        form = p.panel_forms[panel * p.n_sensors + k]
        if form >= 0 and np.isfinite(slope):
            p.exposure[t * p.n_forms + form] += n * slope
        elif form >= 0:
            p.curved[t * p.n_forms + form] += n


@kernel(inner=True)
def expose_afresh(p: Paths) -> None:
    """Sum the slopes again: they change with the parameters, and their rounding with the order of events."""
    for index in range(len(p.exposure)):
        p.exposure[index], p.curved[index] = 0.0, 0
    for t in range(p.steps):
        for panel in range(len(p.panels)):
            for action in range(p.n_actions):
                index = (t * len(p.panels) + panel) * p.n_actions + action
                n = p.taken[index]
                if n:
                    p.taken[index] = 0
                    add_watchers(p, t, panel, action, n)


@kernel(inner=True)
def _changed_earlier(p: Paths, sensor: int) -> bool:
    for k in range(sensor):  # noqa: SIM110
        if p.change[k]:
            return True
    return False


@kernel(inner=True)
def _readers_effect(p: Paths, t: int, form: int, amount: int, old: int, new: int) -> tuple[float, int]:
    """Of one form's change. A panel that reads several is weighed with the first of them that changes."""
    total, faults, sensor = 0.0, 0, p.sensor_of[form]
    for reader in range(p.reader_start[form], p.reader_start[form + 1]):
        panel = p.readers[reader]
        p.change[sensor] = amount
        if p.panels[panel].only < 0:
            find_changes(p, t, panel, old, new)
            if _changed_earlier(p, sensor):
                continue
        for action in range(p.n_actions):
            n = p.taken[(t * len(p.panels) + panel) * p.n_actions + action]
            if n:
                before, after = chance(p, t, panel, action, old, old), chance(p, t, panel, action, old, new)
                total += n * ((after if after > -np.inf else 0.0) - (before if before > -np.inf else 0.0))
                faults += n * (int(after == -np.inf) - int(before == -np.inf))
                p.now[0].work += 1.0
    return total, faults


@kernel(inner=True, inline=True)
def _probability(p: Paths, t: int, panel: int, action: int, units: int) -> float:
    """Of a panel's action, at so many units of its one reading; 0 if that is coarse or the rule invalid."""
    its, now = p.panels[panel], p.now[0]
    p.sensed[its.only] = units * now.unit
    valid = evaluate(
        now.address, p.constants, its.state * p.width, p.sensed, 0, t, p.parameters, p.probabilities
    )
    return p.probabilities[action] if valid and not 0 < units < _COARSE else 0.0


@kernel(inner=True, inline=True)
def _lone_ratio(p: Paths, t: int, form: int, amount: int) -> float:
    """The factor by which a form's change alters its term, with no logarithm; 0 unless one agent reads it."""
    panel, n_agents, action = p.lone_reader[form], 0, 0
    for each in range(p.n_actions if panel >= 0 else 0):
        n = p.taken[(t * len(p.panels) + panel) * p.n_actions + each]
        n_agents, action = n_agents + n, action + n * each
    if n_agents != 1:
        return 0.0
    units, recent, stamp = (
        p.readings[t * p.n_forms + form],
        p.recent[t * p.n_forms + form],
        p.now[0].age + action,
    )
    if recent.stamp == stamp and units == recent.after_units:  # the last change that was tried was made
        recent.before_units, recent.before = units, recent.after
    elif recent.stamp != stamp or units != recent.before_units:
        recent.before_units, recent.before = units, _probability(p, t, panel, action, units)
    recent.after_units, recent.after = units + amount, _probability(p, t, panel, action, units + amount)
    before, after, recent.stamp = recent.before, recent.after, stamp
    p.now[0].work += 1.0
    return after / before if min(before, after) > SMALL else 0.0


@kernel(inner=True, inline=True)
def _with_form(p: Paths, t: int, form: int, amount: int, old: int, new: int, sums: _Sums) -> _Sums:
    total, product, faults = sums
    if not (p.curved[t * p.n_forms + form] and amount):
        return total + amount * p.exposure[t * p.n_forms + form], product, faults
    ratio = _lone_ratio(p, t, form, amount)
    if ratio == 0:
        term, zeros = _readers_effect(p, t, form, amount, old, new)
        return total + term, product, faults + zeros
    if SMALL < product < 1 / SMALL:
        return total, product * ratio, faults
    return total + np.log(product), ratio, faults


@kernel(inner=True)
def effect(p: Paths, t: int, old: int, new: int) -> tuple[float, int]:
    """What an agent's move from `old` to `new` adds to its watchers' log-probability, and to their zeros."""
    (i, i_end), (j, j_end), sums = _column(p, t, old), _column(p, t, new), (0.0, 1.0, 0)
    p.now[0].work += 0.04 * (i_end - i + j_end - j)
    while i < i_end and j < j_end:
        form, amount = min(p.column_form[i], p.column_form[j]), 0
        if p.column_form[i] == form:
            amount, i = -p.amounts[p.column_amount[i]], i + 1
        if p.column_form[j] == form:
            amount, j = amount + p.amounts[p.column_amount[j]], j + 1
        sums = _with_form(p, t, form, amount, old, new, sums)
    start, end, sign = (i, i_end, -1) if i < i_end else (j, j_end, 1)
    for entry in range(start, end):
        sums = _with_form(
            p, t, p.column_form[entry], sign * p.amounts[p.column_amount[entry]], old, new, sums
        )
    return sums[0] + (np.log(sums[1]) if sums[1] != 1 else 0.0), sums[2]
