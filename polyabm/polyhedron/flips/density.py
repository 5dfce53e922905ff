"""The exact density and the distance from feasibility, updated one row at a time.

Outside a row's bounds its factors take their value at the nearest bound. A term that is minus infinity counts
as one unit of violation instead. Numba compiles the kernels once for whole rows and once for real ones.
"""

import math

import numpy as np

from abm_models.support.jit import kernel
from polyabm.polyhedron.flips.arrays import NO_GROUP, UNIT, Flips


@kernel(inner=True, inline=True)
def distance(value: float, inside: float) -> int:
    """How far a row is outside its bounds, rounded up so that the total is a whole number."""
    return math.ceil(abs(value - inside)) if isinstance(value, float) else abs(value - inside)


@kernel(inner=True)
def curve_value(f: Flips, curve: int, value: float) -> float:
    """A real row's factor."""
    low, high = f.curves[curve], f.curves[curve + 1] - 1
    if value <= f.knots[low].at or value >= f.knots[high].at:
        return f.knots[low if value <= f.knots[low].at else high].value
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (low, middle) if value < f.knots[middle].at else (middle, high)
    left, right = f.knots[low], f.knots[high]
    return left.value + (right.value - left.value) * (value - left.at) / (right.at - left.at)


@kernel(inner=True, inline=True)
def _add_factors(f: Flips, r: int, value: float, sign: int) -> None:
    now, row = f.now[0], f.rows[r]
    inside = min(max(value, row.lower), row.upper)
    now.violation += sign * distance(value, inside)
    if row.table and isinstance(value, float):
        now.log_p += sign * curve_value(f, row.table, inside)
    elif row.table:
        term = f.table[row.table + int(inside - row.lower)]
        if term == -np.inf:
            now.violation += sign
            term = f.rough_table[row.table + int(inside - row.lower)] / UNIT
        now.log_p += sign * term
    if r < f.n_variables and inside != 0:
        now.log_p += sign * inside * f.linear[r]


@kernel(inner=True, inline=True)
def _lookup_row(f: Flips, group: int) -> int:
    row = int(f.base[group])
    for k in range(group * f.n_sensors, (group + 1) * f.n_sensors):
        sensor = f.sensors[k]
        row += sensor.stride * min(max(f.reading[sensor.reading], 0), f.readings[sensor.reading].top)
    return row


@kernel(inner=True, inline=True)
def _add_lookup(f: Flips, r: int, entry: int, amount: int) -> None:
    now, term = f.now[0], f.lookup[entry]
    if term == -np.inf:
        now.violation += amount
        term = f.rows[r].slope / UNIT
    now.log_p += amount * term


@kernel(inner=True, inline=True)
def _steer(f: Flips, group: int, shift: int) -> None:
    """Rescore a group whose row of the lookup has just moved by `shift`."""
    first = f.first_looked_up + group * f.width
    for column in range(f.width):
        amount = int(f.value[first + column])
        if amount > 0:
            row = _lookup_row(f, group)
            _add_lookup(f, first + column, row * f.width + column, amount)
            _add_lookup(f, first + column, (row - shift) * f.width + column, -amount)


@kernel(inner=True, inline=True)
def _update_readings(f: Flips, r: int, change: int) -> None:
    for i in range(f.rows[r].reads, f.rows[r + 1].reads):
        index = f.reads[i].reading
        old, top = f.reading[index], f.readings[index].top
        f.reading[index] = new = old + change * f.reads[i].weight
        moved = min(max(new, 0), top) - min(max(old, 0), top)
        if moved != 0:
            for j in range(f.readings[index].watchers, f.readings[index + 1].watchers):
                _steer(f, f.watchers[j].group, moved * f.watchers[j].stride)
            f.now[0].work += (f.readings[index + 1].watchers - f.readings[index].watchers) // 2


@kernel(inner=True, inline=True)
def change_row(f: Flips, r: int, change: float) -> None:
    """Add to a row's value."""
    old, group = f.value[r], f.rows[r].group
    f.value[r] = old + change
    _add_factors(f, r, old, -1)
    _add_factors(f, r, old + change, 1)
    if group != NO_GROUP:
        column = r - f.first_looked_up - group * f.width
        _add_lookup(f, r, _lookup_row(f, group) * f.width + column, int(max(old + change, 0) - max(old, 0)))
    _update_readings(f, r, int(change))


@kernel(lean=True)
def assess(f: Flips) -> None:
    """Compute the log-density and the violation afresh, from the values and the readings."""
    now = f.now[0]
    now.log_p, now.violation = 0.0, 0
    for r in range(len(f.value)):
        _add_factors(f, r, f.value[r], 1)
        group = f.rows[r].group
        if group != NO_GROUP and f.value[r] > 0:
            column = r - f.first_looked_up - group * f.width
            _add_lookup(f, r, _lookup_row(f, group) * f.width + column, int(f.value[r]))


@kernel(lean=True)
def set_point(f: Flips, x: np.ndarray, starts: np.ndarray, forms: np.ndarray, weights: np.ndarray) -> None:
    """Set the variables, and from those that change, the forms (given by columns) and the readings."""
    for r in range(f.n_variables):
        change = x[r] - f.value[r]
        if change != 0:
            f.value[r] = x[r]
            for i in range(starts[r], starts[r + 1]):
                f.value[f.n_variables + forms[i]] += change * weights[i]
            for i in range(f.rows[r].reads, f.rows[r + 1].reads):
                f.reading[f.reads[i].reading] += int(change) * f.reads[i].weight
