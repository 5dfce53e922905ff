"""The states that an agent can be in, and arrays of agents for a model's methods to work on."""

import math
from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property
from numbers import Integral
from typing import Any

import numpy as np

from abm_models.support.errors import InputError, ModelError, suggest
from abm_models.support.limits import check_limit

# Columns of an observation table, arguments of `Observation`, and dimensions of a result.
RESERVED_NAMES = frozenset(
    {"time", "count", "action", "detection", "weights", "noise", "dispersion", "background", "at_least"}
    | {"at_most", "log_likelihood", "source", "chain", "draw", "replace", "where", "space", "codes"}
)


class Cells(Sequence[int]):
    """The labels 0 to n - 1 of a landscape's cells. They carry the landscape into the state space."""

    def __init__(self, landscape: Any) -> None:
        self.landscape = landscape

    def __len__(self) -> int:
        return self.landscape.n_cells

    def __getitem__(self, index: Any) -> Any:
        return range(len(self))[index]


def _landscape(coordinates: Mapping[str, Any]) -> Any:
    """The one landscape whose cells are a coordinate under the name that it gives them, if there is one."""
    mapped = {name: cells.landscape for name, cells in coordinates.items() if isinstance(cells, Cells)}
    own = [landscape for name, landscape in mapped.items() if name == landscape.coordinate]
    if mapped and not own:
        name = next(iter(mapped))
        raise ModelError(f"to call a landscape's cells {name!r}, make it with coordinate={name!r}")
    return own[0] if own else None


def _labels(name: str, declared: Any) -> np.ndarray:
    declared = len(declared) if isinstance(declared, Cells) else declared
    if isinstance(declared, Integral):
        check_limit("states", int(declared), f"the coordinate {name}", "make it shorter")
        labels = np.arange(int(declared))
    elif isinstance(declared, Iterable) and not isinstance(declared, str):
        values = list(declared)
        if not (all(isinstance(v, str) for v in values) or all(isinstance(v, Integral) for v in values)):
            raise ModelError(f"the labels of {name} must be all text or all whole numbers")
        # The order of a set differs between processes, and so between a run and its workers or its file.
        labels = np.array(sorted(values) if isinstance(declared, set | frozenset) else values)
        if labels.dtype == bool:
            labels = labels.astype(int)
        if len(np.unique(labels)) < len(labels):
            raise ModelError(f"the coordinate {name} repeats a label; make each one different")
    else:
        raise ModelError(f"the coordinate {name} must be a length or a list of labels, not {declared!r}")
    if len(labels) == 0:
        raise ModelError(f"the coordinate {name} is empty; give it at least one label")
    return labels


class StateSpace:
    """The product of named coordinates. A state's flat index runs in C order, the last coordinate fastest.

    `labels` maps each name to an array of text or of whole numbers. `kind` names the coordinate by which
    populations are reported, if there is one. `landscape` is the `Landscape` whose cells are a coordinate, or
    `None`; of several, it is the first.
    """

    landscape: Any = None

    def __init__(self, coordinates: Mapping[str, Any], kind: str | None = None) -> None:
        if not isinstance(coordinates, Mapping) or not coordinates:
            raise ModelError("states() must return coordinates, such as {'species': ['cat'], 'x': 10}")
        for name in coordinates:
            if not isinstance(name, str) or not name.isidentifier() or name.startswith("_"):
                raise ModelError(f"{name!r} cannot name a coordinate; use letters, digits and underscores")
            if name in RESERVED_NAMES:
                raise ModelError(f"{name!r} has another use and cannot name a coordinate; rename it")
        self.labels = {name: _labels(name, declared) for name, declared in coordinates.items()}
        self.landscape = _landscape(coordinates)
        self.names = tuple(self.labels)
        self.shape = tuple(len(labels) for labels in self.labels.values())
        self.size = math.prod(self.shape)
        check_limit("states", self.size, "the model", "use fewer or shorter coordinates")
        if kind is not None and kind not in self.labels:
            raise ModelError(f"kind = {kind!r} is not a coordinate; {suggest(kind, self.names)}")
        self.kind = kind or next((n for n in ("species", "status", "kind") if n in self.labels), None)

    def __eq__(self, other: object) -> bool:
        return (
            isinstance(other, StateSpace)
            and self.names == other.names
            and all(np.array_equal(self.labels[name], other.labels[name]) for name in self.names)
        )

    def __repr__(self) -> str:
        return "StateSpace(" + ", ".join(f"{n}: {len(v)}" for n, v in self.labels.items()) + ")"

    @property
    def coordinates(self) -> dict[str, Any]:
        """What `states()` must return to give this space again, with its landscape."""
        return {**self.labels, **(self.landscape.coordinates if self.landscape else {})}

    @cached_property
    def _code_of(self) -> dict[str, dict[Any, int]]:
        return {name: {v: i for i, v in enumerate(labels.tolist())} for name, labels in self.labels.items()}

    def encode(self, name: str, values: Any) -> np.ndarray:
        """The position of each value among the labels of a coordinate, or -1."""
        labels, values = self.labels[name], np.asarray(values)
        if values.dtype == object:
            values = np.array(values.tolist())
        if (labels.dtype.kind == "U") != (values.dtype.kind == "U"):
            return np.full(values.shape, -1)
        order = np.argsort(labels, kind="stable")
        codes = order[np.minimum(np.searchsorted(labels[order], values), len(labels) - 1)]
        return np.where(labels[codes] == values, codes, -1)

    def _code(self, name: str, value: Any) -> int:
        try:
            return self._code_of[name][value]
        except (KeyError, TypeError):
            labels = self.labels[name]
            numeric = labels.dtype.kind != "U"
            hint = f"it runs from {labels.min()} to {labels.max()}" if numeric else suggest(value, labels)
            shown = value.item() if isinstance(value, np.generic) else value
            raise InputError(f"{name} has no value {shown!r}; {hint}") from None

    def select(self, selection: Mapping[str, Any]) -> np.ndarray:
        """Sorted flat indices of the states picked by a label, several labels or "*" for each coordinate."""
        for name in selection:
            if name not in self.labels:
                raise InputError(f"the model has no coordinate {name!r}; {suggest(name, self.names)}")
        flat: Any = 0
        for name, length in zip(self.names, self.shape, strict=True):
            wanted = selection.get(name, "*")
            if isinstance(wanted, str) and wanted == "*":
                codes: Any = np.arange(length)
            elif isinstance(wanted, Iterable) and not isinstance(wanted, str):
                codes = np.array(sorted({self._code(name, value) for value in wanted}), dtype=np.int64)
            else:
                flat = flat * length + self._code(name, wanted)
                continue
            flat = np.add.outer(flat * length, codes).ravel()
        return np.atleast_1d(flat)

    def agents(self, states: np.ndarray | None = None) -> "Agents":
        """One agent in each of the given flat states; by default, in every state."""
        flat = np.arange(self.size) if states is None else states
        return Agents(self, dict(zip(self.names, np.unravel_index(flat, self.shape), strict=True)))

    def groups(self, names: str | Iterable[str], who: str = "it") -> tuple[np.ndarray, int]:
        """Each state's number among the combinations of these coordinates' labels, and how many there are."""
        group, count, codes = np.zeros(self.size, dtype=np.int64), 1, self.agents().codes
        for name in [names] if isinstance(names, str) or not isinstance(names, Iterable) else names:
            if not isinstance(name, str) or name not in codes:
                raise ModelError(
                    f"{who} groups by {name!r:.40}, which is no coordinate; {suggest(name, codes)}"
                )
            group, count = group * len(self.labels[name]) + codes[name], count * len(self.labels[name])
        return group, count

    def describe(self, state: int) -> str:
        """A flat index in words, such as "species=prey, y=3, x=0"."""
        codes = np.unravel_index(state, self.shape)
        return ", ".join(f"{n}={self.labels[n][code]}" for n, code in zip(self.names, codes, strict=True))

    def per_state(self, values: Any, what: str) -> np.ndarray:
        """A number, a flat array or an array shaped like the space, as one float for each state."""
        try:
            array = np.asarray(values, dtype=float)
            if array.shape == (self.size,):
                return array.copy()
            if array.ndim in (0, len(self.shape)):
                return np.broadcast_to(array, self.shape).flatten()
        except (TypeError, ValueError):
            pass
        raise InputError(
            f"{what} must be one number, or an array of shape ({self.size},) or {self.shape} "
            f"over {self.names}"
        )


class Agents:
    """Many agents at once. Each coordinate is an attribute that holds one label for each agent."""

    def __init__(
        self, space: StateSpace, codes: Mapping[str, np.ndarray], present: np.ndarray | None = None
    ) -> None:
        self.space = space
        self.codes = dict(codes)  # positions among the labels; -1 is outside the space
        self._present = np.ones(len(self), dtype=bool) if present is None else present

    def __len__(self) -> int:
        return len(next(iter(self.codes.values())))

    def __getattr__(self, name: str) -> np.ndarray:
        if name.startswith("_") or name in ("space", "codes"):
            raise AttributeError(name)
        if name not in self.codes:
            raise AttributeError(f"agents have no coordinate {name!r}; {suggest(name, self.codes)}")
        labels, codes = self.space.labels[name], self.codes[name]
        return TextLabels.of(name, labels, codes) if labels.dtype.kind == "U" else labels[codes]

    def replace(self, **labels: Any) -> "Agents":
        """The same agents with some coordinates changed, each to one label or to an array of them."""
        codes = dict(self.codes)
        for name, values in labels.items():
            if name not in codes:
                raise ModelError(f"agents have no coordinate {name!r}; {suggest(name, codes)}")
            if isinstance(values, str) and self.space.labels[name].dtype.kind == "U":
                check_labels(name, self.space.labels[name], values)
            codes[name] = np.broadcast_to(self.space.encode(name, values), len(self))
        # An agent that has left the space stays out, since its labels can no longer be read.
        lost = self._outside()
        if lost.any():
            codes = {name: np.where(lost, -1, code) for name, code in codes.items()}
        return Agents(self.space, codes, self._present)

    def where(self, condition: Any) -> "Agents":
        """These agents where the condition holds, and nobody elsewhere."""
        return Agents(self.space, self.codes, self._present & np.asarray(condition, dtype=bool))

    def _outside(self) -> np.ndarray:
        return np.any([code < 0 for code in self.codes.values()], axis=0)


def flat_states(agents: Agents) -> tuple[np.ndarray, np.ndarray]:
    """Each agent's flat state, or -1 if it is absent or outside; and a mask of those that are outside."""
    outside = agents._outside() & agents._present
    flat = np.ravel_multi_index(tuple(agents.codes.values()), agents.space.shape, mode="clip")
    return np.where(agents._present & ~outside, flat, -1), outside


def check_labels(name: str, labels: np.ndarray, values: Any) -> None:
    """Refuse a value, or a list of them, that the text coordinate `name` cannot take."""
    for value in values if isinstance(values, list | tuple | set | frozenset) else [values]:
        if np.isscalar(value) and not (isinstance(value, str) and value in labels):
            shown = value.item() if isinstance(value, np.generic) else value
            raise ModelError(f"the model's code names the unknown {name} {shown!r}; {suggest(value, labels)}")


class TextLabels(np.ndarray):
    """One label for each agent. `==`, `!=` and `np.isin` refuse a misspelt label.

    NumPy would find it unequal to all of them, and say nothing.
    """

    _coordinate: tuple[str, np.ndarray] | None = None  # an array made from this one is not checked

    @classmethod
    def of(cls, name: str, labels: np.ndarray, codes: np.ndarray) -> "TextLabels":
        """The labels at the positions `codes`."""
        result = labels[codes].view(cls)
        result._coordinate = name, labels
        return result

    def _compared_with(self, other: Any) -> np.ndarray:
        if self._coordinate is not None:
            check_labels(*self._coordinate, other)
        return np.asarray(self)

    def __eq__(self, other: Any) -> Any:
        return self._compared_with(other) == other

    def __ne__(self, other: Any) -> Any:
        return self._compared_with(other) != other

    def __array_function__(self, function: Any, types: Any, arguments: Any, options: Any) -> Any:
        if function is np.isin and len(arguments) > 1 and arguments[0] is self:
            # NumPy takes a set for one object, which equals no label.
            wanted = list(arguments[1]) if isinstance(arguments[1], set | frozenset) else arguments[1]
            return np.isin(self._compared_with(wanted), wanted, *arguments[2:], **options)
        return super().__array_function__(function, types, arguments, options)
