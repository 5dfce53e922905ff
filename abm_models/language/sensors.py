"""What an agent perceives: sums over agents, each a linear form in the occupancy with an optional cap."""

import copy
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from abm_models.language.states import Agents, StateSpace, flat_states
from abm_models.language.symbols import Symbol
from abm_models.support.errors import ModelError, whole_number


def _whole_weights(weights: np.ndarray) -> np.ndarray:
    if not np.all(np.isfinite(weights) & (weights >= 0) & (weights == np.round(weights))):
        raise ModelError(
            "a sensor's weights must be whole numbers, 0 or more; for real ones use Sensor.weighted"
        )
    return weights.astype(np.int64)


def _cap(cap: int | None) -> int | None:
    return None if cap is None else whole_number("a sensor's cap", cap, 1)


def _runs(starts: np.ndarray, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The positions from `starts[row]` up to `starts[row + 1]`, for each row in turn, and how many."""
    counts = starts[rows + 1] - starts[rows]
    return np.arange(counts.sum()) + np.repeat(starts[rows] - np.cumsum(counts) + counts, counts), counts


class Entries(NamedTuple):
    """A sensor laid out: form `rows[e]` counts state `states[e]` with `weights[e]`. Rows are in order."""

    rows: np.ndarray
    states: np.ndarray
    weights: Any  # whole numbers, unless the readings are real; a symbol while the model is traced
    form_of: np.ndarray
    cap: int | None

    def of_forms(self, forms: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The positions of the entries of each form in turn, and how many it has; -1 has none."""
        return _runs(np.searchsorted(self.rows, np.arange(-1, forms.max(initial=0) + 2)), forms + 1)

    def digest(self) -> tuple[Any, ...]:
        """All but the weights, as a key."""
        return self.cap, *(np.asarray(a, np.int32).tobytes() for a in (self.rows, self.states, self.form_of))

    def same_places(self, other: "Entries") -> bool:
        """Whether the two differ in their weights at most."""
        pairs = (self.rows, other.rows), (self.states, other.states), (self.form_of, other.form_of)
        return self.cap == other.cap and all(np.array_equal(*pair) for pair in pairs)


class Sensor:
    """One count for each state: `forms[form_of[state]] @ occupancy`, or 0 where `form_of` is -1.

    The count includes the perceiving agent if its own state is among those counted. With a `cap`, larger
    counts read as the cap, which keeps the rule's table small: `cap=1` asks "is there any?".
    Build one with `Sensor.at`, `Sensor.total`, `Sensor.weighted` or `Network.count_neighbours`.
    """

    def __init__(self, forms: Any, form_of: np.ndarray, cap: int | None = None) -> None:
        self.forms = sparse.csr_array(forms, copy=True)
        self.forms.sum_duplicates()
        self.forms.data = _whole_weights(self.forms.data)
        self.forms.eliminate_zeros()
        self.form_of = np.asarray(form_of, dtype=np.int64)
        self.cap = _cap(cap)

    @classmethod
    def at(
        cls, places: Agents | Sequence[Agents], cap: int | None = None, weights: Sequence[Any] | None = None
    ) -> "Sensor":
        """Count the agents in the states `places`, given relative to each agent.

        A place named twice counts twice. `weights` has one whole number, or array, for each place.
        """
        places = [places] if isinstance(places, Agents) else list(places)
        if not places or not all(isinstance(place, Agents) for place in places):
            raise ModelError("Sensor.at takes states made from `agents`, such as agents.replace(x=0)")
        if weights is not None and len(weights) != len(places):
            raise ModelError(f"Sensor.at got {len(places)} places and {len(weights)} weights; match them")
        space, n = places[0].space, len(places[0])
        states, outside = (np.stack(part, axis=1) for part in zip(*map(flat_states, places), strict=True))
        if outside.any():
            raise ModelError(
                f"a sensor of the state ({space.describe(int(np.argwhere(outside)[0, 0]))}) looks outside "
                "the state space; wrap it round, or drop it there with .where(...)"
            )
        weights = [1] * len(places) if weights is None else weights
        values = np.stack([np.broadcast_to(w, n) for w in weights], axis=1)
        values = np.where(states >= 0, _whole_weights(values), 0)
        distinct, form_of = np.unique(np.hstack([states, values]), axis=0, return_inverse=True)
        states, values = np.hsplit(distinct, 2)
        rows, slots = np.nonzero(values)
        forms = sparse.coo_array(
            (values[rows, slots], (rows, states[rows, slots])), shape=(len(distinct), space.size)
        )
        return cls(forms, form_of.ravel(), cap)

    @classmethod
    def total(cls, counted: Any, cap: int | None = None, by: Any = None) -> "Sensor":
        """Count all agents whose states are marked (or weighted) in `counted`, an array over the states.

        With `by`, each agent counts only within its own group. That is the name of a coordinate, a list of
        names, or an array of group labels over the states.
        """
        weights = np.ravel(counted)
        if isinstance(by, str) or (isinstance(by, list | tuple) and 0 < len(by) < len(weights)):
            return _ByLabel(_whole_weights(weights), None, by, cap)
        groups = np.zeros(len(weights), int) if by is None else np.unique(by, return_inverse=True)[1].ravel()
        if len(groups) != len(weights):
            raise ModelError("Sensor.total needs `counted` and `by` to have one entry for each state")
        return cls(
            sparse.coo_array((_whole_weights(weights), (groups, np.arange(len(weights))))), groups, cap
        )

    @classmethod
    def weighted(
        cls, marked: Any, weights: Any, over: str | Sequence[str], cap: int | None = None
    ) -> "Sensor":
        """An agent with label i of `over` reads Σ_j weights[i, j] × the marked agents with label j.

        `weights` is a dense or sparse square matrix in the order of that coordinate's labels; of several
        coordinates, the last runs fastest. `marked` is an array over the states, of truth values or of
        further weights. Both may be real, 0 or more, and may depend on parameters. The readings are whole
        numbers if both are arrays of integers or truth values, and otherwise floats.
        """
        if weights is None:
            raise ModelError("Sensor.weighted needs a matrix of weights; for plain counts use Sensor.total")
        return _ByLabel(marked, weights, over, cap)

    def entries(self, space: StateSpace) -> Entries:
        """The sensor, checked against a state space and laid out."""
        if self.form_of.shape != (space.size,) or self.forms.shape[1] != space.size:
            raise ModelError("it must be a Sensor with one entry for each of `agents`")
        rows = np.repeat(np.arange(self.forms.shape[0]), np.diff(self.forms.indptr))
        return Entries(rows, self.forms.indices, self.forms.data, self.form_of, self.cap)

    def where(self, condition: Any) -> "Sensor":
        """The same sensor for the states where the condition holds. The others read 0."""
        return Sensor(self.forms, np.where(condition, self.form_of, -1), self.cap)


def _numbers(values: Any, what: str) -> Any:
    """An array or a symbol, of int64 or float64."""
    if isinstance(values, Symbol):
        return values
    try:
        array = np.asarray(values)
        return array.astype(np.int64 if array.dtype.kind in "biu" else float, casting="same_kind", copy=False)
    except (TypeError, ValueError):
        raise ModelError(f"{what} must be an array of real numbers, not {values!r:.60}") from None


def _first_bad(values: Any) -> int | None:
    if isinstance(values, Symbol) or (values.min(initial=0) >= 0 and values.max(initial=0) < np.inf):
        return None
    return int(np.argmin((values >= 0) & (values < np.inf)))


class _ByLabel(Sensor):
    """A sensor that names coordinates, and so waits for the state space. No weights is the identity."""

    def __init__(self, marked: Any, weights: Any, over: str | Sequence[str], cap: int | None) -> None:
        self.marked, self.weights, self.over, self.cap = marked, weights, over, _cap(cap)
        self.reading: Any = True

    def where(self, condition: Any) -> Sensor:
        narrowed = copy.copy(self)
        narrowed.reading = self.reading & np.asarray(condition, dtype=bool)
        return narrowed

    def _matrix(self, n: int) -> tuple[np.ndarray, np.ndarray, Any]:
        """The row, column and value of each stored weight, by rows. Dense reals keep their zeros."""
        if self.weights is None:
            return np.arange(n), np.arange(n), np.ones(n, dtype=np.int64)
        matrix = self.weights if sparse.issparse(self.weights) else _numbers(self.weights, "the weights")
        if matrix.shape != (n, n):
            raise ModelError(
                f"the weights have the shape {matrix.shape}, but {self.over!r} has {n} labels; "
                f"give a matrix of shape ({n}, {n})"
            )
        if not sparse.issparse(matrix):
            rows, columns = (
                np.nonzero(matrix) if matrix.dtype.kind == "i" else np.indices((n, n)).reshape(2, -1)
            )
            return rows, columns, matrix[rows, columns] if matrix.dtype.kind == "i" else matrix.ravel()
        matrix = sparse.csr_array(matrix, copy=True)
        matrix.sum_duplicates()
        return (
            np.repeat(np.arange(n), np.diff(matrix.indptr)),
            matrix.indices,
            _numbers(matrix.data, "the weights"),
        )

    def _marks(self, space: StateSpace) -> tuple[Any, np.ndarray]:
        """Each state's mark, and the states whose mark may be other than 0."""
        marks = _numbers(self.marked, "the marks")
        if marks.shape not in ((space.size,), space.shape) or np.shape(self.reading) not in (
            (),
            (space.size,),
        ):
            raise ModelError("its marks and conditions must have one entry for each of `agents`")
        marks = marks.ravel()
        if (bad := _first_bad(marks)) is not None:
            raise ModelError(
                f"it marks ({space.describe(bad)}) with {marks[bad]:g}; make that finite, 0 or more"
            )
        return marks, np.flatnonzero(marks.support() if isinstance(marks, Symbol) else marks)

    def entries(self, space: StateSpace) -> Entries:
        label, n = space.groups(self.over)
        rows, columns, values = self._matrix(n)
        if (bad := _first_bad(values)) is not None:
            hint = " (for distance ** -power, put np.inf on the diagonal)" * bool(rows[bad] == columns[bad])
            raise ModelError(
                f"the weight in row {rows[bad]}, column {columns[bad]} is {values[bad]:g}; "
                f"weights must be finite, and 0 or more{hint}"
            )
        marks, counted = self._marks(space)
        counted = counted[np.argsort(label[counted], kind="stable")]
        picked, counts = _runs(np.searchsorted(label[counted], np.arange(n + 1)), columns)
        entry, states = np.repeat(np.arange(len(rows)), counts), counted[picked]
        form_of = np.where(self.reading, label, -1)
        return Entries(rows[entry], states, values[entry] * marks[states], form_of, self.cap)
