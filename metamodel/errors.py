"""The errors that this package raises, and checks of simple arguments."""

from collections.abc import Sequence
from numbers import Integral, Real
from typing import Any

import numpy as np

from abm_models.support.errors import InputError
from abm_models.support.errors import Interrupted as Interrupted


class FitError(InputError):
    """The simulations or an argument cannot give what was asked. The message names the cause and remedy."""


def real_array(name: str, value: Any) -> np.ndarray:
    """A copy of `value` as an array of floats."""
    try:
        return np.array(value, dtype=float)
    except (TypeError, ValueError):
        raise FitError(f"{name} must be a rectangular array of numbers") from None


def finite_array(name: str, value: Any, shape: tuple[int, ...]) -> np.ndarray:
    """`value` as finite floats of this shape. Axes of length one may be left out."""
    array = real_array(name, value)
    if array.squeeze().shape != tuple(length for length in shape if length != 1):
        raise FitError(f"{name} must have shape {shape}, not {array.shape}")
    if not np.isfinite(array).all():
        raise FitError(f"{name} must be finite")
    return array.reshape(shape)


def check_level(level: object) -> float:
    """A confidence level, strictly between 0 and 1."""
    if not isinstance(level, Real) or not 0 < float(level) < 1:
        hint = f"; to choose a parameter, write parameter={level!r}" if isinstance(level, str) else ""
        raise FitError(f"level must lie between 0 and 1, such as 0.95, not {level!r}{hint}")
    return float(level)


def check_whole(name: str, value: object, lowest: int, highest: int | None = None) -> int:
    """A whole number from `lowest` to `highest`."""
    if isinstance(value, Integral) and lowest <= int(value) and (highest is None or int(value) <= highest):
        return int(value)
    wanted = f"of at least {lowest}" if highest is None else f"from {lowest} to {highest}"
    raise FitError(f"{name} must be a whole number {wanted}, not {value!r}")


def check_choice(name: str, value: object, choices: Sequence[str]) -> str:
    """One of a few words."""
    if not isinstance(value, str) or value not in choices:
        raise FitError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}")
    return value
