"""The sufficient statistics of the rule: how often each action was taken in each situation.

A situation is a class of states that behave alike, the time if that matters to them, and their readings.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from abm_models.language.compiled.rule import CompiledRule
from abm_models.language.compiled.sensing import Sensing
from abm_models.support.bundle import Bundle
from abm_models.support.jit import kernel

_STATE = np.dtype([("kind", "i4"), ("block", "i4"), ("timed", "?"), ("merges", "?")], align=True)
_ROW = np.dtype([("state", "i4"), ("time", "i4"), ("next", "i4"), ("slot", "i4")], align=True)
_CHANGE = np.dtype([("column", "i8"), ("n", "f8")])
_NOW = np.dtype([("n_rows", "i8"), ("links", "i8")])
_MIX = np.uint64(0x9E3779B97F4A7C15)
_FIRST_ROOM = 64


class Panels(NamedTuple):
    """Sets of states that share a class of the compiled rule, and all the readings that matter to it."""

    states: np.ndarray  # (P,), int64: one of each
    taken: np.ndarray  # (steps × P × A,), int32: how many of their agents took each action


@dataclass(frozen=True, eq=False)
class Books(Bundle):
    """Row r is a situation. The rows of one block of parameters are a list, from `heads[block]`."""

    steps: int
    n_actions: int
    n_sensors: int
    n_forms: int
    states: np.ndarray
    form_of: np.ndarray  # (S × K,), or -1 where the reading does not matter
    layer_of: np.ndarray
    caps: np.ndarray
    counted: np.ndarray  # the states that any sensor counts
    starts: np.ndarray  # with the next two, `Sensing.by_source`
    targets: np.ndarray
    weight_of: np.ndarray
    weights: np.ndarray
    readings: np.ndarray  # (steps × F,)
    changes: np.ndarray  # what each step's readings add to those of the step before, or to 0
    change_starts: np.ndarray
    afresh: np.ndarray
    heads: np.ndarray
    rows: np.ndarray
    sensed: np.ndarray  # (rows × K,)
    uses: np.ndarray  # (rows × A,)
    slots: np.ndarray  # a hash table of rows, twice as long
    now: np.ndarray


@kernel(inner=True)
def _list_changes(b: Books, counts: np.ndarray) -> None:
    """Readings are carried on only while agents are added, since a subtraction could leave 0 inexact."""
    n, size, links = 0, len(b.states), 0
    for t in range(b.steps):
        afresh = t == 0 or b.layer_of[t] != b.layer_of[t - 1]
        for i in range(0 if afresh else len(b.counted)):
            if counts[t * size + b.counted[i]] < counts[(t - 1) * size + b.counted[i]]:
                afresh = True
                break
        for i in range(len(b.counted)):
            cell = t * size + b.counted[i]
            b.changes[n].column = b.layer_of[t] * size + b.counted[i]
            b.changes[n].n = added = counts[cell] - (0 if afresh else counts[cell - size])
            n += added != 0
        b.afresh[t], b.change_starts[t + 1] = afresh, n
    for i in range(n):
        links += b.starts[b.changes[i].column + 1] - b.starts[b.changes[i].column]
    b.now[0].links = links


@kernel(inner=True)
def _read(b: Books) -> None:
    for t in range(b.steps):
        first = t * b.n_forms
        for form in range(first, first + b.n_forms):
            b.readings[form] = 0.0 if b.afresh[t] else b.readings[form - b.n_forms]
        for i in range(b.change_starts[t], b.change_starts[t + 1]):
            column, n = b.changes[i].column, b.changes[i].n
            for entry in range(b.starts[column], b.starts[column + 1]):
                b.readings[first + b.targets[entry]] += n * b.weights[b.weight_of[entry]]


@kernel(inner=True, inline=True)
def _sense(b: Books, row: int, state: int, t: int) -> None:
    for k in range(b.n_sensors):
        form, reading = b.form_of[state * b.n_sensors + k], 0.0
        if form >= 0:
            reading = min(b.readings[t * b.n_forms + form], b.caps[b.layer_of[t] * b.n_forms + form])
        b.sensed[row * b.n_sensors + k] = reading


@kernel(inner=True)
def sense_again(b: Books) -> None:
    """Bring the rows' readings up to date with the `weights`."""
    _read(b)
    for row in range(b.now[0].n_rows):
        if not b.states[b.rows[row].state].merges:
            _sense(b, row, b.rows[row].state, b.rows[row].time)


@kernel(inner=True, inline=True)
def _same(b: Books, row: int, other: int) -> bool:
    same = b.states[b.rows[row].state].kind == b.states[b.rows[other].state].kind
    same &= b.rows[row].time == b.rows[other].time
    for k in range(b.n_sensors):
        same &= b.sensed[row * b.n_sensors + k] == b.sensed[other * b.n_sensors + k]
    return bool(same)


@kernel(inner=True, inline=True)
def _earlier(b: Books, row: int) -> int:
    """The first row with the situation of this new one, which is then entered in the hash table."""
    key = np.uint64(b.states[b.rows[row].state].kind * 4099 + b.rows[row].time)
    for k in range(b.n_sensors):
        key = key * _MIX + np.uint64(np.int64(b.sensed[row * b.n_sensors + k] * 65536.0))
    slot = np.int64((key * _MIX) >> np.uint64(33)) & (len(b.slots) - 1)
    while b.slots[slot] >= 0:
        if _same(b, row, b.slots[slot]):
            return int(b.slots[slot])
        slot = (slot + 1) & (len(b.slots) - 1)
    b.slots[slot], b.rows[row].slot = row, slot
    return row


@kernel(inner=True, inline=True)
def _row_for(b: Books, state: int, t: int) -> int:
    new, its = b.now[0].n_rows, b.states[state]
    b.rows[new].state, b.rows[new].time = state, t if its.timed or not its.merges else 0
    _sense(b, new, state, t)
    row = _earlier(b, new) if its.merges else new
    if row == new:
        b.rows[new].next, b.heads[its.block], b.now[0].n_rows = b.heads[its.block], new, new + 1
        for action in range(b.n_actions):
            b.uses[new * b.n_actions + action] = 0.0
    return int(row)


@kernel(lean=True)
def _gather(b: Books, counts: np.ndarray, panels: np.ndarray, taken: np.ndarray, by_state: bool) -> bool:
    """False if there was no room. With `by_state`, each state is a panel, and the empty ones are skipped."""
    for row in range(b.now[0].n_rows):
        b.slots[b.rows[row].slot] = -1
    for block in range(len(b.heads)):
        b.heads[block] = -1
    b.now[0].n_rows = 0
    _list_changes(b, counts)
    _read(b)
    for t in range(b.steps):
        for panel in range(len(panels)):
            cell = t * len(panels) + panel
            present = counts[cell] if by_state else 0
            for action in range(0 if by_state else b.n_actions):
                present += taken[cell * b.n_actions + action]
            if present:
                if b.now[0].n_rows == len(b.rows):
                    return False
                row = _row_for(b, panels[panel], t)
                for action in range(b.n_actions):
                    b.uses[row * b.n_actions + action] += taken[cell * b.n_actions + action]
    return True


@kernel(lean=True)
def _sense_again(b: Books) -> None:
    sense_again(b)


def _room(n_rows: int, n_sensors: int, n_actions: int) -> dict[str, np.ndarray]:
    return {
        "rows": np.zeros(n_rows, _ROW),
        "sensed": np.zeros(n_rows * n_sensors + 1),
        "uses": np.zeros(n_rows * n_actions),
        "slots": np.full(2 * n_rows, -1, dtype=np.int32),
        "now": np.zeros(1, _NOW),
    }


class Situations:
    """One chain's statistics. States of one of the `classes` behave alike, and have one of the `blocks`."""

    def __init__(
        self, rule: CompiledRule, sensing: Sensing, classes: np.ndarray, reads: np.ndarray, blocks: np.ndarray
    ) -> None:
        steps, (size, n_sensors), links = len(sensing.layer_of), reads.shape, sensing.by_source
        states, form_of = np.zeros(size, _STATE), np.where(reads, sensing.form_of, -1)
        states["kind"], states["block"], states["timed"] = classes, blocks, rule.timed
        states["merges"] = ~((form_of >= 0).any(axis=1) & sensing.varies)
        counted = np.flatnonzero(np.diff(links.starts).reshape(-1, size).any(axis=0))
        n_actions = len(rule.structure.actions)
        self._every_state, self._events = np.arange(size), slice((steps + 1) * size, None)
        self.books = Books(
            steps,
            n_actions,
            n_sensors,
            sensing.n_forms,
            states,
            form_of.ravel().astype(np.int32),
            np.array(sensing.layer_of, dtype=np.int64),
            sensing.caps.flatten(),
            counted,
            **{name: np.require(part, requirements=["C", "W"]) for name, part in links._asdict().items()},
            weights=np.zeros(links.weight_of.max(initial=0) + 1),
            readings=np.zeros(steps * sensing.n_forms),
            changes=np.zeros(steps * len(counted) + 1, _CHANGE),
            change_starts=np.zeros(steps + 1, dtype=np.int64),
            afresh=np.zeros(steps, dtype=bool),
            heads=np.zeros(blocks.max() + 1, dtype=np.int64),
            **_room(_FIRST_ROOM, n_sensors, n_actions),
        )

    def weigh(self, weights: np.ndarray) -> None:
        """Take these as the sensors' weights, from the next `gather` or `sense_again` on."""
        if len(weights) != len(self.books.weights):
            self.books = replace(self.books, weights=np.zeros(len(weights)))
        self.books.weights[:] = weights

    def gather(self, counts: np.ndarray, panels: Panels | None = None) -> None:
        """Read a trajectory. That is quicker from `panels`, if a mover has them."""
        states, taken = panels or (self._every_state, counts[self._events])
        while not _gather(b := self.books, counts, states, taken, panels is None):
            self.books = replace(b, **_room(4 * len(b.rows), b.n_sensors, b.n_actions))  # type: ignore[arg-type]

    def sense_again(self) -> None:
        """Read the same trajectory with the present weights."""
        _sense_again(self.books)

    def arrays(self) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """Views of each situation's state (n,), readings (n, K), time (n,) and uses of the actions (n, A)."""
        b, n = self.books, int(self.books.now["n_rows"][0])
        sensed, uses = (
            b.sensed[: n * b.n_sensors].reshape(n, b.n_sensors),
            b.uses.reshape(-1, b.n_actions)[:n],
        )
        return b.rows["state"][:n], sensed, b.rows["time"][:n], uses
