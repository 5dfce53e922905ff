"""Arrays of linear forms, which index and broadcast as NumPy's do, and the constraints that compare them."""

from dataclasses import dataclass
from typing import Any, NoReturn

import numpy as np
from scipy import sparse

from abm_models import InputError


def numbers(value: Any, what: str, infinite: bool = False) -> np.ndarray:
    """An array of floats, with no NaN."""
    if isinstance(value, Form):
        raise InputError(f"{what} must be numbers, not variables: only linear forms can be declared")
    try:
        array = np.asarray(value, dtype=float)
    except (TypeError, ValueError):
        raise InputError(f"{what} must be numbers, not {value!r}") from None
    if np.isnan(array).any() or (np.isinf(array).any() and not infinite):
        raise InputError(f"{what} must be {'numbers' if infinite else 'finite'}, not {value!r}")
    return array


def common_shape(*shapes: tuple[int, ...]) -> tuple[int, ...]:
    """The shape that these broadcast to."""
    try:
        return np.broadcast_shapes(*shapes)
    except ValueError:
        raise InputError(f"the shapes {' and '.join(map(str, shapes))} do not broadcast together") from None


class Form:
    """An array whose entries are each a constant plus a weighted sum of one model's variables.

    It can be indexed, added, scaled, multiplied by a matrix and summed. `==`, `<=` and `>=` give constraints.
    """

    __array_ufunc__ = None  # NumPy then leaves `array + form` to this class
    __hash__ = None  # type: ignore[assignment]

    def __init__(self, owner: object, weights: sparse.csr_array, constant: np.ndarray) -> None:
        self._owner, self._weights, self._constant = owner, weights, constant

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the array."""
        return self._constant.shape

    def _places(self) -> np.ndarray:
        return np.arange(self._constant.size).reshape(self.shape)

    def _take(self, places: np.ndarray) -> "Form":
        return Form(self._owner, self._weights[np.ravel(places)], np.asarray(self._constant.ravel()[places]))

    def _spread(self, shape: tuple[int, ...]) -> "Form":
        return self if shape == self.shape else self._take(np.broadcast_to(self._places(), shape))

    def _mixed(self, matrix: sparse.sparray, shape: tuple[int, ...]) -> "Form":
        constant = (matrix @ self._constant.ravel()).reshape(shape)
        return Form(self._owner, sparse.csr_array(matrix @ self._weights), constant)

    def __getitem__(self, index: Any) -> "Form":
        return self._take(self._places()[index])

    def __len__(self) -> int:
        return len(self._constant)

    def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
        """One opaque object, so that SciPy leaves `sparse @ form` to this class too."""
        holder = np.empty((), dtype=object)
        holder[()] = self
        return holder

    def sum(self, axis: int | tuple[int, ...] | None = None) -> "Form":
        """The sum of all entries, or the sums along some axes."""
        kept, n = self._constant.sum(axis, keepdims=True), self._constant.size
        target = np.broadcast_to(np.arange(kept.size).reshape(kept.shape), self.shape).ravel()
        matrix = sparse.csr_array((np.ones(n), (target, np.arange(n))), shape=(kept.size, n))
        return self._mixed(matrix, np.shape(self._constant.sum(axis)))

    def __add__(self, other: Any) -> "Form":
        if not isinstance(other, Form):
            constant = numbers(other, "what is added to a form")
            spread = self._spread(common_shape(self.shape, constant.shape))
            return Form(self._owner, spread._weights, np.asarray(spread._constant + constant))
        shape, n = common_shape(self.shape, other.shape), max(self._weights.shape[1], other._weights.shape[1])
        (left, first), (right, second) = (
            parts(form._spread(shape), self._owner, n) for form in (self, other)
        )
        return Form(self._owner, left + right, (first + second).reshape(shape))

    def __mul__(self, other: Any) -> "Form":
        scale = numbers(other, "what multiplies a form")
        shape = common_shape(self.shape, scale.shape)
        return self._spread(shape)._mixed(sparse.diags_array(np.broadcast_to(scale, shape).ravel()), shape)

    def __truediv__(self, other: Any) -> "Form":
        divisor = numbers(other, "what divides a form")
        if not divisor.all():
            raise InputError("a form cannot be divided by 0")
        return self * (1 / divisor)

    def __rmatmul__(self, other: Any) -> "Form":
        matrix = other if sparse.issparse(other) else numbers(other, "what multiplies a form")
        if not (1 <= matrix.ndim <= 2 and 1 <= len(self.shape) <= 2 and matrix.shape[-1] == len(self)):
            raise InputError(f"a matrix of shape {matrix.shape} cannot multiply a form of shape {self.shape}")
        across = sparse.eye_array(self._constant.size // max(len(self), 1))
        product = sparse.kron(sparse.csr_array(matrix.reshape(-1, len(self))), across, format="csr")
        numbers(product.data, "what multiplies a form")
        return self._mixed(product, matrix.shape[:-1] + self.shape[1:])

    def __matmul__(self, other: Any) -> "Form":
        matrix = other if sparse.issparse(other) else numbers(other, "what multiplies a form")
        product = self._take(self._places().T).__rmatmul__(matrix.T)
        return product._take(product._places().T)

    __radd__, __rmul__ = __add__, __mul__

    def __neg__(self) -> "Form":
        return self * -1

    def __sub__(self, other: Any) -> "Form":
        return self + -(other if isinstance(other, Form) else numbers(other, "what is taken from a form"))

    def __rsub__(self, other: Any) -> "Form":
        return -self + other

    def __eq__(self, other: Any) -> "Constraint":  # type: ignore[override]
        return Constraint(self - other, True)

    def __le__(self, other: Any) -> "Constraint":
        return Constraint(self - other, False)

    def __ge__(self, other: Any) -> "Constraint":
        return Constraint(-(self - other), False)

    def __lt__(self, other: Any) -> NoReturn:
        raise InputError("a constraint uses ==, <= or >=; for whole numbers, write x < 3 as x <= 2")

    __gt__ = __ne__ = __lt__  # type: ignore[assignment]

    def __repr__(self) -> str:
        return f"<linear form of shape {self.shape}>"


@dataclass(frozen=True, eq=False)
class Constraint:
    """Every entry of the form is 0, or at most 0."""

    form: Form
    equality: bool

    def __bool__(self) -> NoReturn:
        raise InputError("a constraint is neither true nor false; give 0 <= x <= 3 to require() as two")


def parts(form: Form, owner: object, n_variables: int | None = None) -> tuple[sparse.csr_array, np.ndarray]:
    """A form's weights, with a column for each variable declared so far, and its constants."""
    if not isinstance(form, Form):
        raise InputError(f"expected variables or a linear form of them, not {form!r}")
    if form._owner is not owner:
        raise InputError("these variables belong to another ConstrainedModel; declare them in this one")
    weights = form._weights.copy()
    weights.resize(weights.shape[0], n_variables or weights.shape[1])
    weights.eliminate_zeros()
    return weights, form._constant.ravel()
