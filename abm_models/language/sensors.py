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

    def weights_in(self, other: "Entries") -> np.ndarray | None:
        """The weights, in the places of another's entries; `None` if they do not all have one."""
        if self.cap != other.cap or not np.array_equal(self.form_of, other.form_of):
            return None
        if np.array_equal(self.rows, other.rows) and np.array_equal(self.states, other.states):
            return self.weights
        mine, theirs = (entries.rows * len(self.form_of) + entries.states for entries in (self, other))
        used, order, weights = self.weights != 0, np.argsort(theirs), np.zeros(len(theirs))
        if not np.isin(mine[used], theirs).all():
            return None
        weights[order[np.searchsorted(theirs[order], mine[used])]] = self.weights[used]
        return weights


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

        `weights` is a square matrix in the order of that coordinate's labels; of several coordinates, the
        last runs fastest. It is dense, or from `scipy.sparse`, or `(values, (rows, columns))`, which is the
        fastest sparse form if the values depend on sampled parameters. `marked` is an array over the states,
        of truth values or of further weights. Both may be real, 0 or more. The readings are whole numbers if
        both are arrays of integers or truth values, and otherwise floats.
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


def _is_listed(weights: Any) -> bool:
    pair = isinstance(weights, tuple) and len(weights) == 2 and isinstance(weights[1], tuple)
    return pair and len(weights[1]) == 2 and np.ndim(weights[1][0]) == 1


def _listed(values: Any, rows: Any, columns: Any, n: int) -> tuple[np.ndarray, np.ndarray, Any]:
    """The entries of a sparse matrix in order, with those in one place added."""
    values, rows, columns = _numbers(values, "the weights"), np.asarray(rows), np.asarray(columns)
    if rows.ndim != 1 or rows.shape != columns.shape or values.shape not in ((), rows.shape):
        raise ModelError("(weights, (rows, columns)) must be three lists of one length")
    for index in (rows, columns):
        if len(index) and (index.dtype.kind not in "iu" or index.min() < 0 or index.max() >= n):
            raise ModelError(f"the rows and columns of the weights must be whole numbers from 0 to {n - 1}")
    values = values if values.shape else values * np.ones(len(rows), dtype=np.int64)
    keys = rows.astype(np.int64) * n + columns.astype(np.int64)
    if np.all(keys[1:] > keys[:-1]):
        return rows.astype(np.int64, copy=False), columns.astype(np.int64, copy=False), values
    order = np.argsort(keys, kind="stable")
    keys, values = keys[order], values[order]
    firsts = np.flatnonzero(np.diff(keys, prepend=-1))
    if len(firsts) < len(keys):
        values = np.add.reduceat(values, firsts)
    return *np.divmod(keys[firsts], n), values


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
        if _is_listed(self.weights):
            values, (rows, columns) = self.weights
            return _listed(values, rows, columns, n)
        matrix = self.weights if sparse.issparse(self.weights) else _numbers(self.weights, "the weights")
        if matrix.shape != (n, n):
            raise ModelError(
                f"the weights have the shape {matrix.shape}, but {self.over!r} has {n} labels; "
                f"give a matrix of shape ({n}, {n})"
            )
        if sparse.issparse(matrix):
            matrix = matrix if matrix.format in ("coo", "csr") else matrix.tocsr()
            if matrix.format == "coo":
                return _listed(matrix.data, matrix.row, matrix.col, n)
            return _listed(matrix.data, np.repeat(np.arange(n), np.diff(matrix.indptr)), matrix.indices, n)
        if matrix.dtype.kind == "i" and not isinstance(matrix, Symbol):
            rows, columns = np.nonzero(matrix)
            return rows, columns, matrix[rows, columns]
        return np.repeat(np.arange(n), n), np.tile(np.arange(n), n), matrix.ravel()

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
        if not np.array_equal(label[counted], np.arange(n)):  # a label has no counted state, or several
            columns, counts = _runs(np.searchsorted(label[counted], np.arange(n + 1)), columns)
            entry = np.repeat(np.arange(len(rows)), counts)
            rows, values = rows[entry], values[entry]
        states = counted[columns]
        return Entries(rows, states, values * marks[states], np.where(self.reading, label, -1), self.cap)
