"""Users' names, labels and settings, in the forms that netCDF can hold."""

import re
from collections.abc import Iterable
from numbers import Integral, Real
from typing import Any

import numpy as np

SAMPLE = ("chain", "draw")
_LONGEST_NAME = 200  # bytes; netCDF allows 256


def text(value: object) -> str:
    """`value` as text that HDF5 can store: valid UTF-8 with no NUL."""
    return str(value).encode("utf-8", "replace").decode().replace("\0", "?")


class Namer:
    """Hands out distinct legal names, changing a name only where it must."""

    def __init__(self, reserved: Iterable[str] = ()) -> None:
        self._taken = set(reserved)

    def __call__(self, wanted: object) -> str:
        name = re.sub(r"[/\x00-\x1f\x7f]", "_", text(wanted)).strip()
        name = name.encode()[:_LONGEST_NAME].decode(errors="ignore").rstrip()
        if not name or (name[0].isascii() and not name[0].isalnum()):
            name = "x" + name  # netCDF keeps a leading underscore for itself, and bars other symbols there
        while name in self._taken:
            name += "_"
        self._taken.add(name)
        return name


def label_array(labels: Iterable[Any]) -> np.ndarray:
    """Labels as numbers if they all are, and otherwise as text."""
    if isinstance(labels, np.ndarray) and labels.ndim == 1 and labels.dtype.kind in "biuf":
        return labels
    values = list(labels)
    if all(isinstance(value, Real | np.bool_) for value in values):
        numbers = np.array(values)
        if numbers.dtype.kind in "biuf":
            return numbers
    return np.array([text(value) for value in values], dtype=str)


def attribute(value: Any) -> int | float | str:
    """A setting as a number where netCDF has one that holds it, and otherwise as text."""
    if isinstance(value, Integral | np.bool_):
        return int(value) if abs(int(value)) < 2**63 else str(value)
    return float(value) if isinstance(value, Real) else text(value)
