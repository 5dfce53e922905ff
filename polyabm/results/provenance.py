"""Recording which model a posterior is of, so that reports show it and forecasts notice another one."""

from collections.abc import Collection, Mapping
from numbers import Real
from typing import Any

import numpy as np

from abm_models.support.parameters import field_names

PREFIX = "model."
_LONGEST_VECTOR = 20


def model_attributes(model: Any, unknown: Collection[str] = ()) -> dict[str, Any]:
    """For `Record.attributes`: the model's name, and its numbers apart from the `unknown` parameters."""
    numbers: dict[str, Any] = {}
    for name in field_names(model):
        value = getattr(model, name)
        listed = isinstance(value, list | tuple) or (isinstance(value, np.ndarray) and value.ndim == 1)
        if listed and len(value) <= _LONGEST_VECTOR:
            numbers |= {f"{name}[{entry}]": number for entry, number in enumerate(value)}
        else:
            numbers[name] = value
    known = {PREFIX + name: v for name, v in numbers.items() if isinstance(v, Real) and name not in unknown}
    return {"model": type(model).__name__, **known}


def differences(attributes: Mapping[Any, Any], model: Any) -> list[str]:
    """In words, each way in which `model` differs from the one that the attributes record."""
    return [
        f"{key.removeprefix(PREFIX)} is {value}, not {attributes[key]}"
        for key, value in model_attributes(model).items()
        if attributes.get(key, value) != value
    ]
