"""A model's real parameters by name.

A name is a field of the model (`prey_death`) or one entry of a field (`beta_infection[1]`).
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

Owner = TypeVar("Owner")
_ENTRY = re.compile(r"(\w+)\[(\d+)\]")


def field_names(model: Any) -> list[str]:
    """The fields that the model's constructor takes."""
    return list(_field_names(model if isinstance(model, type) else type(model)))


@lru_cache(64)
def _field_names(kind: type) -> tuple[str, ...]:
    """Each step on the parameters asks several times."""
    fields = dataclasses.fields(kind) if dataclasses.is_dataclass(kind) else ()
    return tuple(field.name for field in fields if field.init)


def split_name(name: str) -> tuple[str, int | None]:
    """The field and, for a name such as `beta[1]`, the entry."""
    match = _ENTRY.fullmatch(name)
    return (match[1], int(match[2])) if match else (name, None)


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


def get_value(model: Any, name: str) -> float:
    """The real number that a model holds or derives under a name."""
    field, entry = split_name(name)
    value = getattr(model, field)
    if isinstance(value, np.ndarray) and not value.ndim:
        value = value.item()
    if entry is not None:
        if np.ndim(value) != 1 or entry >= len(value):
            raise InputError(f"{field} has no entry {entry}: its shape is {np.shape(value)}")
        value = np.asarray(value)[entry]
    if isinstance(value, bool) or not isinstance(value, Real):
        raise InputError(f"{name} is not one real number; name one entry of a vector, as in '{field}[0]'")
    return float(value)


def with_parameters(model: Owner, values: Mapping[str, float]) -> Owner:
    """A copy of the model with the named parameters changed."""
    changes: dict[str, Any] = {}
    for name, value in values.items():
        get_parameter(model, name)
        field, entry = split_name(name)
        if entry is None:
            changes[field] = float(value)
        else:
            changes.setdefault(field, np.array(getattr(model, field), dtype=float))[entry] = value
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
