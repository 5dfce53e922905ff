"""Linear constraints from the zeros of the rule, by the union identity (the paper's equation 16).

If an action is possible only while a reading y lies in [L, U], then either nobody takes it (x = 0) or y is in
that range. With an indicator z of x > 0, and B a bound on y, the union of the two cases is

    y - L z ≥ 0,    y + (B - U) z ≤ B,    z ≤ x ≤ H z,

where H bounds x. A variable with H = 1 is its own indicator, and "at least one" needs none: H y - x ≥ 0.

These ranges are the smallest box around the readings at which the action is possible. Zeros inside the box,
and sensors too wide to write out once for each event, are left to the exact correction, which forbids them.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from polyabm.sampler.target import Problem

_LARGEST = 2**30
_ENTRIES_PER_VARIABLE = 12


@dataclass(frozen=True, eq=False)
class Interactions:
    """Forms over the counts and then the indicators, with their bounds."""

    forms: sparse.csr_array
    lower: np.ndarray
    upper: np.ndarray
    indicated: np.ndarray  # the position of the event behind each indicator
    covered: np.ndarray  # (rows, A): zeros of the rule that these forms rule out


def readings_over_time(problem: Problem) -> sparse.csr_array:
    """Row `t * F + f` is form f at time t, over the vector of counts."""
    layout, forms = problem.layout, problem.structure.forms
    repeated = sparse.kron(sparse.eye_array(layout.steps + 1, dtype=np.int32), forms, format="csr")
    repeated = sparse.csr_array(repeated, dtype=np.int64)[: layout.steps * forms.shape[0]]
    repeated.resize(repeated.shape[0], layout.size)
    return repeated


def _ranges(problem: Problem, readings: sparse.csr_array, sensor: int) -> tuple[np.ndarray, np.ndarray]:
    """For one sensor: columns (event, reading, L, U, B) with U = -1 for no limit, and the zeros covered."""
    layout, table = problem.layout, problem.table
    starts, block_of = table.blocks()
    sensed = table.row_sensed[:, [sensor]]
    least = np.minimum.reduceat(np.where(problem.allowed, sensed, _LARGEST), starts)
    most = np.maximum.reduceat(np.where(problem.allowed, sensed, -1), starts)
    row_block = np.repeat(np.arange(len(starts)), np.diff(starts, append=len(sensed)))
    covered = (sensed < least[row_block]) | (sensed > most[row_block])
    limited = np.logical_or.reduceat(covered, starts)[block_of] & (layout.split(problem.upper)[1] > 0)
    time, state, action = np.nonzero(limited)
    form, block = problem.structure.form_of[state, sensor], block_of[state]
    event = layout.n_cells + np.flatnonzero(limited)
    reading = time * len(table.top) + form
    bound = (readings @ problem.upper.astype(np.int64))[reading]
    wide = np.diff(readings.indptr)[reading].sum() > _ENTRIES_PER_VARIABLE * layout.size
    if wide or np.any(bound * (problem.upper[event] + 1.0) > _LARGEST):
        return np.zeros((5, 0), dtype=np.int64), np.zeros_like(covered)
    greatest = np.where(most[block, action] < np.minimum(table.top[form], bound), most[block, action], -1)
    return np.stack([event, reading, least[block, action], greatest, bound]), covered


def _rows(
    readings: sparse.csr_array, scale: np.ndarray, column: np.ndarray, value: np.ndarray
) -> sparse.csr_array:
    """`scale * readings`, plus one more entry in each row."""
    extra = sparse.csr_array((value, (np.arange(len(column)), column)), shape=readings.shape)
    return sparse.csr_array(readings.multiply(scale[:, None])) + extra


def interactions(problem: Problem, readings: sparse.csr_array) -> Interactions:
    """Derive the constraints from the table of the rule."""
    size, found = problem.layout.size, [np.zeros((5, 0), dtype=np.int64)]
    covered = np.zeros_like(problem.allowed)
    for sensor in range(len(problem.structure.sensors)):
        ranges, zeros = _ranges(problem, readings, sensor)
        found.append(ranges)
        covered |= zeros
    event, reading, least, greatest, bound = np.hstack(found)
    most = problem.upper[event].astype(np.int64)
    indicated = np.unique(event[(most > 1) & ((least > 1) | (greatest >= 0))])
    switch = np.where(np.isin(event, indicated), size + np.searchsorted(indicated, event), event)
    sensed = readings[reading]
    sensed.resize(len(reading), size + len(indicated))
    low, high = np.flatnonzero(least > 0), np.flatnonzero(greatest >= 0)
    scale = np.where(switch == event, most, 1)
    ones, indicator = np.ones_like(indicated), size + np.arange(len(indicated))
    picked = sparse.csr_array((ones, (indicator - size, indicated)), shape=(len(ones), sensed.shape[1]))
    blocks = [
        (_rows(sensed[low], scale[low], switch[low], -least[low]), 0, _LARGEST),
        (
            _rows(sensed[high], np.ones_like(high), switch[high], (bound - greatest)[high]),
            -_LARGEST,
            bound[high],
        ),
        (_rows(picked, ones, indicator, -ones), 0, _LARGEST),
        (_rows(picked, ones, indicator, -problem.upper[indicated]), -_LARGEST, 0),
    ]
    lower, upper = (np.concatenate([np.broadcast_to(b[i], b[0].shape[0]) for b in blocks]) for i in (1, 2))
    return Interactions(sparse.vstack([b[0] for b in blocks], format="csr"), lower, upper, indicated, covered)
