"""Arithmetic that LLVM can vectorise without `fastmath`, which would break minus infinity.

`Lanes` is a short vector of doubles held in registers; LLVM splits it to suit the processor. Loads and stores
are unchecked and need contiguous float64 arrays, so callers pad their buffers.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import extending, types
from numba.core import cgutils
from numba.extending import models, register_model

from abm_models.support.jit import kernel

intrinsic: Any = extending.intrinsic  # callers leave out the first argument, which mypy cannot know


class Lanes(types.Type):
    def __init__(self, width: int) -> None:
        self.width = width
        super().__init__(name=f"Lanes({width})")


@register_model(Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Lanes) -> None:
        super().__init__(manager, kind, ir.VectorType(ir.DoubleType(), kind.width))


def _address(context: Any, builder: Any, signature: Any, values: Any, kind: Lanes) -> Any:
    data = context.make_array(signature.args[0])(context, builder, values[0]).data
    return builder.bitcast(builder.gep(data, [values[1]]), context.get_value_type(kind).as_pointer())


def _loader(width: int) -> Any:
    def load(typing: Any, array: Any, index: Any) -> Any:
        def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            return builder.load(_address(context, builder, signature, values, Lanes(width)), align=8)

        return Lanes(width)(array, types.intp), build

    return intrinsic(load)


load8, load32 = _loader(8), _loader(32)


@intrinsic
def store(typing: Any, array: Any, index: Any, lanes: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, values: Any) -> None:
        builder.store(values[2], _address(context, builder, signature, values, lanes), align=8)

    return types.none(array, types.intp, lanes), build


def _shifter(places: int) -> Any:
    def shift(typing: Any, before: Any, lanes: Any) -> Any:
        def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            picks = list(range(lanes.width - places, 2 * lanes.width - places))
            return builder.shuffle_vector(*values, ir.VectorType(ir.IntType(32), lanes.width)(picks))

        return lanes(before, lanes), build

    return intrinsic(shift)


# The lanes moved up by so many places, with the last of `before` moved in.
shift1, shift2, shift3, shift4 = map(_shifter, range(1, 5))


def _operation(emit: Any) -> Any:
    """An operation on three doubles or `Lanes`. Doubles are repeated across the lanes of the others."""

    def operation(typing: Any, a: Any, b: Any, c: Any) -> Any:
        kinds = [kind if isinstance(kind, Lanes) else types.float64 for kind in (a, b, c)]
        result = next((kind for kind in kinds if isinstance(kind, Lanes)), types.float64)

        def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            wide = context.get_value_type(result)
            return emit(builder, *(_spread(builder, value, wide) for value in values))

        return result(*kinds), build

    return intrinsic(operation)


def _spread(builder: Any, value: Any, wide: Any) -> Any:
    if value.type == wide:
        return value
    first = builder.insert_element(wide(None), value, ir.IntType(32)(0))
    return builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), wide.count)(None))


def _call(builder: Any, name: str, result: Any, *values: Any, flags: tuple[str, ...] = ()) -> Any:
    last = values[-1].type
    suffix = f"v{last.count}f64" if isinstance(last, ir.VectorType) else "f64"
    kind = ir.FunctionType(result, [value.type for value in values])
    function = cgutils.get_or_insert_function(builder.module, kind, f"llvm.{name}.{suffix}")
    return builder.call(function, values, fastmath=flags)


plus_product = _operation(lambda builder, a, b, c: _call(builder, "fmuladd", a.type, b, c, a))
minus_product = _operation(lambda builder, a, b, c: _call(builder, "fmuladd", a.type, builder.fneg(b), c, a))


@intrinsic
def sum_lanes(typing: Any, lanes: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        zero = ir.DoubleType()(0)
        return _call(builder, "vector.reduce.fadd", zero.type, zero, values[0], flags=("reassoc",))

    return types.float64(lanes), build


def _reduction(emit: Any) -> Any:
    """One step of a running sum, product or maximum, which the compiler may take in any order."""

    def step(typing: Any, a: Any, b: Any) -> Any:
        def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            return emit(builder, *values)

        return types.float64(types.float64, types.float64), build

    return intrinsic(step)


running_sum = _reduction(lambda builder, a, b: builder.fadd(a, b, flags=("reassoc",)))
running_product = _reduction(lambda builder, a, b: builder.fmul(a, b, flags=("reassoc",)))
running_max = _reduction(lambda builder, a, b: _call(builder, "maxnum", a.type, a, b, flags=("nnan", "nsz")))


@kernel
def guarded(rows: int, columns: int) -> np.ndarray:
    """Zeros with unused space on both sides, for any array that a loop with a running sum writes to.

    LLVM runs such a loop without vectors, and so rounds it differently, if the array lies close to another
    one. That would make results depend on where memory was allocated.
    """
    return np.zeros(rows * columns + 256)[128:-128].reshape(rows, columns)


@intrinsic
def _power_of_two(typing: Any, rounded: Any) -> Any:
    """2**n, from the double whose lowest bits hold n."""

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        word = ir.IntType(64)
        exponent = builder.add(builder.bitcast(values[0], word), word(1023))
        return builder.bitcast(builder.shl(exponent, word(52)), ir.DoubleType())

    return types.float64(types.float64), build


_ROUND = 1.5 * 2.0**52  # adding this leaves the nearest integer in the lowest bits
_TAYLOR = (1 / 39916800, 1 / 3628800, 1 / 362880, 1 / 40320, 1 / 5040, 1 / 720, 1 / 120, 1 / 24, 1 / 6, 0.5)


@kernel(inner=True, inline=True)
def exp(x: float) -> float:
    """e**x for x below 700, to rounding error; zero below -700. Unlike libm's, it vectorises."""
    rounded = x * 1.4426950408889634 + _ROUND
    n = rounded - _ROUND
    rest = minus_product(minus_product(x, n, 0.6931471803691238), n, 1.9082149292705877e-10)
    series = 1 / 479001600
    for coefficient in _TAYLOR:
        series = plus_product(coefficient, series, rest)
    value = plus_product(1.0, plus_product(1.0, series, rest), rest) * _power_of_two(rounded)
    return value if x > -700.0 else 0.0
