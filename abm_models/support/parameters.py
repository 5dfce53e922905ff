"""A model's real parameters by name.

A name is a field of the model (`prey_death`) or one entry of a field, by its position (`beta[1]`) or by its
label (`beta[forest]`, `phi[1984]`). A whole number below the vector's length is always a position, and a
label that could be taken for one is quoted (`effect['3']`).
"""

import dataclasses
import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from functools import lru_cache
from numbers import Real
from typing import Any, TypeVar

import numpy as np

from abm_models.support.errors import InputError, suggest
from abm_models.support.vectors import (
    entry_of,
    labels_of,
    numbers_of,
    position_of,
    shape_of,
    shaped_like,
    spellings,
)

Owner = TypeVar("Owner")
Value = TypeVar("Value")
_ENTRY = re.compile(r"(\w+)\[(.+)\]", re.DOTALL)


def field_names(model: Any) -> list[str]:
    """The fields that the model's constructor takes."""
    return list(_field_names(model if isinstance(model, type) else type(model)))


@lru_cache(64)
def _field_names(kind: type) -> tuple[str, ...]:
    """Each step on the parameters asks several times."""
    fields = dataclasses.fields(kind) if dataclasses.is_dataclass(kind) else ()
    return tuple(field.name for field in fields if field.init)


def split_name(name: str) -> tuple[str, Any]:
    """The field, and what stands in any brackets, as a whole number or text. `locate` gives its position."""
    if not (match := _ENTRY.fullmatch(name)):
        return name, None
    return match[1], int(match[2]) if match[2].isdecimal() else match[2]


def locate(model: Any, name: str) -> tuple[str, int | None]:
    """The field or property that a name refers to, and the position of the entry if it names one."""
    field, entry = split_name(name)
    if entry is None:
        return field, None
    value = getattr(model, field)
    if len(shape := shape_of(value)) == 1 and isinstance(entry, int) and entry < shape[0]:
        return field, entry
    if (labels := labels_of(value)) is None:
        hint = "" if isinstance(entry, int) else ", and it has no labels; give a position, or use Labelled"
        raise InputError(f"{field} has no entry {entry}: its shape is {shape}{hint}")
    spelling = name[len(field) + 1 : -1]
    if (position := position_of(labels, spelling)) is None:
        raise InputError(f"{field} has no entry {spelling}; {suggest(spelling, spellings(labels))}")
    return field, position


def entry_names(model: Any, field: str) -> list[str]:
    """The name of each entry of a field, by label where it has labels; none if it is not a vector."""
    value = getattr(model, field)
    if (labels := labels_of(value)) is not None:
        return [f"{field}[{spelling}]" for spelling in spellings(labels)]
    return [f"{field}[{entry}]" for entry in range(len(value))] if np.ndim(value) == 1 else []


def usual_name(model: Any, name: str) -> str:
    """Of the names for one parameter, that which results use. One that is not the model's stays as it is."""
    if not has_parameter(model, name):
        return name
    field, position = locate(model, name)
    if position is None or (labels := labels_of(getattr(model, field))) is None:
        return name
    return f"{field}[{spellings(labels)[position]}]"


def by_entry(model: Any, given: Mapping[str, Value]) -> dict[str, Value]:
    """Priors or the like, under usual names. A vector's stands for each entry that has none of its own."""
    own: dict[str, Value] = {}
    for name, value in given.items():
        if (usual := usual_name(model, name)) in own:
            raise InputError(f"{usual} is given twice, by its label and by its position; keep one")
        own[usual] = value
    found: dict[str, Value] = {}
    for name, value in own.items():
        entries = entry_names(model, name) if name in field_names(model) else []
        found |= {entry: own.get(entry, value) for entry in entries or [name]}
    return found


def has_parameter(model: Any, name: str) -> bool:
    """Whether a name belongs to the model, rather than only to its observations."""
    return split_name(name)[0] in field_names(model)


def get_parameter(model: Any, name: str) -> float:
    """The value of one real parameter."""
    field = split_name(name)[0]
    if field not in field_names(model):
        raise InputError(
            f"{type(model).__name__} has no parameter {name!r}; {suggest(field, field_names(model))}"
        )
    return get_value(model, name)


def has_value(model: Any, name: str) -> bool:
    """Whether a name is a parameter, or something that the model derives, such as a property."""
    field = split_name(name)[0]
    return hasattr(model, field) and not callable(getattr(model, field))


def held_value(model: Any, name: str) -> Any:
    """Whatever a model holds or derives under a name, which may be a symbol."""
    field, position = locate(model, name)
    return getattr(model, field) if position is None else entry_of(getattr(model, field), position)


def get_value(model: Any, name: str) -> float:
    """The real number that a model holds or derives under a name."""
    value = held_value(model, name)
    if isinstance(value, np.ndarray) and not value.ndim:
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, Real):
        field = split_name(name)[0]
        raise InputError(f"{name} is not one real number; name one entry of a vector, as in '{field}[0]'")
    return float(value)


def _numbers(model: Any, field: str) -> np.ndarray:
    try:
        return numbers_of(getattr(model, field))
    except (TypeError, ValueError):
        raise InputError(f"{field} holds more than numbers; keep its parameters in a field apart") from None


def with_parameters(model: Owner, values: Mapping[str, float]) -> Owner:
    """A copy of the model with the named parameters changed. A vector keeps its labels."""
    changes: dict[str, Any] = {}
    vectors: dict[str, np.ndarray] = {}
    for name, value in values.items():
        if split_name(name)[0] not in vectors:
            get_parameter(model, name)
        field, position = locate(model, name)
        if position is None:
            get_value(model, name)
            changes[field] = float(value)
        else:
            if field not in vectors:
                vectors[field] = _numbers(model, field)
            vectors[field][position] = value
    changes |= {field: shaped_like(getattr(model, field), numbers) for field, numbers in vectors.items()}
    return dataclasses.replace(model, **changes) if changes else model  # type: ignore[type-var]


def parameter_values(model: Any, names: Sequence[str]) -> np.ndarray:
    """The value of each name; NaN for one that is not the model's."""
    return np.array([get_parameter(model, n) if has_parameter(model, n) else np.nan for n in names], float)


def nearby_models(model: Owner, names: Sequence[str], rng: np.random.Generator) -> list[Owner]:
    """The model at two other values of all its parameters among `names`, if it accepts any."""
    own = {name: get_parameter(model, name) for name in names if has_parameter(model, name)}
    found: list[Owner] = []
    for low, high in [(0.3, 0.9), (1.1, 2), (0.9, 1), (1, 1.1), (0.999, 1)]:
        if own and len(found) < 2:
            with suppress(ValueError):
                values = {name: (value or 0.1) * rng.uniform(low, high) for name, value in own.items()}
                found.append(with_parameters(model, values))
    return found
