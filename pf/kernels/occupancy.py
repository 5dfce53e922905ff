"""One step of any model for many particles, around a single call of its rule.

A particle is a row of counts of agents by state. An entry is one occupied state of one particle. A situation
is a state with its sensors' readings; particles share most of them, so the rule sees each just once.
"""

import numpy as np

from abm_models.support.jit import kernel
from pf.kernels.stream import categorical

FEW = 24  # `choose` draws for this many agents in a state; NumPy's multinomial is faster for more


@kernel
def occupied(occupancy: np.ndarray, parents: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The entries of the children of `parents`: each one's child, state and number of agents."""
    size = 0
    for parent in parents:
        row = occupancy[parent]
        for state in range(len(row)):
            size += row[state] > 0
    entries, filled = np.empty((3, size + 1), np.int64), 0
    for child, parent in enumerate(parents):
        row = occupancy[parent]
        for state in range(len(row)):
            if row[state] > 0:
                entries[0, filled], entries[1, filled], entries[2, filled] = child, state, row[state]
                filled += 1
    return entries[0, :size], entries[1, :size], entries[2, :size]


@kernel
def sense(
    occupancy: np.ndarray,
    particles: np.ndarray,
    states: np.ndarray,
    form_of: np.ndarray,
    forms: tuple[np.ndarray, np.ndarray, np.ndarray],
    caps: np.ndarray,
) -> np.ndarray:
    """Each entry's situation: its state, then its capped readings. `forms` is a CSR matrix's three arrays."""
    (first, columns, weights), n_sensors = forms, form_of.shape[1]
    result = np.zeros((len(states), 1 + n_sensors), np.int64)
    reading, read_for = np.empty(len(caps), np.int64), np.full(len(caps), -1)
    for entry in range(len(states)):
        particle, result[entry, 0] = particles[entry], states[entry]
        for sensor in range(n_sensors):
            form = form_of[states[entry], sensor]
            if form >= 0:
                if read_for[form] != particle:
                    total = 0
                    for k in range(first[form], first[form + 1]):
                        total += weights[k] * occupancy[particle, columns[k]]
                    reading[form], read_for[form] = min(total, caps[form]), particle
                result[entry, 1 + sensor] = reading[form]
    return result


@kernel
def distinct(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The index of one of each different row, and which of those each row equals. By hashing, not sorting."""
    mask = (4 << int(np.log2(len(rows) + 1))) - 1
    table, found = np.full(mask + 1, -1, np.int32), 0
    firsts, which = np.empty(len(rows), np.int64), np.empty(len(rows), np.int64)
    for index in range(len(rows)):
        slot = 0
        for column in range(rows.shape[1]):
            slot = ((slot + rows[index, column]) * 2654435761 >> 7) & 0x3FFFFFFF
        while True:
            slot &= mask
            if table[slot] < 0:
                table[slot], firsts[found] = found, index
                found += 1
            same = True
            for column in range(rows.shape[1]):
                same &= rows[firsts[table[slot]], column] == rows[index, column]
            if same:
                break
            slot += 1
        which[index] = table[slot]
    return firsts[:found], which


@kernel
def choose(
    numbers: np.ndarray, which: np.ndarray, probabilities: np.ndarray, stream: np.ndarray
) -> np.ndarray:
    """How many of each entry's agents take each action. Entries of more than `FEW` are left at zero."""
    counts = np.zeros((len(numbers), probabilities.shape[1]), np.int64)
    for entry in range(len(numbers)):
        if numbers[entry] <= FEW:
            for _ in range(numbers[entry]):
                counts[entry, categorical(probabilities[which[entry]], stream)] += 1
    return counts


@kernel(lean=True)
def add_outcomes(
    children: np.ndarray, states: np.ndarray, counts: np.ndarray, outcomes: np.ndarray, occupancy: np.ndarray
) -> bool:
    """Add the agents that result from the actions to `occupancy` (int32). False if it would overflow."""
    for entry in range(len(states)):
        for action in range(counts.shape[1]):
            if counts[entry, action] > 0:
                for state in outcomes[states[entry], action]:
                    if state >= 0:
                        total = occupancy[children[entry], state] + counts[entry, action]
                        if total >= 2**31:
                            return False
                        occupancy[children[entry], state] = total
    return True
