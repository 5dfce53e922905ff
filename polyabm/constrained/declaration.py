"""What a user has declared, as matrices, and the checked calls of the user's own functions."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from abm_models import InputError

Values = Mapping[str, np.ndarray]


@dataclass(frozen=True, eq=False)
class Variable:
    """An array of variables, which are numbered from `first` on."""

    name: str
    first: int
    lower: np.ndarray
    upper: np.ndarray
    real: bool

    @property
    def span(self) -> slice:
        """Its place in a point."""
        return slice(self.first, self.first + self.lower.size)


@dataclass(frozen=True, eq=False)
class Linear:
    """An array of forms, `weights @ x + constant`, with a name for messages."""

    name: str
    shape: tuple[int, ...]
    weights: sparse.csr_array
    constant: np.ndarray

    def at(self, x: np.ndarray) -> np.ndarray:
        """The forms' values at a point."""
        return np.asarray(self.weights @ x + self.constant).reshape(self.shape)


@dataclass(frozen=True, eq=False)
class Factor:
    """Each entry of the form adds `function` of its value to the log-density."""

    form: Linear
    function: Callable[[np.ndarray], Any]

    def __call__(self, values: np.ndarray) -> np.ndarray:
        """The function at (k, entries) values. They may lie where it is not defined."""
        shape = (len(values), *self.form.shape)
        with np.errstate(all="ignore"):
            result = np.asarray(self.function(values.reshape(shape).copy()), dtype=float)
        if result.shape != shape:
            raise InputError(
                f"{self.form.name} returned shape {result.shape} for values of shape {shape}; it must work "
                "entry by entry, as NumPy's functions do, and not add the entries up"
            )
        return result.reshape(values.shape)


@dataclass(frozen=True, eq=False)
class Declaration:
    """A whole model. Each equality is `form == 0`, and each inequality `form <= 0`."""

    variables: tuple[Variable, ...]
    equalities: tuple[Linear, ...]
    inequalities: tuple[Linear, ...]
    factors: tuple[Factor, ...]
    corrections: tuple[Callable[[Values], Any], ...]

    def named(self, x: np.ndarray) -> dict[str, np.ndarray]:
        """Points (..., n), by the names of the variables. Integers come as integers."""
        return {
            v.name: x[..., v.span].reshape(x.shape[:-1] + v.lower.shape).astype(float if v.real else np.int64)
            for v in self.variables
        }

    def log_density(self, x: np.ndarray) -> float:
        """At a feasible point. Whatever is not a number counts as impossible."""
        total = sum(float(factor(factor.form.at(x).reshape(1, -1)).sum()) for factor in self.factors)
        with np.errstate(all="ignore"):
            for correction in self.corrections if total > -np.inf else ():
                total += float(np.sum(correction(self.named(x))))
        return total if total < np.inf else -np.inf

    def checked(self, name: str, terms: Any, x: np.ndarray) -> float:
        """The sum of a function's terms of the log-density at a feasible point."""
        total = float(np.sum(terms))
        if not total < np.inf:
            with np.printoptions(threshold=12, precision=4):
                point = ", ".join(f"{label} = {value.ravel()}" for label, value in self.named(x).items())
            raise InputError(
                f"{name} is {total} at {point}; bound the variables, or return -inf where the density is 0"
            )
        return total
