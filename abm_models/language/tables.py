"""The rule, tabulated over the values that the sensors can take, so that kernels read only arrays."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from abm_models.language.model import Model
from abm_models.language.structure import Structure, action_probabilities, structure_of
from abm_models.support.errors import ModelError
from abm_models.support.limits import check_limit

_CHUNK_ROWS = 200_000


@dataclass(frozen=True, eq=False)
class RuleTable:
    """An agent in state s acts by row `base[s] + Σ_k stride[s, k] * min(reading_k, top[form_of[s, k]])`.

    States that behave alike share their rows, and a sensor that makes no difference has stride 0. If the rule
    changes with time, the step is one more reading: its rows come `pace[s]` later with each step.
    """

    structure: Structure
    probabilities: np.ndarray  # (rows, A)
    base: np.ndarray  # (S,)
    stride: np.ndarray  # (S, K)
    top: np.ndarray  # (F,): the greatest tabulated reading of each form
    row_state: np.ndarray  # (rows,): a state that uses the row ...
    row_sensed: np.ndarray  # (rows, K): ... and its readings ...
    row_time: Any = None  # (rows,): ... and its step
    pace: Any = None  # (S,)

    def __post_init__(self) -> None:
        if self.pace is None:  # one table for all steps
            object.__setattr__(self, "row_time", np.zeros_like(self.row_state))
            object.__setattr__(self, "pace", np.zeros_like(self.base))

    def first_rows(self, states: Any, times: Any) -> np.ndarray:
        """The rows of the given states in these steps, where they sense nobody."""
        return self.base[states] + self.pace[states] * times

    def rows(self, occupancy: np.ndarray) -> np.ndarray:
        """The row of every state, given the occupancy (steps, S)."""
        readings = np.zeros((len(occupancy), len(self.top) + 1), dtype=np.int64)
        readings[:, :-1] = np.minimum((self.structure.forms @ occupancy.T).T, self.top)
        first = self.first_rows(slice(None), np.arange(len(occupancy))[:, None])
        return first + (readings[:, self.structure.form_of] * self.stride).sum(axis=2)

    def clipped(self, states: np.ndarray, sensed: np.ndarray) -> np.ndarray:
        """Readings (n, K) of the given states, cut off where the table ends."""
        return np.minimum(sensed, np.append(self.top, 0)[self.structure.form_of[states]])

    def rows_of(self, states: np.ndarray, sensed: np.ndarray, times: Any = 0) -> np.ndarray:
        """The rows of the given states, at readings (n, K) and in these steps."""
        return self.first_rows(states, times) + (self.clipped(states, sensed) * self.stride[states]).sum(
            axis=1
        )

    def blocks(self) -> tuple[np.ndarray, np.ndarray]:
        """The first row of each set of states that behave alike, and the set that each state is in."""
        return np.unique(self.base, return_inverse=True)

    def in_any_step(self, marked: np.ndarray) -> np.ndarray:
        """(rows, A): whether an entry is marked for the same state and readings in any step."""
        first = np.arange(len(marked)) - self.pace[self.row_state] * self.row_time
        found = np.zeros_like(marked)
        np.logical_or.at(found, first, marked)
        return found[first]

    def revalued(self, model: Model) -> "RuleTable":
        """The same layout for other parameter values. It is right only if states alike stay alike."""
        rows = self.row_state, self.row_sensed, self.row_time
        return replace(self, probabilities=action_probabilities(model, self.structure, *rows, lenient=True))


def _evaluate(
    models: Sequence[Model], structure: Structure, states: np.ndarray, grid: np.ndarray
) -> np.ndarray:
    """Shape (states, grid, models * A). Each row of the grid is a step, and then the readings."""
    tiled = np.tile(grid, (len(states), 1))
    pairs = np.repeat(states, len(grid)), tiled[:, 1:], tiled[:, 0] if structure.timed_rule else 0
    values = np.hstack([action_probabilities(model, structure, *pairs, lenient=True) for model in models])
    return values.reshape(len(states), len(grid), -1)


def _drop_idle_sensors(block: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    block = block.reshape(*shape, -1)
    for axis in range(1, len(shape)):  # a parameter may move a date, so steps that look alike stay apart
        first = block.take([0], axis=axis)
        if np.all(block == first):
            block = first
    return block


def _check_size(structure: Structure, shapes: np.ndarray) -> None:
    entries = shapes.astype(float).prod(axis=1) * len(structure.actions)
    worst = int(np.argmax(entries))
    ranges = ", ".join(
        f"{n} up to {v - 1}" for n, v in zip(structure.sensors, shapes[worst, 1:], strict=True)
    )
    subject = (
        f"the rule's table (largest for the state ({structure.space.describe(worst)}), sensing {ranges})"
    )
    remedy = "give the sensors a lower cap, or use fewer sensors or states"
    check_limit("table_entries", entries.sum(), subject, remedy)
    check_limit("memory_bytes", 60 * entries[worst], subject, remedy)


def has_whole_readings(structure: Structure) -> bool:
    """Whether the sensors are the same whole counts in every step, so that a table can list them."""
    return not (any(structure.real) or structure.timed_sensors)


def tabulate(
    model: Model, most: np.ndarray | int, variants: Sequence[Model] = (), steps: int | None = None
) -> RuleTable:
    """Tabulate the rule for readings up to each form's cap, or up to `most` (per form) if that is lower.

    States share rows only if they also behave alike in all `variants`: the model at other parameter values.
    A row at which the rule is invalid is all 0, since it may never occur. A state with no other is an error.
    A rule that changes with time needs the number of `steps`.
    """
    structure = structure_of(model)
    if structure.untabulable and (steps is None or not has_whole_readings(structure)):
        raise ModelError(
            f"this method needs a table of the rule, but {structure.untabulable}; choose another"
        )
    n_states, n_actions = structure.space.size, len(structure.actions)
    top = np.minimum(structure.caps, most).astype(np.int64)
    phases = np.full(n_states, (steps or 1) if structure.timed_rule else 1)
    shapes = np.column_stack([phases, np.append(top, 0)[structure.form_of] + 1])
    _check_size(structure, shapes)
    base, stride = np.zeros(n_states, dtype=np.int64), np.zeros_like(shapes)
    known: dict[tuple[tuple[int, ...], bytes], int] = {}
    values, row_state, row_sensed, n_rows = [], [], [], 0
    distinct, shape_of = np.unique(shapes, axis=0, return_inverse=True)
    for number, shape in enumerate(map(tuple, distinct)):
        grid = np.indices(shape).reshape(len(shape), int(np.prod(shape))).T
        members = np.flatnonzero(shape_of.ravel() == number)
        for states in np.array_split(members, min(len(members), 1 + len(members) * len(grid) // _CHUNK_ROWS)):
            blocks = _evaluate([model, *variants], structure, states, grid)
            alike: dict[bytes, list[int]] = {}
            for position, block in enumerate(blocks):
                alike.setdefault(block.tobytes(), []).append(position)
            for positions in alike.values():
                block = _drop_idle_sensors(blocks[positions[0]], shape)
                kept, size = block.shape[:-1], block.size // block.shape[-1]
                key = (kept, block.tobytes())
                if key not in known:
                    known[key], n_rows = n_rows, n_rows + size
                    values.append(block.reshape(size, -1)[:, :n_actions].copy())
                    row_state.append(np.full(size, states[positions[0]]))
                    row_sensed.append(np.indices(kept).reshape(len(kept), size).T)
                base[states[positions]] = known[key]
                stride[states[positions]] = [(n > 1) * np.prod(kept[k + 1 :]) for k, n in enumerate(kept)]
    grid, used = np.vstack(row_sensed), np.concatenate(row_state)
    table = RuleTable(
        structure,
        np.vstack(values),
        base,
        stride[:, 1:].copy(),
        top,
        used,
        grid[:, 1:].copy(),
        grid[:, 0].copy(),
        stride[:, 0].copy(),
    )
    starts = table.blocks()[0]
    valid = np.any([table.revalued(m).probabilities.any(axis=1) for m in (model, *variants)], axis=0)
    never = starts[~np.logical_or.reduceat(valid, starts)]
    action_probabilities(model, structure, table.row_state[never], table.row_sensed[never], 0)
    return table
