"""Detectors: observations whose real weights over the states come from a method of the model.

The weights may depend on parameters, so they are no part of `Observations.weights`, in which a detector's row
is empty. Whatever reads that matrix must add the detectors itself, or decline them.
"""

from collections import defaultdict
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

from abm_models.language.model import Model
from abm_models.language.states import StateSpace
from abm_models.language.structure import structure_of
from abm_models.language.symbols import Symbol
from abm_models.observations.observation import Observation
from abm_models.observations.rows import Reading, Rows, Table
from abm_models.support.errors import InputError, ModelError, suggest
from abm_models.support.limits import check_limit

Matrix = Any  # an array or a CSR array, with a row for each beam and a column for each state


def _weights(method: str, space: StateSpace, model: Model, rows: Rows) -> Any:
    found = getattr(model, method)(rows, space.agents())
    if not isinstance(found, Symbol):
        found = sparse.csr_array(found, dtype=float) if sparse.issparse(found) else np.asarray(found, float)
    if found.shape != (len(rows), space.size):
        raise ModelError(
            f"it must return a weight for each row and each agent, of shape {(len(rows), space.size)}, "
            f"not {found.shape}"
        )
    return found


def _digest(method: str, space: StateSpace, model: Model, rows: Rows) -> np.ndarray:
    """Two numbers for each row, which change if any of its weights does."""
    check_limit("memory_bytes", 8.0 * len(rows) * space.size, f"the weights of {method}()", "use fewer cells")
    return np.asarray(_weights(method, space, model, rows) @ np.random.default_rng(0).random((space.size, 2)))


class Detectors:
    """The `rows` that are detectors, among some observations.

    Each has a beam, which is a row of weights that equal detectors share, and a moment, which is its time and
    the actions that it counts. Its true quantity is the product of its beam with the counts of its moment.
    """

    def __init__(
        self, model: Model, space: StateSpace, items: Sequence[Observation], source: Callable[[int], str]
    ) -> None:
        self._space, self._parts = space, list[tuple[str, Rows, np.ndarray, np.ndarray | None]]()
        self.rows = np.array([row for row, item in enumerate(items) if item.is_detector], dtype=int)
        self.beam_of, self.names = np.zeros(len(self.rows), dtype=int), list[str]()
        self._places: list[tuple[str, str]] = []  # of each beam: its first observation, and its method
        users, moments = defaultdict[str, list[int]](list), dict[tuple[int, tuple[str, ...]], int]()
        for index, row in enumerate(self.rows):
            users[items[row].weights].append(index)
            moments.setdefault((items[row].time, items[row].actions), len(moments))
        self.moment_of = np.array([moments[items[r].time, items[r].actions] for r in self.rows], dtype=int)
        self.times = np.array([time for time, _ in moments], dtype=int)
        known = structure_of(model).actions if any(actions for _, actions in moments) else ()
        self.actions = {m: np.isin(known, actions) for (_, actions), m in moments.items() if actions}
        for method, own in users.items():
            rows = self.rows[own].tolist()
            self.beam_of[own] = self._read(model, method, [items[r] for r in rows], list(map(source, rows)))
        if self:
            self.matrix(model)

    def __len__(self) -> int:
        return len(self.rows)

    def _read(self, model: Model, method: str, items: list[Observation], sources: list[str]) -> list[int]:
        """Add the beams of one method, and return each observation's."""
        space = self._space
        if not callable(getattr(model, method, None)):
            own = [name for name in dir(model) if name[0] != "_" and not hasattr(Model, name)]
            raise InputError(f"{sources[0]}: the model has no method {method!r}; {suggest(method, own)}")
        table = Table(items, space, getattr(model, "_first_time", 0))
        reading = Reading(model, method, table, partial(_digest, method, space), sources)
        for name in set(reading.rows) & set(space.names) - {space.kind}:
            raise InputError(
                f"{sources[0]}: {method}() reads rows.{name}, but a coordinate limits the detector to those "
                "states; give its position under other names, such as easting and northing"
            )
        beams, marks, found = dict[tuple[int, str], int](), list[np.ndarray](), []
        for item, row, place in zip(items, reading.which.tolist(), sources, strict=True):
            if (key := (row, repr(sorted(item.coordinates.items())))) not in beams:
                beams[key] = len(self.names)
                marks.append(np.isin(np.arange(space.size), space.select(item.coordinates)))
                self.names.append(f"{reading.names[row]} {key[1]}")
                self._places.append((place, method))
            found.append(beams[key])
        picks = np.array([row for row, _ in beams])
        self._parts.append((method, reading.rows, picks, None if np.all(marks) else np.array(marks)))
        return found

    @property
    def columns_read(self) -> set[str]:
        """The columns of the rows that the methods read."""
        return {name for _, rows, *_ in self._parts for name in rows}

    def blocks(self, model: Any) -> list[Any]:
        """The matrix, unchecked, in one part for each method. On a twin, a part may be a symbol."""
        parts = []
        for method, rows, picks, marks in self._parts:
            part = _weights(method, self._space, model, rows)
            part = part if np.array_equal(picks, np.arange(len(rows))) else part[picks]
            if marks is not None:
                part = sparse.csr_array(part * marks) if sparse.issparse(part) else np.where(marks, part, 0)
            parts.append(part)
        return parts

    def matrix(self, model: Model) -> Matrix:
        """The beams' weights at the model's parameters. It is sparse if a method's result is."""
        parts = self.blocks(model)
        if any(map(sparse.issparse, parts)):
            found = sparse.vstack(list(map(sparse.csr_array, parts)), format="csr")
        else:
            found = parts[0] if len(parts) == 1 else np.vstack(parts)
        values = found.data if sparse.issparse(found) else found
        if not (values.min(initial=0) >= 0 and values.max(initial=0) < np.inf):
            entries = sparse.coo_array(found)
            wrong = np.argmin((entries.data >= 0) & (entries.data < np.inf))
            place, method = self._places[entries.row[wrong]]
            raise ModelError(
                f"{place}: weights must be finite and 0 or more, but {method}() gives {entries.data[wrong]:g}"
            )
        return found

    def true(self, matrix: Matrix, occupancy: np.ndarray, events: np.ndarray) -> np.ndarray:
        """Each one's true quantity (..., n), from the occupancy (..., T + 1, S) and events (..., T, S, A)."""
        counts = occupancy[..., self.times, :].astype(float)
        for moment, mask in self.actions.items():
            counts[..., moment, :] = events[..., self.times[moment], :, :] @ mask.astype(float)
        heard = (matrix @ counts.reshape(-1, counts.shape[-1]).T).T.reshape(*counts.shape[:-1], -1)
        return np.asarray(heard[..., self.moment_of, self.beam_of])
