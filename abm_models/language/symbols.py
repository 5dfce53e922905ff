"""Stand-ins for readings, time and parameters, which record what NumPy code does with them.

A `Symbol` is an elementwise function of its leaves. Whatever involves no symbol is computed by NumPy as
usual, and enters as one constant leaf. Indexing is pushed down to the leaves, and sums are written out.
"""

import dataclasses
import math
from collections.abc import Callable, Mapping, Sequence
from functools import reduce
from operator import itemgetter
from typing import Any, NoReturn

import numpy as np
import pandas as pd
from numpy.lib.mixins import NDArrayOperatorsMixin
from scipy import special

from abm_models.language.everyday import lenient_copy
from abm_models.support.parameters import has_parameter, locate
from abm_models.support.vectors import ByLabel, labels_of, numbers_of, shape_of

ARITHMETIC = ("add", "subtract", "multiply", "divide", "negative", "maximum", "minimum")
COMPARISONS = ("less", "less_equal", "greater", "greater_equal", "equal", "not_equal")
LOGIC = ("logical_and", "logical_or", "logical_xor", "logical_not")
# The C library's name for each of NumPy's.
FUNCTIONS = {
    **{name: name for name in ("exp", "expm1", "exp2", "log", "log1p", "log2", "log10", "sqrt", "cbrt")},
    **{name: name for name in ("sin", "cos", "tan", "sinh", "cosh", "tanh", "hypot", "fmod", "erf", "erfc")},
    **{name: name for name in ("floor", "ceil", "rint", "trunc", "fabs", "fmax", "fmin")},
    **{"arcsin": "asin", "arccos": "acos", "arctan": "atan", "arctan2": "atan2", "power": "pow"},
}
_SYNONYMS = {"absolute": "fabs", "float_power": "power"}
_ON_BOOLEANS = {
    **dict.fromkeys(("add", "maximum", "bitwise_or"), "logical_or"),
    **dict.fromkeys(("multiply", "minimum", "bitwise_and"), "logical_and"),
    **{"bitwise_xor": "logical_xor", "invert": "logical_not"},
}
_LONGEST_SUM = 200


class Untraceable(Exception):
    """The code does something with a symbol that cannot be recorded."""


class Symbol(NDArrayOperatorsMixin):
    """The result of `op` on the symbols `args`, with the shape and type that NumPy would give it.

    A leaf has `data` instead: a "constant" its array, a "value" the positions of parameters, a "reading" the
    number of its sensor, and "timed" an array whose last axis is the step. "time" has none.
    """

    __array_priority__ = 10_000
    stale = False  # whether NumPy would have overwritten it

    def __init__(
        self, op: str, args: Sequence["Symbol"], shape: tuple[int, ...], dtype: Any, data: Any = None
    ) -> None:
        self.op, self.args, self.shape, self.dtype, self.data = op, tuple(args), shape, np.dtype(dtype), data
        self.ndim, self.size = len(shape), math.prod(shape)

    def _refuse(self, *_: Any, **__: Any) -> NoReturn:
        raise Untraceable("it is used as a plain number or array: in an `if`, as an index, or outside NumPy")

    __bool__ = __float__ = __int__ = __index__ = __array__ = __setitem__ = _refuse

    def __len__(self) -> int:
        if not self.shape:
            raise TypeError("len() of unsized object")
        return self.shape[0]

    def __iter__(self) -> Any:
        return (self.rearranged(itemgetter(index)) for index in range(len(self)))

    def rearranged(self, change: Callable[[np.ndarray], Any]) -> "Symbol":
        """The symbol after `change`, which picks, repeats or reorders the entries of an array."""
        done: dict[int, Symbol] = {}
        for node in in_order([symbol(self)]):
            if node.op in ("reading", "timed"):
                raise Untraceable("a reading is indexed, reshaped or summed")
            if node.args:
                done[id(node)] = _node(node.op, [done[id(arg)] for arg in node.args], node.dtype)
            elif node.shape:
                data = np.asarray(change(np.broadcast_to(node.data, self.shape)))
                done[id(node)] = Symbol(node.op, (), data.shape, node.dtype, data)
            else:
                done[id(node)] = node
        return done[id(self)]

    def __getitem__(self, index: Any) -> "Symbol":
        return self.rearranged(lambda leaf: leaf[index])

    def reshape(self, *shape: Any) -> "Symbol":
        return self.rearranged(lambda leaf: leaf.reshape(*shape))

    def ravel(self) -> "Symbol":
        return self.reshape(-1)

    @property
    def T(self) -> "Symbol":
        return self.rearranged(np.transpose)

    def support(self) -> np.ndarray:
        """Where the symbol can be other than 0, as far as its constants show."""
        found: Any = True
        if self.op == "constant":
            found = self.data != 0
        elif self.op == "positive":
            found = self.args[0].support()
        elif self.op in ("multiply", "add"):
            found = getattr(np, self.op)(*(arg.support() for arg in self.args))
        elif self.op == "where":
            condition, yes, no = (arg.support() for arg in self.args)
            found = np.where(condition, yes, no) if self.args[0].op == "constant" else yes | no
        return np.broadcast_to(found, self.shape)

    def to_numpy(self) -> "Symbol":
        return self

    values = property(to_numpy)  # as a pandas Series has them

    def copy(self) -> "Symbol":
        return _node("positive", [symbol(self)], self.dtype)

    def astype(self, dtype: Any) -> Any:
        kind = np.dtype(dtype).kind
        return (
            self != 0
            if kind == "b"
            else _node("trunc" if kind in "iu" else "positive", [symbol(self)], dtype)
        )

    def clip(self, min: Any = None, max: Any = None) -> Any:
        raised = self if min is None else np.maximum(self, min)
        return raised if max is None else np.minimum(raised, max)

    def sum(self, axis: int | None = None) -> Any:
        terms = self.ravel() if axis is None else self.rearranged(lambda leaf: np.moveaxis(leaf, axis, 0))
        if len(terms) > _LONGEST_SUM:
            raise Untraceable(f"it is summed over more than {_LONGEST_SUM} terms")
        return sum(terms)

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, **options: Any) -> Any:
        targets = options.pop("out", ())
        result = self._applied(ufunc, method, inputs, options)
        # `a += b` binds the name to the result. Another name for the old array must not go on being used.
        for target in targets:
            if isinstance(target, Symbol):
                target.stale = bool(target.shape)
            elif target.dtype.kind == "f":
                target[...] = np.nan
        return result

    def _applied(self, ufunc: Any, method: str, inputs: Any, options: Any) -> Any:
        name = ufunc.__name__
        if method != "__call__" or options:
            raise Untraceable(f"np.{name} is used with a method or an option")
        if name == "matmul":
            return _product(*inputs)
        args = [symbol(value) for value in inputs]
        dtype = ufunc(*(np.zeros(0, arg.dtype) for arg in args)).dtype
        if name in _REWRITES:
            return _node("positive", [_REWRITES[name](*args)], dtype)
        if name == "power" and args[1].op == "constant" and not args[1].shape and args[1].data == 2:
            return _node("multiply", [args[0], args[0]], dtype)
        name = _ON_BOOLEANS.get(name, name) if dtype.kind == "b" else _SYNONYMS.get(name, name)
        if name not in (*ARITHMETIC, *COMPARISONS, *LOGIC, *FUNCTIONS):
            raise Untraceable(f"{name} has no compiled form")
        return _node(name, [truth(arg) for arg in args] if name in LOGIC else args, dtype)

    def __array_function__(self, function: Any, types: Any, arguments: Any, options: Any) -> Any:
        if function.__name__ not in _ARRAY_FUNCTIONS:
            raise Untraceable(f"np.{function.__name__} has no compiled form")
        return _ARRAY_FUNCTIONS[function.__name__](*arguments, **options)


def symbol(value: Any) -> Symbol:
    """A symbol as it is, and anything else as a constant."""
    if isinstance(value, Symbol):
        if value.stale:
            raise Untraceable("an array is changed in place, and then used under another name")
        return value
    array = np.array(value)
    if array.dtype.kind not in "biuf":
        raise Untraceable("it is combined with something other than numbers")
    return Symbol("constant", (), array.shape, array.dtype, array)


def truth(value: Any) -> Symbol:
    """Whether the value is other than 0."""
    value = symbol(value)
    return value if value.dtype.kind == "b" else _node("not_equal", [value, symbol(0)], bool)


def _node(op: str, args: Sequence[Symbol], dtype: Any) -> Symbol:
    shapes = {arg.shape for arg in args} - {()}
    return Symbol(op, args, shapes.pop() if len(shapes) == 1 else np.broadcast_shapes(*shapes), dtype)


def where(condition: Any, yes: Any, no: Any) -> Symbol:
    """`np.where`, as a symbol whatever its arguments are."""
    yes, no = symbol(yes), symbol(no)
    return _node("where", [truth(condition), yes, no], np.result_type(yes.dtype, no.dtype))


def share(part: Symbol, whole: Symbol) -> Symbol:
    """`part / whole`, for a positive and finite part: so it is 1 where they are the same expression."""
    return _node("share", [part, whole], float)


def in_order(roots: Sequence[Symbol]) -> list[Symbol]:
    """All that the roots are made from, each once and after its arguments."""
    found: dict[int, Symbol] = {}
    pending = [(root, False) for root in reversed(roots)]
    while pending:
        node, ready = pending.pop()
        if ready:
            found[id(node)] = node
        elif id(node) not in found:
            pending += [(node, True), *((arg, False) for arg in reversed(node.args))]
    return list(found.values())


def _product(left: Any, right: Any) -> Any:
    left, right = symbol(left), symbol(right)
    if right.ndim == 1:
        return (left * right).sum(axis=-1)
    if left.ndim == 1 and right.ndim == 2:
        return (left[:, None] * right).sum(axis=0)
    raise Untraceable("it is in a product of two matrices")


def _remainder(a: Any, b: Any) -> Any:
    left = np.fmod(a, b)
    return _zero_if_whole(a, b, where((left != 0) & ((left < 0) != (b < 0)), left + b, left))


def _zero_if_whole(a: Any, b: Any, result: Any) -> Any:
    """NumPy's division of whole numbers by 0 gives 0."""
    return result if "f" in (a.dtype.kind, b.dtype.kind) else where(b == 0, 0, result)


def _select(condlist: Any, choicelist: Any, default: Any = 0) -> Any:
    pairs = reversed(list(zip(condlist, choicelist, strict=True)))
    return reduce(lambda rest, pair: where(pair[0], pair[1], rest), pairs, default)


def _interpolate(x: Any, xp: Any, fp: Any) -> Any:
    knots, heights = np.asarray(xp, dtype=float), list(fp)
    slopes = [(b - a) / width for a, b, width in zip(heights, heights[1:], np.diff(knots), strict=False)]
    lines = [slope * (x - knot) + a for slope, knot, a in zip(slopes, knots, heights, strict=False)]
    return _select([x < knot for knot in knots], [heights[0], *lines], heights[-1])


def _filled(like: Any, value: Any, dtype: Any = None) -> Any:
    return np.full(like.shape, value, dtype or like.dtype)


_REWRITES: dict[str, Callable[..., Any]] = {
    "positive": lambda x: x,
    "square": lambda x: x * x,
    "sign": lambda x: where(x > 0, 1, where(x < 0, -1, x)),
    "isnan": lambda x: x != x,
    "isinf": lambda x: np.fabs(x) == np.inf,
    "isfinite": lambda x: np.fabs(x) < np.inf,
    "remainder": _remainder,
    "floor_divide": lambda a, b: _zero_if_whole(a, b, np.rint((a - _remainder(a, b)) / b)),
    "heaviside": lambda x, middle: where(x == 0, middle, np.sign(x) / 2 + 0.5),
    "logaddexp": lambda a, b: np.maximum(a, b) + np.log1p(np.exp(where(a == b, 0, -np.fabs(a - b)))),
    "clip": lambda x, low, high: x.clip(low, high),
    "expit": lambda x: 1 / (1 + np.exp(-x)),
    "logit": lambda p: np.log(p / (1 - p)),
    "ndtr": lambda x: special.erfc(-x / math.sqrt(2)) / 2,
}
_ARRAY_FUNCTIONS: dict[str, Callable[..., Any]] = {
    "where": where,
    "select": _select,
    "interp": _interpolate,
    "dot": _product,
    "clip": lambda a, a_min=None, a_max=None, min=None, max=None: symbol(a).clip(a_min, a_max).clip(min, max),
    "sum": Symbol.sum,
    "round": np.rint,
    "copy": Symbol.copy,
    "ravel": Symbol.ravel,
    "take": lambda a, indices: a.ravel()[indices],
    "shape": lambda a: a.shape,
    "ndim": lambda a: a.ndim,
    "zeros_like": lambda a, dtype=None: _filled(a, 0, dtype),
    "ones_like": lambda a, dtype=None: _filled(a, 1, dtype),
    "full_like": _filled,
    "broadcast_to": lambda array, shape: where(np.ones(shape, dtype=bool), array, array),
    "isin": lambda element, among: reduce(np.logical_or, [element == value for value in among]),
}


class LabelledSymbol(ByLabel, Symbol):
    """Stands in for a `Labelled` vector or a pandas Series."""


def _like(field: Any, value: Symbol) -> Any:
    """A vector of symbols that is indexed as the field is."""
    if (labels := labels_of(field)) is None:
        return value
    if isinstance(field, Mapping):
        return dict(zip(labels, value, strict=True))
    vector = LabelledSymbol(value.op, value.args, value.shape, value.dtype, value.data)
    vector.labels, vector.labels_first = labels, isinstance(field, pd.Series)
    return vector


def with_symbols(model: Any, names: Sequence[str]) -> Any:
    """A copy of the model in which the parameter `names[i]` is a symbol for `values[i]`.

    Names that are not the model's are passed over. This raises whatever `__post_init__` raises.
    """
    slots: dict[str, np.ndarray] = {}
    for position, name in enumerate(names):
        if has_parameter(model, name):
            field, entry = locate(model, name)
            positions = slots.setdefault(field, np.full(shape_of(getattr(model, field)), -1))
            positions[() if entry is None else entry] = position
    changes = {}
    for field, positions in slots.items():
        value = Symbol("value", (), positions.shape, float, np.maximum(positions, 0))
        own, sampled = getattr(model, field), positions >= 0
        changes[field] = _like(own, value if sampled.all() else where(sampled, value, numbers_of(own)))
    return dataclasses.replace(lenient_copy(model), **changes) if changes else model
