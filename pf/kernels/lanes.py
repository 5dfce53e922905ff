"""Eight reals as one value in a kernel, so that each operation is done for eight components at once.

An array of float64 is read in rows of `WIDTH`. Nothing is checked, and Python cannot call these.
"""

from typing import Any

from llvmlite import ir
from numba import extending, types
from numba.core import cgutils

WIDTH = 8
TINY = 1e-150  # the product of two such numbers is still of full precision, and so of full speed
_VECTOR = ir.VectorType(ir.DoubleType(), WIDTH)


class _LanesType(types.Type):
    def __init__(self) -> None:
        super().__init__("lanes")


@extending.register_model(_LanesType)
class _LanesModel(extending.models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _VECTOR)


_LANES = _LanesType()


def _row(context: Any, builder: Any, call: Any, arguments: Any) -> Any:
    data = cgutils.create_struct_proxy(call.args[0])(context, builder, value=arguments[0]).data
    return builder.gep(builder.bitcast(data, _VECTOR.as_pointer()), [arguments[1]])


def _load(_: Any, array: Any, row: Any) -> Any:
    def emit(context: Any, builder: Any, call: Any, arguments: Any) -> Any:
        return builder.load(_row(context, builder, call, arguments), align=8)

    return _LANES(array, types.int64), emit


def _store(_: Any, array: Any, row: Any, lanes: Any) -> Any:
    def emit(context: Any, builder: Any, call: Any, arguments: Any) -> Any:
        builder.store(arguments[2], _row(context, builder, call, arguments), align=8)
        return context.get_dummy_value()

    return types.none(array, types.int64, _LANES), emit


def _repeated(_: Any, value: Any) -> Any:
    def emit(context: Any, builder: Any, call: Any, arguments: Any) -> Any:
        lanes = _VECTOR(None)
        for lane in range(WIDTH):
            lanes = builder.insert_element(lanes, arguments[0], ir.IntType(32)(lane))
        return lanes

    return _LANES(types.float64), emit


def _plus_product(_: Any, total: Any, first: Any, second: Any) -> Any:
    def emit(context: Any, builder: Any, call: Any, arguments: Any) -> Any:
        return builder.fadd(arguments[0], builder.fmul(*arguments[1:]))

    return _LANES(_LANES, _LANES, _LANES), emit


def _flushed(_: Any, lanes: Any) -> Any:
    """With 0 in place of whatever is under `TINY`."""

    def emit(context: Any, builder: Any, call: Any, arguments: Any) -> Any:
        kept = builder.fcmp_ordered(">=", arguments[0], _VECTOR([TINY] * WIDTH))
        return builder.select(kept, arguments[0], _VECTOR(None))

    return _LANES(_LANES), emit


load: Any = extending.intrinsic(_load)
store: Any = extending.intrinsic(_store)
repeated: Any = extending.intrinsic(_repeated)
plus_product: Any = extending.intrinsic(_plus_product)
flushed: Any = extending.intrinsic(_flushed)
