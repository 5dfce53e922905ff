"""Collections of particles, and their family tree.

The states of n particles are an array with n rows, or a dict or tuple of such collections.
"""

from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any

import numpy as np

from abm_models.language.simulator import copy_state
from abm_models.support.errors import ModelError

_IMMUTABLE = frozenset({type(None), bool, int, float, complex, str, bytes, object})


def each(function: Callable[..., Any], *collections: Any) -> Any:
    """Apply a function to the matching arrays of like collections, keeping their structure."""
    first = collections[0]
    if isinstance(first, Mapping):
        return {key: each(function, *(states[key] for states in collections)) for key in first}
    if isinstance(first, tuple):
        parts = [each(function, *matching) for matching in zip(*collections, strict=True)]
        return first._make(parts) if hasattr(first, "_make") else tuple(parts)
    return function(*collections)


def arrays_of(states: Any) -> list[np.ndarray]:
    """The arrays of a collection, in order."""
    found: list[np.ndarray] = []
    each(found.append, states)
    return found


def take(states: Any, rows: Any) -> Any:
    """A copy of some particles. Any Python objects in them are shared with the originals."""
    return each(lambda array: array.take(rows, axis=0), states)


def take_apart(states: Any, rows: Any, shared: Iterable[Any] = ()) -> Any:
    """A copy of some particles that can be changed in place: each has Python objects of its own.

    Objects that refer to one another within a particle still do. Those in `shared` are not copied.
    """
    taken, kept = take(states, rows), {id(item): item for item in shared}
    columns = [column for array in arrays_of(taken) for column in _object_columns(array)]
    if columns := [column for column in columns if not _IMMUTABLE.issuperset(map(type, column.flat))]:
        for row in range(len(rows)):
            cells = [column[row : row + 1] for column in columns]
            copies = copy_state([list(part.flat) for part in cells], kept)
            for part, items in zip(cells, copies, strict=True):
                part[...] = np.fromiter(items, object, part.size).reshape(part.shape)
    return taken


def _object_columns(array: np.ndarray) -> Iterator[np.ndarray]:
    """Views of all that holds Python objects in an array, which may be structured."""
    if array.dtype == object:
        yield array
    for name in array.dtype.names or ():
        yield from _object_columns(array[name])


def joined(join: Callable[..., Any], collections: Iterable[Any]) -> Any:
    """Stack or concatenate like collections, which a user's simulator may have made unlike."""
    parts = list(collections)
    try:
        return each(lambda *arrays: join(arrays), *parts)
    except (LookupError, TypeError, ValueError) as error:
        raise ModelError(
            f"the states change their shape or structure, so they cannot be joined ({error}); make step "
            "return the same arrays as start, padded to a fixed size"
        ) from error


def bytes_of(states: Any) -> int:
    return sum(array.nbytes for array in arrays_of(states))


class Genealogy:
    """Every generation of a run. Once it is large it forgets particles that left no descendants.

    What remains has about T + P log P particles (Jacob, Murray and Rubenthaler 2015).
    """

    def __init__(self, roomy_bytes: float = 64e6) -> None:
        self._states: list[Any] = []
        self._parents: list[np.ndarray] = []
        self._bytes, self._room = 0, roomy_bytes

    def add(self, states: Any, parents: np.ndarray, _weights: Any = None) -> None:
        """Add a generation, whose `parents` are rows of the one before. It can watch a sweep."""
        self._states.append(states)
        self._parents.append(parents)
        self._bytes += bytes_of(states)
        if self._bytes > self._room:
            self._prune()
            self._bytes = sum(map(bytes_of, self._states))
            self._room = max(self._room, 1.5 * self._bytes)

    def _prune(self) -> None:
        for time in range(len(self._states) - 1, 0, -1):
            kept, self._parents[time] = np.unique(self._parents[time], return_inverse=True)
            if len(kept) < len(self._parents[time - 1]):
                self._states[time - 1] = take(self._states[time - 1], kept)
                self._parents[time - 1] = self._parents[time - 1][kept]

    def lineages(self, rows: np.ndarray) -> list[tuple[Any, np.ndarray]]:
        """For each time, its generation and the rows of the ancestors of these final particles."""
        found = []
        for states, parents in zip(reversed(self._states), reversed(self._parents), strict=True):
            found.append((states, rows))
            rows = parents[rows]
        return found[::-1]

    def paths(self, rows: np.ndarray) -> Any:
        """The histories of these final particles: each array is (len(rows), time, ...)."""
        generations = (take(states, ancestors) for states, ancestors in self.lineages(rows))
        return joined(lambda arrays: np.stack(arrays, axis=1), generations)
