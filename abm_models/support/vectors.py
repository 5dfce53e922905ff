"""Vectors whose entries have labels, as fields of a model: a `Labelled`, a pandas Series or a mapping.

A copy of a model with other values keeps the field's type, so that its code means the same in every method.
"""

from collections.abc import Callable, Hashable, Iterable, Mapping
from functools import lru_cache
from typing import Any

import numpy as np
import pandas as pd

from abm_models.support.errors import InputError, ModelError, suggest

Labels = tuple[Hashable, ...]


@lru_cache(64)
def _positions(labels: Labels) -> dict[Hashable, int]:
    return {label: position for position, label in enumerate(labels)}


@lru_cache(64)
def _clash(labels: Labels) -> bool:
    """Whether some label is a whole number that is also the position of another entry."""
    size = len(labels)
    return any(
        isinstance(label, int) and -size <= label < size and label % size != position
        for position, label in enumerate(labels)
    )


class _Indexer:
    def __init__(self, pick: Callable[[Any], Any]) -> None:
        self._pick = pick

    def __getitem__(self, key: Any) -> Any:
        return self._pick(key)


class ByLabel:
    """Indexing by label and by position, for an array or for the symbol that stands in for one."""

    labels: Labels | None = None  # what is computed from a labelled vector has none
    dimension: str | None = None  # what the labels are, such as "year"
    labels_first = False  # whether, as in pandas, a whole number that could be either is a label

    def _at(self, key: Any) -> Any:
        return super().__getitem__(key)  # type: ignore[misc]

    def _found(self, key: Any) -> np.ndarray:
        """The position of each label in `key`, or -1."""
        positions, wanted = _positions(self.labels or ()), np.asarray(key)
        return np.array([positions.get(label, -1) for label in wanted.ravel().tolist()]).reshape(wanted.shape)

    def _labelled(self, key: Any) -> Any:
        if ((found := self._found(key)) < 0).any():
            missing = np.asarray(key)[found < 0].tolist()[0]
            raise ModelError(f"a vector has no entry {missing!r}; {suggest(missing, self.labels or ())}")
        return self._at(found.astype(np.intp)[()])

    def __getitem__(self, key: Any) -> Any:
        if self.labels is None or key is None or key is ... or isinstance(key, slice | tuple):
            return self._at(key)
        wanted, size = np.asarray(key), len(self.labels)
        if wanted.dtype.kind not in "iu":
            return self._at(key) if wanted.dtype.kind == "b" else self._labelled(key)
        if _clash(self.labels):
            if self.labels_first:
                return self._labelled(key)
            raise ModelError(
                f"the labels of a vector are whole numbers such as {self.labels[0]!r}, which could also be "
                "positions; index it with .loc[...] for labels, or .iloc[...] for positions"
            )
        return self._at(key) if ((-size <= wanted) & (wanted < size)).all() else self._labelled(key)

    @property
    def loc(self) -> _Indexer:
        """Index this by labels alone."""
        return _Indexer(self._labelled)

    @property
    def iloc(self) -> _Indexer:
        """Index this by positions alone."""
        return _Indexer(self._at)


class Labelled(ByLabel, np.ndarray):  # type: ignore[misc]
    """A vector of parameters whose entries have labels, which results keep.

    Write `Labelled(intercept=0, forest=0)`, or give a mapping or a pandas Series, or
    `Labelled(0.5, labels=range(1981, 1987), dimension="year")`. It is a NumPy array that can be indexed by
    position, by label, or by an array of either. What is computed from it is a plain array. It cannot be
    changed, so it may be a field's default.
    """

    def __new__(
        cls,
        values: Any = None,
        /,
        labels: Iterable[Hashable] | None = None,
        dimension: str | None = None,
        **entries: float,
    ) -> "Labelled":
        if entries and (values is not None or labels is not None):
            raise InputError("give Labelled its entries as keywords, or its values and labels, but not both")
        values = entries or values
        given = labels_of(values) if labels is None or isinstance(labels, str) else tuple(labels)
        names = tuple(label.item() if isinstance(label, np.generic) else label for label in given or ())
        if not names or len(set(names)) < len(names):
            raise InputError(
                "Labelled needs a different label for each entry, as in Labelled(intercept=0, slope=0) or "
                "Labelled(0.5, labels=[2020, 2021])"
            )
        if labels is not None and labels_of(values) not in (None, names):
            raise InputError("these values have other labels already; leave labels out, or give an array")
        try:
            vector = np.array(np.broadcast_to(numbers_of(values), len(names))).view(cls)
        except (TypeError, ValueError):
            vector = None
        if vector is None or values is None:
            raise InputError(f"Labelled needs one number, or one for each of its {len(names)} labels")
        vector.labels, vector.dimension = names, dimension or dimension_of(values)
        vector.flags.writeable = False
        return vector

    def _at(self, key: Any) -> Any:
        return np.asarray(self)[key]

    def __iter__(self) -> Any:
        return iter(np.asarray(self))

    def __array_wrap__(self, array: Any, context: Any = None, return_scalar: bool = False) -> Any:
        return np.asarray(array)[()] if return_scalar else np.asarray(array)

    def __array_function__(self, function: Any, types: Any, arguments: Any, options: Any) -> Any:
        """NumPy's own code indexes by position."""
        if any(not issubclass(kind, np.ndarray) for kind in types):
            return NotImplemented
        plain = [np.asarray(each) if isinstance(each, Labelled) else each for each in arguments]
        return super().__array_function__(function, types, tuple(plain), options)

    def __hash__(self) -> int:  # type: ignore[override]
        return hash((self.labels, self.tobytes()))

    def __reduce__(self) -> Any:
        parts = np.asarray(self), self.labels, self.dimension
        return (Labelled, parts) if self.labels else np.asarray(self).__reduce__()

    def __reduce_ex__(self, protocol: Any) -> Any:
        return self.__reduce__()

    def __copy__(self) -> "Labelled":
        return self if self.labels else self.copy()

    def __deepcopy__(self, memo: Any) -> "Labelled":
        return self.__copy__()

    def _identity(self) -> Any:
        """What a checkpoint compares."""
        return self.labels, np.asarray(self)

    def __repr__(self) -> str:
        if self.labels is None:
            return repr(np.asarray(self))
        return f"Labelled({dict(zip(self.labels, self.tolist(), strict=True))})"

    __str__ = __repr__


def labels_of(value: Any) -> Labels | None:
    """The labels of a vector's entries, if it has any."""
    if isinstance(value, ByLabel):
        return value.labels
    if isinstance(value, pd.Series):
        return tuple(value.index.tolist())
    return tuple(value) if isinstance(value, Mapping) else None


def dimension_of(value: Any) -> str | None:
    """What the labels of a vector are, such as "year", if it says."""
    name = value.index.name if isinstance(value, pd.Series) else getattr(value, "dimension", None)
    return name if isinstance(name, str) else None


def shape_of(value: Any) -> tuple[int, ...]:
    """As `np.shape`, with a mapping taken for a vector."""
    return (len(value),) if isinstance(value, Mapping) else np.shape(value)


def numbers_of(value: Any) -> np.ndarray:
    """A field's numbers, as a new and plain array."""
    return np.array(list(value.values()) if isinstance(value, Mapping) else value, dtype=float)


def entry_of(value: Any, position: int) -> Any:
    """One entry of a vector of any kind, which may hold symbols."""
    if isinstance(value, Mapping):
        return list(value.values())[position]
    return value.iloc[position] if isinstance(value, ByLabel | pd.Series) else value[position]


def shaped_like(value: Any, numbers: np.ndarray) -> Any:
    """Other numbers for a vector, with its labels and its way of being indexed."""
    if isinstance(value, Labelled) and value.labels:
        vector = numbers.view(Labelled)
        vector.labels, vector.dimension, vector.flags.writeable = value.labels, value.dimension, False
        return vector
    if isinstance(value, pd.Series):
        return pd.Series(numbers, value.index, name=value.name, copy=False)
    return dict(zip(value, numbers.tolist(), strict=True)) if isinstance(value, Mapping) else numbers


def label_text(label: Any) -> str:
    """A label as it is written in a name."""
    return ", ".join(map(str, label)) if isinstance(label, tuple) else str(label)


@lru_cache(64)
def spellings(labels: Labels) -> tuple[str, ...]:
    """What stands between the brackets in each entry's name. Labels that look like positions are quoted."""
    texts = tuple(map(label_text, labels))
    if len(set(texts)) < len(texts):
        repeated = next(text for text in texts if texts.count(text) > 1)
        raise InputError(f"a vector of parameters repeats the label {repeated!r}; make each one different")
    clash = any(
        not text or (text.isdecimal() and position != int(text) < len(texts))
        for position, text in enumerate(texts)
    )
    return tuple(f"'{text}'" for text in texts) if clash else texts


def position_of(labels: Labels, spelling: str) -> int | None:
    """The entry whose label is written so, with or without quotes."""
    positions = _positions(spellings(labels))
    bare = spelling[1:-1] if spelling[:1] + spelling[-1:] in ("''", '""') else spelling
    return next((positions[each] for each in (spelling, bare, f"'{bare}'") if each in positions), None)
